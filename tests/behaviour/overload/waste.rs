//! Work and memory that the cache must not spend.

use axum::Router;
use axum::routing::get as get_route;
use http::StatusCode;
use tokio::time::sleep;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::overload::{SECOND, settle};
use crate::rig::*;
use crate::support::*;

async fn visit(app: &Router, ids: impl Iterator<Item = usize>) {
    for id in ids {
        get(app, &format!("/{id}")).await;
    }
}

/// Fills the cache with hot pages, lets `kill` end them, and counts the local hits on a new set.
async fn share_of_local_hits_after(cache: Cache, policy: CachePolicy, kill: impl Future) -> f64 {
    let app = app_on(&cache, Origin::new().route(), policy.tag("pages"));
    visit(&app, (1000..1600).flat_map(|id| [id; 3])).await;
    kill.await;
    visit(&app, 0..250).await;
    let before = cache.stats().total.local_hits;
    visit(&app, 0..250).await;
    (cache.stats().total.local_hits - before) as f64 / 250.0
}

#[tokio::test(start_paused = true)]
async fn dead_entries_make_room_in_the_memory_store() {
    let small =
        async || Cache::builder().memory_capacity(256 << 10).connect("memory:").await.unwrap();
    let cache = small().await;
    let invalidation = async { cache.invalidate_tag("pages").await.unwrap() };
    assert_eq!(
        share_of_local_hits_after(cache.clone(), CachePolicy::ttl(HOUR), invalidation).await,
        1.0
    );
    for policy in [CachePolicy::ttl(SECOND), CachePolicy::ttl(SECOND).sliding(HOUR)] {
        let expiry = async { sleep(2 * SECOND).await };
        assert_eq!(share_of_local_hits_after(small().await, policy, expiry).await, 1.0);
    }
}

#[tokio::test]
async fn dead_entries_make_room_in_the_near_tier() {
    let redis = Redis::start();
    let cache = builder()
        .near_capacity(256 << 10)
        .near_lease(LONG_LEASE)
        .connect(redis.url())
        .await
        .unwrap();
    let invalidation = async { cache.clear().await.unwrap() };
    assert!(
        share_of_local_hits_after(cache.clone(), CachePolicy::ttl(HOUR), invalidation).await > 0.95
    );
}

#[tokio::test]
async fn a_response_that_is_not_stored_leaves_only_short_lived_keys() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in [redis.url(), Memcached::url(&memcached)] {
        let cache = builder().connect(url).await.unwrap();
        visit(&app_on(&cache, get_route(async || StatusCode::NOT_FOUND), policy()), 0..20).await;
    }
    let in_redis = redis.run::<Vec<String>>(&["KEYS", "toc:[sl]:*"]);
    assert!(
        in_redis.len() > 20 && in_redis.iter().all(|key| redis.run::<i64>(&["TTL", key]) <= 20)
    );
    let soon = memcached[0].stat("time") as i64 + 45;
    let in_memcached = memcached[0].keys();
    assert!(
        in_memcached.len() > 20
            && in_memcached.iter().all(|(key, end)| key == "toc:head" || *end <= soon)
    );
}

#[tokio::test]
async fn a_slow_fill_keeps_its_stamps_alive() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let cache = builder().connect(redis.url()).await.unwrap();
    let fill = start(&app_on(&cache, origin.route(), policy().fleet_lock(false)), "/1", &[]);
    origin.called(1).await;
    let stamps = redis.run::<Vec<String>>(&["KEYS", "toc:s:*"]);
    stamps.iter().for_each(|stamp| redis.run::<()>(&["EXPIRE", stamp, "12"]));
    let is_renewed = |stamp: &String| redis.run::<i64>(&["TTL", stamp]) > 12;
    eventually("they are renewed", || async { stamps.iter().all(is_renewed) }).await;
    origin.open();
    assert_eq!(fill.await.unwrap().outcome(), STORED);
}

#[tokio::test]
async fn a_hot_hit_under_a_default_policy_needs_no_network_even_without_a_route() {
    let redis = Redis::start();
    let cache = builder().near_lease(LONG_LEASE).connect(redis.url()).await.unwrap();
    let inner = Router::new()
        .route("/own", Origin::new().route().route_layer(CachePolicy::ttl(HOUR)))
        .route("/default", Origin::new().route());
    let app = Router::new()
        .nest_service("/nested", inner.clone())
        .fallback_service(inner)
        .layer(CacheLayer::new(cache.clone()).default_policy(CachePolicy::ttl(HOUR)));
    let paths = ["/nested/own", "/nested/default", "/own", "/default"];
    for path in paths {
        until(&app, path, NEAR).await;
    }
    reset_counts(&redis);
    for path in paths.repeat(50) {
        assert_eq!(get(&app, path).await.outcome(), NEAR);
    }
    assert!(calls(&redis, "mget") < 5);
}

#[tokio::test(start_paused = true)]
async fn a_burst_with_credentials_is_coalesced_only_while_the_page_is_known_to_be_public() {
    for credential in ["cookie", "authorization"] {
        let (cache, origin) = (Cache::memory(), Origin::gated());
        let sharing = |number| if number <= 2 { "public, max-age=60" } else { "private" };
        let route = origin.respond(move |call| {
            ([("cache-control", sharing(call.number))], call.number.to_string())
        });
        let app = app_on(&cache, route, CachePolicy::from_headers());
        origin.allow(1);
        get(&app, "/1").await;
        // While it is public; when it has just turned private; and once that is known.
        for (begun_at_once, in_all) in [(2, 2), (3, 22), (42, 42)] {
            cache.clear().await.unwrap();
            let users: Vec<_> =
                (0..20).map(|id| start(&app, "/1", &[(credential, &format!("id={id}"))])).collect();
            settle().await;
            assert_eq!(origin.calls(), begun_at_once);
            origin.allow(in_all);
            finish(users).await;
            assert_eq!(origin.calls(), in_all);
        }
    }
}

#[tokio::test]
async fn readers_of_a_value_with_different_tags_share_an_entry_that_obeys_them_all() {
    let redis = Redis::start();
    for cache in [Cache::memory(), builder().connect(redis.url()).await.unwrap()] {
        let origin = Origin::new();
        let read_by_each = async || {
            for tag in ["a", "b", "c"].repeat(10) {
                cache
                    .value("key")
                    .tag(tag)
                    .get_or_insert_with(async || origin.call().await.text)
                    .await;
            }
        };
        read_by_each().await;
        assert_eq!(origin.calls(), 3);
        for tag in ["a", "b", "c"] {
            cache.invalidate_tag(tag).await.unwrap();
            assert_eq!(cache.value("key").get::<String>().await, None);
            read_by_each().await;
        }
    }
}
