//! A Redis that is stopped, frozen, slow or full.

use std::time::Duration;

use tower_output_cache::{Cache, CacheBuilder, ErrorKind};
use tracing::Level;

use crate::rig::*;
use crate::support::*;

const DEADLINE: Duration = Duration::from_millis(500);

fn hasty() -> CacheBuilder {
    Cache::builder().timeout(DEADLINE).near_capacity(0)
}

/// Only a call that reaches for the store can fail, so the count of errors is the deadlines paid.
async fn pays_once_then_resumes(begin: fn(&mut Redis), end: fn(&mut Redis)) {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    let (cache, app) = instance(hasty(), &redis.url(), &origin).await;
    until(&app, "/1", SHARED).await;
    let (logs, errors) = (Logs::capture(Level::INFO), cache.stats().store_errors);

    begin(&mut redis);
    for id in 2..200 {
        let seen = get(&app, &format!("/{id}")).await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", UNCACHED));
    }
    assert_eq!((cache.stats().store_errors - errors, cache.stats().store_available), (1, false));

    let gated = Origin::gated();
    let burst = start_many(&serve(&cache, &gated), "/burst", 100);
    eventually("the burst waits", || async { cache.stats().waiters == 99 }).await;
    gated.open();
    finish(burst).await;
    assert!(gated.calls() <= 2, "one call, and one for those that came after it began");

    end(&mut redis);
    available(&cache).await;
    let lines = [logs.count("is unavailable"), logs.count("caching resumes"), logs.count("")];
    assert_eq!(lines, [1, 1, 2], "{}", logs.text());
    until(&app, "/2", SHARED).await;
}

#[tokio::test]
async fn a_stopped_redis_costs_one_failure() {
    pays_once_then_resumes(|redis| redis.server.kill(), |redis| redis.server.start()).await;
}

#[tokio::test]
async fn a_frozen_redis_costs_one_deadline() {
    pays_once_then_resumes(
        |redis| redis.server.signal("STOP"),
        |redis| redis.server.signal("CONT"),
    )
    .await;
}

/// Each call would meet a deadline of its own, but a miss makes more than one. Not every miss fails:
/// on a busy machine, the cache rightly doesn't count the time in which it was held up itself.
#[tokio::test]
async fn a_slow_redis_has_one_deadline_for_all_calls_together() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let (_cache, app) = instance(hasty(), &link.url(), &origin).await;
    until(&app, "/warm", SHARED).await;
    link.delay(Delay::Answers(DEADLINE * 3 / 5));
    let mut ids = 0..;
    eventually("a miss runs out of time", || {
        let miss = start(&app, &format!("/{}", ids.next().unwrap()), &[]);
        async { miss.await.unwrap().outcome() == UNCACHED }
    })
    .await;
    link.delay(Delay::None);
    until(&app, "/1", SHARED).await;
}

#[tokio::test]
async fn nothing_queues_up_for_a_frozen_redis() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (cache, app) = instance(hasty(), &redis.url(), &origin).await;
    until(&app, "/0", SHARED).await;
    reset_counts(&redis);
    redis.server.signal("STOP");
    get(&app, "/0").await;
    for id in 0..2000 {
        get(&app, &format!("/{id}")).await;
        cache.invalidate_tag("item:0").await.unwrap_err();
    }
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    eventually("no task is left for each request", || async { tasks() < 10 }).await;
    redis.server.signal("CONT");
    available(&cache).await;
    assert!(calls(&redis, "mget") + calls(&redis, "evalsha") < 50, "{:?}", commands(&redis));
}

#[tokio::test]
async fn near_copies_end_with_the_lease_and_come_back_with_redis() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (_cache, app) = instance(hasty().near_capacity(1 << 20), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    redis.server.signal("STOP");
    until(&app, "/1", UNCACHED).await;
    redis.server.signal("CONT");
    until(&app, "/1", NEAR).await;
}

#[tokio::test]
async fn an_app_starts_while_redis_is_down() {
    let (mut redis, origin) = (Redis::start(), Origin::new());
    redis.server.kill();
    let logs = Logs::capture(Level::WARN);
    let (_cache, app) = instance(builder(), &redis.url(), &origin).await;
    assert_eq!((get(&app, "/1").await.outcome(), logs.count("is unavailable")), (UNCACHED, 1));
    redis.server.start();
    until(&app, "/1", NEAR).await;
}

