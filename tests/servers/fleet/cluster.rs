//! A Cluster of three shards, through resharding and failovers.

use std::time::Duration;

use axum::Router;
use tower_output_cache::{Cache, CacheBuilder, ErrorKind};

use crate::fleet::access::documented_user;
use crate::rig::*;
use crate::support::*;

/// Enough that every partition has some.
const KEYS: usize = 200;
/// The slots of partition 0, which near tiers follow, and of two others on the first shard.
const SLOTS: [&str; 3] = ["511", "1536", "2559"];

async fn tagged(settings: CacheBuilder, url: &str, origin: &Origin) -> (Cache, Router) {
    let cache = settings.connect(url).await.unwrap();
    let app = app_on(&cache, origin.route(), policy().tag("all"));
    (cache, app)
}

async fn warm(app: &Router, outcome: &str, version: &str) {
    for id in 0..KEYS {
        assert_eq!(until(app, &format!("/{id}"), outcome).await.text(), version, "/{id}");
    }
}

/// Reads each key once, and returns how many were not cached because of the store.
async fn read_all(app: &Router, version: &str) -> usize {
    let mut uncached = 0;
    for id in 0..KEYS {
        let seen = get(app, &format!("/{id}")).await;
        assert_eq!(seen.text(), version, "/{id}: {}", seen.outcome());
        uncached += usize::from(seen.outcome() == UNCACHED);
    }
    uncached
}

#[tokio::test(flavor = "multi_thread")]
async fn the_behaviour_suite_as_the_documented_user() {
    let cluster = Cluster::start(3);
    for node in &cluster.nodes {
        node.run::<()>(&[&documented_user()[..], &["+cluster|slots", "~suite-*"]].concat());
    }
    let url = cluster.url().replace("://", "://cache:secret@");
    run_suite(&url).await;
}

