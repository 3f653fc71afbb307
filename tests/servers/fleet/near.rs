//! The near tier: hits without the network, and invalidations that still reach them.

use std::time::{Duration, Instant};

use tokio::time::timeout;
use tower_output_cache::Cache;

use crate::rig::*;
use crate::support::*;

async fn following(redis: &Redis) {
    eventually("it waits for the log", || async { reports(redis, "clients", "blocked_clients:1") })
        .await;
}

#[tokio::test]
async fn a_hot_hit_sends_nothing() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let pause_reads = PauseReads::from_now();
    let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    following(&redis).await;
    reset_counts(&redis);
    for _ in 0..1000 {
        assert_eq!(get(&app, "/1").await.outcome(), NEAR);
        tokio::task::yield_now().await;
    }
    // The pauses are read once more after it has joined.
    let mut sent = commands(&redis);
    assert!(sent.remove("mget").unwrap_or(0) <= pause_reads.at_most().min(1));
    assert_eq!(sent, [].into());
}

#[tokio::test]
async fn it_is_on_by_default_and_holds_at_most_64_mib() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    let app = app_on(
        &cache,
        Origin::new().respond(|_| ([("etag", "\"1\"")], vec![0_u8; 1 << 20])),
        policy(),
    );
    until(&app, "/0", NEAR).await;
    for id in 1..80 {
        get(&app, &format!("/{id}")).await;
    }
    let held = cache.stats().local_bytes;
    assert!((32 << 20..=64 << 20).contains(&held), "{held}");
}

#[tokio::test]
async fn a_full_tier_copies_each_read_and_keeps_what_is_in_use() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let small = builder().near_capacity(64 << 10).near_lease(LONG_LEASE);
    let (_cache, app) = instance(small, &redis.url(), &origin).await;
    let (_filler, filler) = instance(builder().near_capacity(0), &redis.url(), &origin).await;
    until(&app, "/warm", NEAR).await;
    for id in 0..400 {
        get(&filler, &format!("/{id}")).await;
    }
    // The first 50 are in use. The others are cold, and more than twice what the tier holds.
    for id in 0..400 {
        assert_eq!(get(&app, &format!("/{id}")).await.outcome(), SHARED);
        for _ in 0..if id < 50 { 2 } else { 1 } {
            assert_eq!(get(&app, &format!("/{id}")).await.outcome(), NEAR, "{id}");
        }
    }
    for id in 0..50 {
        assert_eq!(get(&app, &format!("/{id}")).await.outcome(), NEAR, "{id}");
    }
    let mut evicted = 0;
    for id in 50..150 {
        evicted += usize::from(get(&app, &format!("/{id}")).await.outcome() == SHARED);
    }
    assert!(evicted > 90, "{evicted}");
}

#[tokio::test]
async fn a_member_acknowledges_with_one_script() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &redis.url(), &origin).await;
    let writer = builder().connect(redis.url()).await.unwrap();
    until(&app, "/1", NEAR).await;
    following(&redis).await;
    reset_counts(&redis);
    writer.invalidate_tag("item:1").await.unwrap();
    assert_eq!((calls(&redis, "evalsha"), calls(&redis, "xrange")), (2, 0));
}

#[tokio::test]
async fn every_kind_of_invalidation_reaches_healthy_members_without_waiting_out_a_lease() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let connect = || builder().near_lease(LONG_LEASE).connect(redis.url());
    let caches = [connect().await.unwrap(), connect().await.unwrap(), connect().await.unwrap()];
    let policy = policy().namespace("shop:catalog");
    let apps = caches.each_ref().map(|cache| app_on(cache, origin.route(), policy.clone()));
    for kind in 0..4 {
        for app in &apps {
            until(app, "/1", NEAR).await;
        }
        origin.write();
        let invalidation = async {
            match kind {
                0 => caches[0].invalidate_tag("item:1").await,
                1 => caches[1].invalidate_namespace("shop").await,
                2 => caches[2].invalidate_path("/1").await,
                _ => caches[0].clear().await,
            }
        };
        timeout(PATIENCE, invalidation).await.expect("the members acknowledge").unwrap();
        for app in &apps {
            assert_eq!(get(app, "/1").await.text(), format!("v{}", kind + 2));
        }
    }
}

#[tokio::test]
async fn a_frozen_process_wakes_to_a_request_and_does_not_serve_its_old_copy() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let member = Process::member(&redis, &origin).await;
    let cache = builder().connect(redis.url()).await.unwrap();
    let mut sockets = Vec::new();
    for _ in 0..20 {
        sockets.push(member.connect().await);
    }
    member.await_near_hit().await;
    member.server.signal("STOP");
    origin.write();
    cache.invalidate_tag("item:1").await.unwrap();
    for socket in &mut sockets {
        socket.send("/1").await;
    }
    member.server.signal("CONT");
    for socket in sockets {
        assert_eq!(socket.receive().await.text(), "v2");
    }
    member.await_near_hit().await;
}

#[tokio::test]
async fn a_dead_member_is_waited_for_once() {
    let (redis, origin) = (Redis::start(), Origin::new());
    Process::member(&redis, &origin).await.server.kill();
    assert_eq!(members(&redis), 1);
    let (cache, started) = (builder().connect(redis.url()).await.unwrap(), Instant::now());
    timeout(PATIENCE, cache.clear()).await.expect("the lease runs out").unwrap();
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!(members(&redis), 0);
}