#[tokio::test]
async fn an_app_starts_while_redis_takes_no_writes() {
    let (redis, origin) = (Redis::with(&["--min-replicas-to-write", "1"]), Origin::new());
    let (_cache, app) = instance(builder(), &redis.url(), &origin).await;
    assert_eq!(get(&app, "/1").await.outcome(), UNCACHED);
    redis.run::<()>(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
    until(&app, "/1", NEAR).await;
}

#[tokio::test]
async fn a_wrong_password_is_an_error_at_connect_or_a_warning_once_redis_is_up() {
    let mut redis = Redis::with(&["--requirepass", "right"]);
    let url = format!("redis://:hunter2@127.0.0.1:{}", redis.server.port);
    assert_eq!(hasty().connect(&url).await.unwrap_err().kind(), ErrorKind::PermissionDenied);

    redis.server.kill();
    let logs = Logs::capture(Level::WARN);
    let _cache = hasty().connect(&url).await.unwrap();
    redis.server.start();
    eventually("it says why", || async { logs.count("refuses") == 1 }).await;
    assert!(
        logs.text().contains("password") && !logs.text().contains("hunter2"),
        "{}",
        logs.text()
    );
}

/// An instance with near copies of `/1` and `/2`, whose invalidations don't reach Redis.
async fn fail_to_invalidate(tags: impl IntoIterator<Item = String>) -> [String; 2] {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let settings = hasty().near_capacity(1 << 20).near_lease(LONG_LEASE);
    let (cache, app) = instance(settings, &link.url(), &origin).await;
    let (_other, elsewhere) = instance(builder(), &redis.url(), &origin).await;
    for app in [&app, &elsewhere] {
        until(app, "/1", NEAR).await;
        until(app, "/2", NEAR).await;
    }

    // The connection that follows the log stays up, and with it the lease.
    link.point_at(free_port());
    link.hold("toc:s:");
    origin.write();
    assert_eq!(cache.invalidate_tag("other").await.unwrap_err().kind(), ErrorKind::Unavailable);
    for tag in tags {
        cache.invalidate_tag(tag).await.unwrap_err();
    }
    assert_eq!(get(&app, "/1").await.text(), "v2", "it takes effect here at once");
    assert_eq!(get(&elsewhere, "/1").await.text(), "v1", "Redis has not heard of it");

    link.point_at(redis.server.port);
    eventually("the store is trusted again", || async {
        let trusted = cache.stats().store_available;
        assert_eq!(get(&app, "/1").await.text(), "v2");
        trusted
    })
    .await;
    assert_eq!(redis.run::<u64>(&["XLEN", "toc:log"]), 1, "the backlog is one record");
    eventually("it reaches others", || async { get(&elsewhere, "/1").await.text() == "v2" }).await;
    [get(&app, "/2").await, get(&elsewhere, "/2").await].map(|seen| seen.text().to_owned())
}

#[tokio::test]
async fn a_failed_invalidation_holds_here_and_is_replayed_first() {
    assert_eq!(fail_to_invalidate(["item:1".to_owned()]).await, ["v1", "v1"]);
}

#[tokio::test]
async fn a_long_backlog_collapses_into_clear() {
    let tags = (3..5000).chain([1]).map(|id| format!("item:{id}"));
    assert_eq!(fail_to_invalidate(tags).await[1], "v2");
}

#[tokio::test]
async fn a_full_redis_still_serves_hits_and_takes_invalidations() {
    let (redis, origin) = (Redis::with(&["--maxmemory-policy", "noeviction"]), Origin::new());
    let (cache, app) = instance(builder(), &redis.url(), &origin).await;
    until(&app, "/1", NEAR).await;
    until(&app, "/2", NEAR).await;
    committed(&redis).await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    redis.run::<()>(&["SCRIPT", "FLUSH"]);
    let logs = Logs::capture(Level::WARN);

    let (late, late_app) = instance(builder(), &redis.url(), &origin).await;
    origin.write();
    late.invalidate_tag("item:1").await.unwrap();
    let keys: u64 = redis.run(&["DBSIZE"]);
    for _ in 0..10 {
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.outcome()), ("v2", UNCACHED));
    }
    assert_eq!(until(&late_app, "/2", NEAR).await.text(), "v1");
    assert_eq!(redis.run::<u64>(&["DBSIZE"]), keys);
    assert!(cache.stats().store_available && logs.count("") == 1, "{}", logs.text());

    redis.run::<()>(&["FLUSHALL"]);
    cache.clear().await.unwrap();
}

#[tokio::test]
async fn caching_resumes_under_a_steady_stream_of_invalidations() {
    let mut redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let cache = builder().near_capacity(0).connect(link.url()).await.unwrap();
    redis.server.kill();
    cache.invalidate_tag("first").await.unwrap_err();
    // Several come during each round trip.
    link.delay(Delay::Answers(Duration::from_millis(30)));
    let writer = cache.clone();
    let writes = tokio::spawn(async move {
        loop {
            let writer = writer.clone();
            tokio::spawn(async move { writer.invalidate_tag("again").await });
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    });
    redis.server.start();
    available(&cache).await;
    writes.abort();
}
