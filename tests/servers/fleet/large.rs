//! Large fleets, whose invalidations ask for a tally of the members and not for a list of them.

use std::time::{Duration, Instant};

use tower_output_cache::{Cache, CacheBuilder, ErrorKind};

use crate::rig::*;
use crate::support::*;

const CROWD: u64 = 500;
const FAR_AHEAD: u64 = 1 << 40;

/// Lists members that don't exist, each with this lease and this applied sequence.
fn list_members(redis: &Redis, ids: std::ops::Range<u64>, lease_ms: u64, applied: u64) {
    let epoch: String = redis.run(&["HGET", "toc:head", "epoch"]);
    let member = format!("{lease_ms} {epoch} {applied} 0 {epoch}");
    let fields: Vec<String> = ids.map(|id| format!("m:{}", 10_u64.pow(15) + id)).collect();
    let mut command = vec!["HSET", "toc:head"];
    command.extend(fields.iter().flat_map(|field| [field.as_str(), &member]));
    redis.run::<()>(&command);
}

/// An instance that has seen a crowd of members, which acknowledge everything in advance.
async fn writer(builder: CacheBuilder, redis: &Redis, url: &str) -> Cache {
    let writer = builder.connect(url).await.unwrap();
    writer.invalidate_tag("starts the log").await.unwrap();
    list_members(redis, 0..CROWD, 60_000, FAR_AHEAD);
    writer.invalidate_tag("counts the members").await.unwrap();
    writer
}

fn bytes_sent(redis: &Redis) -> u64 {
    let stats: String = redis.run(&["INFO", "stats"]);
    let sent = stats.lines().find_map(|line| line.strip_prefix("total_net_output_bytes:"));
    sent.unwrap().parse().unwrap()
}

#[tokio::test]
async fn twenty_invalidations_are_sent_less_than_one_list_of_the_members() {
    let redis = Redis::start();
    let writer = writer(builder().near_lease(LONG_LEASE), &redis, &redis.url()).await;
    let before = bytes_sent(&redis);
    for _ in 0..10 {
        writer.invalidate_tag("a").await.unwrap();
        writer.expire_tag("b").await.unwrap();
    }
    let sent = bytes_sent(&redis) - before;
    assert!(sent < CROWD * 50, "{sent}");
}

#[tokio::test]
async fn an_invalidation_waits_for_the_one_member_that_is_slow() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &link.url(), &origin).await;
    let writer = writer(builder().near_lease(LONG_LEASE), &redis, &redis.url()).await;
    until(&app, "/1", NEAR).await;

    link.hold("EVALSHA");
    origin.write();
    reset_counts(&redis);
    let invalidation = tokio::spawn(async move { writer.invalidate_tag("item:1").await });
    eventually("the writer keeps asking", || async {
        assert!(!invalidation.is_finished(), "one member has acknowledged nothing");
        calls(&redis, "hgetall") > 10
    })
    .await;
    link.release();
    invalidation.await.unwrap().unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

#[tokio::test]
async fn a_dead_member_is_waited_for_once_and_for_its_own_lease() {
    let redis = Redis::start();
    let writer =
        writer(builder().near_lease(Duration::from_millis(50)), &redis, &redis.url()).await;
    list_members(&redis, CROWD..CROWD + 1, 1000, 0);
    let started = Instant::now();
    writer.clear().await.unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!(members(&redis) as u64, CROWD);
}

#[tokio::test]
async fn a_hundred_invalidations_that_wait_for_a_dead_member_do_not_each_list_the_members() {
    let redis = Redis::start();
    let writer = writer(builder(), &redis, &redis.url()).await;
    list_members(&redis, CROWD..CROWD + 1, 1000, 0);
    let (before, started) = (bytes_sent(&redis), Instant::now());
    let invalidate = async |number: u32| {
        writer.invalidate_tag(number.to_string()).await.unwrap();
        assert!(started.elapsed() >= Duration::from_secs(1));
    };
    futures_util::future::join_all((0..100).map(invalidate)).await;
    let lists = (bytes_sent(&redis) - before) / (CROWD * 75);
    assert!(lists < 20, "as much as {lists} lists of the members");
}