#[tokio::test]
async fn a_url_of_the_wrong_topology_is_an_error_at_connect() {
    let node = Redis::start();
    let error = builder().connect(node.url().replace("redis", "redis+cluster")).await.unwrap_err();
    assert!(error.to_string().contains("use `redis://`"), "{error}");

    let cluster = Cluster::start(1);
    let error = builder().connect(cluster.nodes[0].url()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert!(error.to_string().contains("redis+cluster://"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn hits_spread_over_the_shards_and_follow_a_resharding() {
    let (cluster, origin) = (Cluster::start(3), Origin::new());
    let pause_reads = PauseReads::from_now();
    let (cache, app) = tagged(builder().near_capacity(0), &cluster.url(), &origin).await;
    warm(&app, SHARED, "v1").await;
    cluster.nodes.iter().for_each(reset_counts);
    read_all(&app, "v1").await;
    let reads: Vec<u64> = cluster.nodes.iter().map(|node| calls(node, "mget")).collect();
    pause_reads.assert_beside(reads.iter().sum(), KEYS as u64);
    assert!(reads.iter().all(|&reads| reads > KEYS as u64 / 5), "{reads:?}");

    let (_member, near) = tagged(builder(), &cluster.url(), &origin).await;
    for (index, slot) in SLOTS.into_iter().enumerate() {
        warm(&near, NEAR, &format!("v{}", index + 1)).await;
        cluster.migrate(slot, 0, 1 + index % 2, 5);
        origin.write();
        let writer = cache.clone();
        let invalidation = tokio::spawn(async move { writer.invalidate_tag("all").await });
        let errors = || cluster.nodes[0].run::<String>(&["INFO", "errorstats"]);
        reset_counts(&cluster.nodes[0]);
        wait_until("commands meet the half-moved slot", || {
            ["ASK", "TRYAGAIN", "_ERR"].iter().any(|code| errors().contains(code))
                || invalidation.is_finished()
        });
        cluster.move_slot(slot, 0, 1 + index % 2);
        invalidation.await.unwrap().unwrap();
        for app in [&near, &app] {
            assert_eq!(read_all(app, &format!("v{}", index + 2)).await, 0);
        }
    }
    assert_eq!(cache.stats().store_errors, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failover_to_a_lagging_replica_brings_nothing_back_and_spares_other_shards() {
    let (mut cluster, origin) = (Cluster::start(3), Origin::new());
    let replica = cluster.add_replica(0);
    let (cache, app) = tagged(builder(), &cluster.url(), &origin).await;
    warm(&app, NEAR, "v1").await;
    cut_off(&cluster.nodes[0], &cluster.nodes[replica]);
    origin.write();
    cache.invalidate_tag("all").await.unwrap();
    cluster.nodes[0].server.kill();
    cluster.nodes[replica].server.signal("CONT");
    let uncached = read_all(&app, "v2").await;
    assert!((1..KEYS / 2).contains(&uncached), "{uncached} were uncached");

    for node in &cluster.nodes[1..] {
        node.run::<()>(&["CONFIG", "SET", "cluster-node-timeout", "1500"]);
    }
    wait_until("the promotion", || reports(&cluster.nodes[replica], "replication", "role:master"));
    let (late, late_app) = tagged(builder(), &cluster.url(), &origin).await;
    warm(&late_app, NEAR, "v2").await;
    warm(&app, NEAR, "v2").await;
    available(&cache).await;
    available(&late).await;
    origin.write();
    late.invalidate_tag("all").await.unwrap();
    read_all(&app, "v3").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_invalidation_that_missed_a_shard_reaches_near_copies_when_it_is_replayed() {
    let (cluster, origin) = (Cluster::start(3), Origin::new());
    let (_reader, app) = tagged(builder(), &cluster.url(), &origin).await;
    for node in &cluster.nodes {
        node.run::<()>(&["ACL", "SETUSER", "writer", "on", ">secret", "~*", "+@all"]);
    }
    let url = cluster.url().replace("://", "://writer:secret@");
    let writer = builder().connect(url).await.unwrap();
    warm(&app, NEAR, "v1").await;

    cluster.nodes[2].run::<()>(&["ACL", "SETUSER", "writer", "-evalsha"]);
    origin.write();
    writer.invalidate_tag("all").await.unwrap_err();
    for id in 0..KEYS {
        until(&app, &format!("/{id}"), NEAR).await;
    }
    cluster.nodes[2].run::<()>(&["ACL", "SETUSER", "writer", "+evalsha"]);
    available(&writer).await;
    writer.invalidate_tag("waits for every earlier record").await.unwrap();
    read_all(&app, "v2").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_replicas_confirming_a_failover_keeps_entries_and_invalidations() {
    let (mut cluster, origin) = (Cluster::start(1), Origin::new());
    let replica = cluster.add_replica(0);
    let settings = builder().near_capacity(0).keep_after_restart(true).wait_for_replicas(1);
    let settings = settings.near_lease(Duration::from_millis(50));
    let (cache, app) = instance(settings, &cluster.url(), &origin).await;
    get(&app, "/1").await;
    get(&app, "/2").await;
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    cluster.nodes[0].server.kill();
    cluster.nodes[replica].run::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    assert_eq!(until(&app, "/1", SHARED).await.text(), "v2");
    assert_eq!(until(&app, "/2", SHARED).await.text(), "v1");
    assert_eq!(cache.clear().await.unwrap_err().kind(), ErrorKind::Rejected, "no replica is left");
}

#[tokio::test]
async fn the_documented_user_shares_a_semantic_index_on_a_cluster() {
    let cluster = Cluster::start(3);
    for node in &cluster.nodes {
        node.run::<()>(&[&documented_user()[..], &["+cluster|slots"]].concat());
    }
    let url = cluster.url().replace("://", "://cache:secret@");
    let embed = async |_: String| Ok::<_, String>(vec![1.0, 2.0]);
    let mut answers = Vec::new();
    for prompt in ["the sky", "the sky?"] {
        let semantic = tower_output_cache::Semantic::new(embed).json_pointer("");
        let policy = tower_output_cache::CachePolicy::ttl(HOUR).semantic(semantic);
        let cache = builder().connect(&url).await.unwrap();
        let app = app_on(&cache, axum::routing::post(async |body: String| body), policy);
        let body = axum::body::Body::from(format!("{prompt:?}"));
        answers.push(send(&app, request("POST", "/1", &[]).map(|_| body)).await.text().to_owned());
    }
    assert_eq!(answers, [r#""the sky""#; 2]);
}