#[tokio::test]
async fn the_living_remove_a_dead_member_before_any_invalidation() {
    let (redis, origin) = (Redis::start(), Origin::new());
    Process::member(&redis, &origin).await.server.kill();
    let (_cache, app) = instance(builder(), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    eventually("one member is left", || async { members(&redis) == 1 }).await;
}

#[tokio::test]
async fn a_script_or_an_instance_without_the_tier_waits_for_the_others() {
    for writer in [builder(), builder().near_capacity(0)] {
        let (redis, origin) = (Redis::start(), Origin::new());
        let link = Proxy::to(redis.server.port);
        let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &link.url(), &origin).await;
        until(&app, "/1", NEAR).await;
        following(&redis).await;

        link.hold("EVALSHA");
        let writer = writer.connect(redis.url()).await.unwrap();
        origin.write();
        let invalidation = tokio::spawn(async move { writer.invalidate_tag("item:1").await });
        eventually("the writer keeps asking", || async { calls(&redis, "hgetall") > 10 }).await;
        assert!(!invalidation.is_finished());
        assert_eq!(members(&redis), 1, "the writer is no member");
        link.release();
        invalidation.await.unwrap().unwrap();
        assert_eq!(get(&app, "/1").await.text(), "v2");
    }
}

#[tokio::test]
async fn a_shutdown_or_a_drop_leaves_the_member_list() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (cache, app) = instance(builder().near_lease(LONG_LEASE), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    cache.shutdown().await.unwrap();
    assert_eq!((members(&redis), get(&app, "/1").await.outcome()), (0, SHARED));

    let (cache, app) = instance(builder().near_lease(LONG_LEASE), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    drop((cache, app));
    eventually("it leaves", || async { members(&redis) == 0 }).await;
}

#[tokio::test]
async fn a_lost_member_list_makes_an_invalidation_wait_one_lease() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let (_cache, app) = instance(builder(), &link.url(), &origin).await;
    let writer = builder().connect(redis.url()).await.unwrap();
    writer.clear().await.unwrap();
    until(&app, "/1", NEAR).await;
    link.hold("XREAD");
    eventually("the member is cut off", || async { link.is_holding() }).await;
    redis.run::<()>(&["FLUSHALL"]);
    origin.write();
    writer.invalidate_tag("item:1").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

/// The member gives up on a request, joins again, and only then does that request arrive.
#[tokio::test]
async fn a_late_farewell_does_not_remove_a_member_that_has_joined_again() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let member = Cache::builder().timeout(Duration::from_millis(500)).near_lease(LONG_LEASE);
    let (_cache, app) = instance(member, &link.url(), &origin).await;
    until(&app, "/1", NEAR).await;

    // The script on the head alone.
    link.hold("\r\n1\r\n$8\r\ntoc:head\r\n");
    link.cut();
    eventually("it tries to leave", || async { link.is_holding() }).await;
    until(&app, "/1", NEAR).await;
    following(&redis).await;
    reset_counts(&redis);
    link.release();
    eventually("the farewell arrives", || async { calls(&redis, "evalsha") > 0 }).await;
    assert_eq!((get(&app, "/1").await.outcome(), members(&redis)), (NEAR, 1));
}

#[tokio::test]
async fn a_renewal_that_is_on_its_way_at_shutdown_leaves_no_member_behind() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let (cache, app) = instance(builder().near_lease(LONG_LEASE), &link.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    following(&redis).await;
    // Only a renewal names the lease.
    link.hold("\r\n60000\r\n");
    cache.invalidate_tag("other").await.unwrap();
    eventually("the renewal is held up", || async { link.is_holding() }).await;
    reset_counts(&redis);
    let shutdown = tokio::spawn(async move { cache.shutdown().await });
    // Time for a farewell to overtake it.
    tokio::time::sleep(Duration::from_millis(100)).await;
    link.release();
    shutdown.await.unwrap().unwrap();
    eventually("both have arrived", || async { calls(&redis, "evalsha") >= 2 }).await;
    assert_eq!(members(&redis), 0);
}

/// A request to join says "I serve nothing", which acknowledges the whole log.
#[tokio::test]
async fn a_late_request_to_join_acknowledges_nothing() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let outer = Proxy::to(link.port);
    let (_cache, app) = instance(builder().near_lease(LONG_LEASE), &outer.url(), &origin).await;
    // The lease, followed by no position.
    link.hold("\r\n60000\r\n$0\r\n");
    get(&app, "/1").await;
    eventually("it tries to join", || async { link.is_holding() }).await;
    outer.cut();
    until(&app, "/1", NEAR).await;
    following(&redis).await;

    outer.hold("EVALSHA");
    let writer = builder().connect(redis.url()).await.unwrap();
    let invalidation = tokio::spawn(async move { writer.invalidate_tag("item:1").await });
    eventually("the member's renewal is held", || async { outer.is_holding() }).await;
    reset_counts(&redis);
    link.release();
    eventually("the old request arrives", || async { calls(&redis, "evalsha") > 0 }).await;
    reset_counts(&redis);
    eventually("the writer goes on asking", || async {
        assert!(!invalidation.is_finished(), "the member has acknowledged nothing");
        calls(&redis, "hgetall") > 5
    })
    .await;
    outer.release();
    invalidation.await.unwrap().unwrap();
}
