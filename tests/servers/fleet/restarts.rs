//! A server that comes back with older data, or is replaced by another.

use std::time::Duration;

use axum::Router;
use tower_output_cache::{Cache, CacheBuilder, ErrorKind};

use crate::rig::*;
use crate::support::*;

/// What a new and an old instance serve for `/1`, which was invalidated after the snapshot that
/// Redis restarts from, and for `/2`, which was not.
async fn after_a_restart(settings: CacheBuilder, new_one_first: bool) -> Vec<String> {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let (cache, old) = instance(settings.clone(), &redis.url(), &origin).await;
    get(&old, "/1").await;
    get(&old, "/2").await;
    redis.run::<()>(&["SAVE"]);
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    restart(&mut redis);
    assert_eq!(redis.run::<Vec<String>>(&["KEYS", "toc:e:*"]).len(), 2);

    let app = if new_one_first { instance(settings, &redis.url(), &origin).await.1 } else { old };
    let mut texts = Vec::new();
    for uri in ["/1", "/2"] {
        texts.push(until(&app, uri, SHARED).await.text().to_owned());
    }
    texts
}

#[tokio::test]
async fn an_older_snapshot_brings_nothing_back() {
    for new_one_first in [false, true] {
        assert_eq!(after_a_restart(builder().near_capacity(0), new_one_first).await, ["v2", "v2"]);
    }
}

#[tokio::test]
async fn keep_after_restart_replays_its_own_invalidations_and_keeps_the_rest() {
    let settings = builder().near_capacity(0).keep_after_restart(true);
    assert_eq!(after_a_restart(settings, false).await, ["v2", "v1"]);
}

fn keeping() -> CacheBuilder {
    builder().keep_after_restart(true).near_lease(LONG_LEASE)
}

fn restart(redis: &mut Redis) {
    redis.server.start();
    wait_until("the snapshot is loaded", || reports(redis, "persistence", "\nloading:0"));
}

/// The text of each page, once the instance reads it from Redis or has copied it from there.
async fn texts(app: &Router, ids: std::ops::Range<u32>) -> Vec<String> {
    let mut texts = Vec::new();
    for id in ids {
        texts.push(until(app, &format!("/{id}"), NEAR).await.text().to_owned());
    }
    texts
}

#[tokio::test]
async fn a_near_tier_replays_just_what_the_snapshot_lacks_of_a_writer_that_has_gone() {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let (_cache, app) = instance(keeping(), &redis.url(), &origin).await;
    let writer = builder().connect(redis.url()).await.unwrap();
    until(&app, "/0", NEAR).await;
    writer.invalidate_tag("item:0").await.unwrap();
    // The journal dates all that one poll reads by the last of it. So a poll that read both
    // invalidations would have this one replayed too. One of these scripts may be a renewal.
    reset_counts(&redis);
    eventually("the journal has polled", || async { calls(&redis, "evalsha") >= 2 }).await;
    texts(&app, 0..3).await;
    committed(&redis).await;
    redis.run::<()>(&["SAVE"]);
    origin.write();
    writer.invalidate_tag("item:1").await.unwrap();
    drop(writer);
    restart(&mut redis);
    // Each connection that meets the new server before the replay has ended makes one of its own.
    eventually("it is replayed", || async {
        redis.run::<u64>(&["XLEN", "toc:log"]) >= 1 && members(&redis) == 1
    })
    .await;
    assert_eq!(texts(&app, 0..3).await, ["v1", "v2", "v1"]);
}

#[tokio::test]
async fn in_a_cluster_only_the_node_that_restarted_is_sent_what_it_lacks() {
    let (mut cluster, origin) = (Cluster::with(3, |_| Vec::new()), Origin::new());
    let (cache, app) = instance(keeping(), &cluster.url(), &origin).await;
    texts(&app, 0..40).await;
    for node in &cluster.nodes {
        committed(node).await;
    }
    cluster.nodes[2].run::<()>(&["SAVE"]);
    origin.write();
    let writer = keeping().connect(cluster.url()).await.unwrap();
    writer.invalidate_tags((0..20).map(|id| format!("item:{id}"))).await.unwrap();
    drop(writer);
    restart(&mut cluster.nodes[2]);
    cluster.wait_until_up();
    eventually("every partition answers", || async { cache.invalidate_tag("other").await.is_ok() })
        .await;
    let (_late, app) = instance(keeping(), &cluster.url(), &origin).await;
    assert_eq!(texts(&app, 0..40).await, [["v2"; 20], ["v1"; 20]].concat());
}

#[tokio::test]
async fn an_idle_instance_replays_for_one_that_knows_nothing() {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let (cache, app) = instance(keeping().near_capacity(0), &redis.url(), &origin).await;
    get(&app, "/0").await;
    get(&app, "/1").await;
    redis.run::<()>(&["SAVE"]);
    origin.write();
    cache.invalidate_tag("item:0").await.unwrap();
    restart(&mut redis);
    let (_late, app) = instance(keeping(), &redis.url(), &origin).await;
    eventually("it is replayed", || async { get(&app, "/0").await.text() == "v2" }).await;
    assert_eq!(texts(&app, 1..2).await, ["v1"]);
}

