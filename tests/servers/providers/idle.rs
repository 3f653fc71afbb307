//! An instance without traffic, on a store that bills each command.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::providers::imitation::{Fate, answer, imitate_redis};
use crate::rig::*;
use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test]
async fn it_leaves_and_sends_nothing_and_comes_back_with_its_valid_copies() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let settings = builder().idle_after(SECOND).near_lease(LONG_LEASE);
    let (_cache, app) = instance(settings, &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    until(&app, "/2", NEAR).await;
    eventually("it leaves", || async { members(&redis) == 0 }).await;
    reset_counts(&redis);
    sleep(SECOND).await;
    assert_eq!(commands(&redis), [].into());

    origin.write();
    let writer = builder().connect(redis.url()).await.unwrap();
    timeout(PATIENCE, writer.invalidate_tag("item:1"))
        .await
        .expect("nobody is waited for")
        .unwrap();
    // Only the near tier has this page now.
    redis.run::<()>(&[
        "EVAL",
        "return redis.call('DEL', unpack(redis.call('KEYS', 'toc:e:*')))",
        "0",
    ]);
    until(&app, "/3", NEAR).await;
    assert_eq!(get(&app, "/1").await.text(), "v2");
    let kept = get(&app, "/2").await;
    // Unless this machine stalled for so long that it is idle again.
    assert!(kept.text() == "v1" || members(&redis) == 0, "{kept:?}");
}

#[tokio::test]
async fn hits_in_the_near_tier_keep_it_awake() {
    let redis = Redis::start();
    let (_cache, app) =
        instance(builder().idle_after(2 * SECOND), &redis.url(), &Origin::new()).await;
    until(&app, "/1", NEAR).await;
    reset_counts(&redis);
    let (started, mut longest_gap) = (Instant::now(), Duration::ZERO);
    while started.elapsed() < 3 * SECOND {
        let before = Instant::now();
        get(&app, "/1").await;
        sleep(SECOND / 20).await;
        longest_gap = longest_gap.max(before.elapsed());
    }
    assert!(calls(&redis, "hdel") == 0 || longest_gap >= SECOND, "it left the member list");
}

/// A slow machine only sends fewer.
#[tokio::test]
async fn its_upkeep_is_under_a_command_a_second_on_each_topology() {
    let (primary, cluster) = (Redis::start(), Cluster::start(1));
    let sentinel = Sentinels::watch(primary.server.port, 1, "");
    let by_sentinel = format!("redis+sentinel://127.0.0.1:{}/shop", sentinel.server.port);
    let settings = builder().idle_after(SECOND).keep_after_restart(true);
    let mut instances = Vec::new();
    for url in [by_sentinel, cluster.url()] {
        let (cache, app) = instance(settings.clone(), &url, &Origin::new()).await;
        until(&app, "/1", NEAR).await;
        instances.push(cache);
    }
    let sent = |servers: &[&Redis]| -> u64 {
        servers.iter().map(|server| calls(server, "evalsha") + calls(server, "xread")).sum()
    };
    let questions = || {
        let stats: String = sentinel.run(&["INFO", "stats"]);
        let count = stats.lines().find_map(|line| line.strip_prefix("total_commands_processed:"));
        count.unwrap().parse::<u64>().unwrap()
    };
    let counts = || [sent(&[&primary]) + questions(), sent(&[&cluster.nodes[0]])];
    eventually("a quiet time", || async {
        let before = counts();
        sleep(3 * SECOND).await;
        // The test's own question to the sentinel takes up to three commands.
        counts()
            .into_iter()
            .zip(before)
            .zip([2 + 3, 2])
            .all(|((now, before), most)| now - before <= most)
    })
    .await;
}

/// Makes `old` a replica that keeps its data and its connections, and gets nothing more.
fn demote(old: &Redis) {
    old.run::<()>(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
}

#[tokio::test]
async fn its_next_read_finds_out_that_the_primary_was_demoted() {
    let (old, new, origin) = (Redis::start(), Redis::start(), Origin::new());
    let name = Proxy::to(old.server.port);
    let (_cache, app) = instance(builder().idle_after(SECOND), &name.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    eventually("it leaves", || async { members(&old) == 0 }).await;
    name.point_at(new.server.port);
    demote(&old);
    origin.write();
    builder().connect(new.url()).await.unwrap().invalidate_tag("item:1").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

#[tokio::test]
async fn it_makes_good_an_invalidation_that_went_to_a_replaced_primary() {
    let (old, new, origin) = (Redis::start(), Redis::start(), Origin::new());
    let name = Proxy::to(old.server.port);
    let writer = builder().idle_after(SECOND).connect(name.url()).await.unwrap();
    let (_cache, app) = instance(builder().near_capacity(0), &new.url(), &origin).await;
    until(&app, "/1", SHARED).await;
    origin.write();
    writer.invalidate_tag("item:1").await.unwrap();
    name.point_at(new.server.port);
    demote(&old);
    eventually("the cache is cleared", || async { get(&app, "/1").await.text() == "v2" }).await;
}

#[tokio::test]
async fn without_a_run_id_it_still_notices_a_restart() {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let endpoint = imitate_redis(redis.server.port, |words| match words[0].as_str() {
        "INFO" => answer("-NOPERM this user has no permissions to run the 'info' command"),
        _ => Fate::Pass,
    });
    let url = endpoint.url();
    let connect = || instance(builder().near_capacity(0), &url, &origin);
    let _idle = builder().idle_after(SECOND).connect(&url).await.unwrap();
    let (cache, app) = connect().await;
    until(&app, "/1", SHARED).await;
    redis.run::<()>(&["SAVE"]);
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    drop((cache, app));
    redis.server.start();
    let (_cache, app) = connect().await;
    eventually("the snapshot is cleared", || async { get(&app, "/1").await.text() == "v2" }).await;
}
