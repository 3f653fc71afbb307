//! `replica_lag`, for handlers that read from a replica of any database.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use tower_output_cache::{CacheLayer, CachePolicy, Invalidates};

use crate::support::*;

const WINDOW: Duration = Duration::from_secs(2);

#[tokio::test(start_paused = true)]
async fn what_is_filled_within_the_window_ends_with_it_and_nothing_else_does() {
    let (cache, replica) =
        (builder().replica_lag(WINDOW).connect("memory:").await.unwrap(), Origin::new());
    let write = axum::routing::put(async || ()).route_layer(Invalidates::tag("item:{id}"));
    let policy = CachePolicy::ttl(HOUR).tag("item:{id}").stale_while_revalidate(HOUR);
    let app = app_on(&cache, replica.route(), policy)
        .route("/write/{id}", write)
        .layer(CacheLayer::new(cache.clone()));
    let value = async || {
        let load = async || replica.call().await.text;
        cache.value("item").tag("item:1").get_or_insert_with(load).await
    };
    get(&app, "/2").await;
    // Another spelling of the same id.
    send(&app, request("PUT", "/write/01", &[])).await;
    sleep(WINDOW * 3 / 4).await;
    assert_eq!((get(&app, "/1").await.text(), &*value().await), ("v1", "v1"));
    assert!(get(&app, "/1").await.is_hit());

    replica.write();
    sleep(WINDOW / 4 + Duration::from_millis(2)).await;
    assert_eq!((get(&app, "/1").await.text(), &*value().await), ("v2", "v2"));
    sleep(10 * WINDOW).await;
    assert!(get(&app, "/1").await.is_hit() && get(&app, "/2").await.is_hit());
    assert_eq!(cache.stats().invalidations, 2);
}

#[tokio::test(start_paused = true)]
async fn too_many_names_become_one_clear_which_shutdown_waits_for() {
    let cache = builder().replica_lag(WINDOW).connect("memory:").await.unwrap();
    let (app, began) =
        (app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR)), Instant::now());
    cache.invalidate_tags((0..262_145).map(|tag| tag.to_string())).await.unwrap();
    cache.invalidate_tag("more").await.unwrap();
    get(&app, "/1").await;
    cache.shutdown().await.unwrap();
    assert!(began.elapsed() >= WINDOW && !get(&app, "/1").await.is_hit());
    assert_eq!(cache.stats().invalidations, 3);
    assert!(builder().replica_lag(HOUR).connect("memory:").await.is_err());
}

#[tokio::test]
async fn another_instances_fill_ends_too_though_the_writers_cache_was_dropped() {
    let (redis, replica) = (Redis::start(), Origin::new());
    let connect = async || builder().replica_lag(WINDOW).connect(redis.url()).await.unwrap();
    let app = app_on(&connect().await, replica.route(), CachePolicy::ttl(HOUR).tag("item:{id}"));
    connect().await.invalidate_tag("item:1").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v1");
    replica.write();
    eventually("it ends", || async { get(&app, "/1").await.text() == "v2" }).await;
}