#[tokio::test]
async fn a_tally_that_is_damaged_or_would_last_too_long_is_counted_again() {
    let redis = Redis::start();
    let writer = writer(builder(), &redis, &redis.url()).await;
    let old = format!("{} 1 1 0 500", redis.run::<String>(&["HGET", "toc:head", "epoch"]));
    for tally in [&["damaged"][..], &[&old], &[&old, "EX", "600"]] {
        redis.run::<()>(&[&["SET", "toc:tally"], tally].concat());
        writer.clear().await.unwrap();
    }
}

#[tokio::test]
async fn a_dead_member_is_removed_though_its_lease_is_far_shorter_than_the_writers() {
    let redis = Redis::start();
    let writer = writer(builder().near_lease(LONG_LEASE), &redis, &redis.url()).await;
    list_members(&redis, CROWD..CROWD + 1, 1000, 0);
    writer.clear().await.unwrap();
    assert_eq!(members(&redis) as u64, CROWD);
}

#[tokio::test]
async fn a_member_spaces_out_its_renewals_however_many_invalidations_there_are() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let writer = writer(builder().near_lease(LONG_LEASE), &redis, &redis.url()).await;
    let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    let started = Instant::now();
    reset_counts(&redis);
    let mut invalidations = Vec::new();
    for number in 0..300 {
        let writer = writer.clone();
        invalidations.push(tokio::spawn(async move {
            writer.invalidate_tag(number.to_string()).await.unwrap();
        }));
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    finish(invalidations).await;
    // Only a renewal has an `HSET`: for its member, and for the tail. The first few may come
    // before the member has learnt the size of the fleet.
    let (writes, spacings) = (calls(&redis, "hset"), started.elapsed().as_millis() as u64 / 50);
    assert!(writes <= 2 * spacings + 40, "{writes} in {:?}", started.elapsed());
}

#[tokio::test]
async fn a_member_that_is_ahead_in_another_epoch_has_acknowledged_nothing() {
    let redis = Redis::start();
    let writer = writer(builder(), &redis, &redis.url()).await;
    let member = format!("1000 1000000000000000 {FAR_AHEAD} 0 1000000000000000");
    redis.run::<()>(&["HSET", "toc:head", "m:2000000000000000", &member]);
    let started = Instant::now();
    writer.clear().await.unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_lost_member_list_makes_an_invalidation_wait_one_lease() {
    let redis = Redis::start();
    let writer = writer(builder(), &redis, &redis.url()).await;
    redis.run::<()>(&["FLUSHALL"]);
    let started = Instant::now();
    writer.clear().await.unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[tokio::test]
async fn a_store_that_falls_silent_after_the_record_makes_it_an_error() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let impatient = builder().timeout(Duration::from_secs(3));
    let writer = writer(impatient, &redis, &link.url()).await;
    link.hold("toc:tally");
    let error = writer.clear().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
    assert!(error.to_string().contains("whether every near tier has it"), "{error}");
}

#[tokio::test]
async fn a_member_list_that_is_lost_after_the_record_makes_it_an_error() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let writer = writer(builder(), &redis, &link.url()).await;
    list_members(&redis, CROWD..CROWD + 1, 60_000, 0);
    link.hold("toc:tally");
    let invalidation = tokio::spawn(async move { writer.clear().await });
    eventually("it asks for the tally", || async { link.is_holding() }).await;
    redis.run::<()>(&["DEL", "toc:head"]);
    redis.run::<()>(&["HSET", "toc:head", "epoch", "1000000000000000", "sequence", "100"]);
    link.release();
    let error = invalidation.await.unwrap().unwrap_err();
    assert!(error.to_string().contains("whether every near tier has it"), "{error}");
}