#[tokio::test]
async fn a_snapshot_from_before_an_instance_started_is_cleared() {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let (first, app) = instance(keeping().near_capacity(0), &redis.url(), &origin).await;
    get(&app, "/0").await;
    get(&app, "/1").await;
    redis.run::<()>(&["SAVE"]);
    origin.write();
    first.invalidate_tag("item:0").await.unwrap();
    drop((first, app));
    let (_second, app) = instance(keeping(), &redis.url(), &origin).await;
    restart(&mut redis);
    eventually("it is cleared", || async { get(&app, "/1").await.text() == "v2" }).await;
    assert_eq!(texts(&app, 0..2).await, ["v2", "v2"]);
}

#[tokio::test]
async fn a_lost_connection_or_flushed_scripts_cost_no_entry() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (cache, app) = instance(builder().near_capacity(0), &redis.url(), &origin).await;
    get(&app, "/1").await;
    cache.invalidate_tag("other").await.unwrap();
    redis.run::<()>(&["CLIENT", "KILL", "TYPE", "normal"]);
    assert_eq!(get(&app, "/1").await.outcome(), SHARED);
    redis.run::<()>(&["SCRIPT", "FLUSH"]);
    assert_eq!((get(&app, "/2").await.outcome(), cache.stats().store_errors), (STORED, 0));
}

#[tokio::test]
async fn a_lagging_replica_brings_nothing_back() {
    let (mut primary, origin) = (Redis::start(), Origin::new());
    let replica = replica_of(&primary);
    let (cache, app) = instance(builder(), &primary.url(), &origin).await;
    get(&app, "/1").await;
    cut_off(&primary, &replica);
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    primary.server.kill();
    replica.server.signal("CONT");
    replica.run::<()>(&["REPLICAOF", "NO", "ONE"]);
    assert_eq!(replica.run::<Vec<String>>(&["KEYS", "toc:s:*"]).len(), 3);
    let (_late, app) = instance(builder(), &replica.url(), &origin).await;
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

/// One name leads to the new primary, and the old one stays up as a replica that lags.
#[tokio::test]
async fn a_demoted_primary_is_no_longer_read() {
    let (old, new, origin) = (Redis::start(), Redis::start(), Origin::new());
    let name = Proxy::to(old.server.port);
    let (_cache, app) = instance(builder(), &name.url(), &origin).await;
    until(&app, "/1", NEAR).await;

    // Redis closes only the connections that are blocked, so the follower's is kept out of that.
    name.hold("XREAD");
    eventually("the follower is held", || async { name.is_holding() }).await;
    name.point_at(new.server.port);
    old.run::<()>(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
    name.release();
    eventually("it follows the new primary", || async { members(&new) == 1 }).await;
    origin.write();
    builder().connect(new.url()).await.unwrap().invalidate_tag("item:1").await.unwrap();
    assert_eq!(until(&app, "/1", NEAR).await.text(), "v2");
}

#[tokio::test]
async fn a_demotion_during_a_blocked_read_is_followed_too() {
    let (old, new, origin) = (Redis::start(), Redis::start(), Origin::new());
    let name = Proxy::to(old.server.port);
    let logs = Logs::capture(tracing::Level::WARN);
    let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &name.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    eventually("it blocks", || async { reports(&old, "clients", "blocked_clients:1") }).await;
    name.point_at(new.server.port);
    old.run::<()>(&["REPLICAOF", "127.0.0.1", &free_port().to_string()]);
    eventually("it follows the new primary", || async {
        assert_eq!(logs.text(), "");
        members(&new) == 1
    })
    .await;
    origin.write();
    assert_eq!(until(&app, "/1", NEAR).await.text(), "v2");
}

#[tokio::test]
async fn an_invalidation_fails_until_the_replicas_confirm_it() {
    let (primary, origin) = (Redis::start(), Origin::new());
    let replica = replica_of(&primary);
    let settings = Cache::builder().timeout(Duration::from_secs(2)).near_capacity(0);
    let (cache, app) = instance(settings.wait_for_replicas(1), &primary.url(), &origin).await;
    get(&app, "/1").await;
    cache.invalidate_tag("item:1").await.unwrap();
    assert_eq!(replica.run::<u64>(&["XLEN", "toc:log"]), 1);

    cut_off(&primary, &replica);
    let error = cache.invalidate_tag("item:1").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Rejected && error.to_string().contains("0 of 1"), "{error}");
    assert_eq!(get(&app, "/1").await.outcome(), UNCACHED);
    replica.server.signal("CONT");
    until(&app, "/1", SHARED).await;
}
