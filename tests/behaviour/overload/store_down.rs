//! `stale_if_store_down`

use std::time::Duration;

use axum::Router;
use tower_output_cache::{Cache, CachePolicy};
use tracing::Level;

use crate::rig::*;
use crate::support::*;

const RIDING_OUT: &str = "hit; detail=stale-if-store-down";
const KEPT_HERE: &str = "fwd=miss; stored; detail=store-down";

/// An instance with near copies of `/1` and `/2`, behind a link to Redis that can be cut.
struct Rig {
    redis: Redis,
    link: Proxy,
    origin: Origin,
    cache: Cache,
    app: Router,
}

impl Rig {
    async fn new(window: Duration) -> Self {
        let (redis, origin) = (Redis::start(), Origin::new());
        let link = Proxy::to(redis.server.port);
        let cache = builder().connect(link.url()).await.unwrap();
        let app = app_on(&cache, origin.route(), policy().stale_if_store_down(window));
        until(&app, "/1", NEAR).await;
        until(&app, "/2", NEAR).await;
        committed(&redis).await;
        Self { redis, link, origin, cache, app }
    }

    fn cut_off(&self) {
        self.link.point_at(free_port());
        self.link.cut();
    }

    async fn reconnect(&self) {
        self.link.point_at(self.redis.server.port);
        available(&self.cache).await;
    }
}

#[tokio::test]
async fn the_near_tier_serves_and_fills_and_obeys_this_instances_invalidations() {
    let rig = Rig::new(HOUR).await;
    rig.cut_off();
    assert_eq!(until(&rig.app, "/1", RIDING_OUT).await.text(), "v1");
    assert_eq!(get(&rig.app, "/3").await.outcome(), KEPT_HERE);
    assert_eq!((get(&rig.app, "/3").await.outcome(), rig.origin.calls()), (RIDING_OUT, 3));

    rig.origin.write();
    rig.cache.invalidate_tags(["item:1", "item:3"]).await.unwrap_err();
    for (path, text) in [("/1", "v2"), ("/2", "v1"), ("/3", "v2")] {
        assert_eq!(get(&rig.app, path).await.text(), text);
    }
    let without_the_option = serve(&rig.cache, &rig.origin);
    for path in ["/2", "/3"] {
        assert_eq!(get(&without_the_option, path).await.outcome(), UNCACHED);
    }
}

#[tokio::test]
async fn afterwards_what_was_made_meanwhile_is_gone_and_the_fleets_invalidations_hold() {
    let rig = Rig::new(HOUR).await;
    rig.cut_off();
    until(&rig.app, "/3", RIDING_OUT).await;
    rig.origin.write();
    let elsewhere = builder().connect(rig.redis.url()).await.unwrap();
    elsewhere.invalidate_tag("item:1").await.unwrap();
    assert_eq!(get(&rig.app, "/1").await.text(), "v1", "this is what the option gives up");

    rig.reconnect().await;
    for (path, text) in [("/1", "v2"), ("/2", "v1"), ("/3", "v2")] {
        assert_eq!(get(&rig.app, path).await.text(), text);
    }
}

#[tokio::test]
async fn what_was_made_is_dropped_even_if_the_lease_never_lapsed() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let settings = Cache::builder().timeout(Duration::from_millis(500)).near_lease(LONG_LEASE);
    let cache = settings.connect(link.url()).await.unwrap();
    let app = app_on(&cache, origin.route(), policy().stale_if_store_down(HOUR));
    until(&app, "/1", NEAR).await;
    // Only the requests' connection is lost.
    link.point_at(free_port());
    link.hold("toc:e:");
    until(&app, "/2", RIDING_OUT).await;
    assert_eq!(get(&app, "/1").await.outcome(), NEAR);

    origin.write();
    link.point_at(redis.server.port);
    available(&cache).await;
    link.point_at(free_port());
    link.hold("toc:e:");
    assert_eq!(get(&app, "/2").await.text(), "v2", "not even in the next outage");
}

#[tokio::test]
async fn it_ends_with_its_window() {
    let rig = Rig::new(Duration::from_millis(200)).await;
    rig.cut_off();
    until(&rig.app, "/1", UNCACHED).await;
    assert_eq!(get(&rig.app, "/2").await.outcome(), UNCACHED);
}

#[tokio::test]
async fn values_ride_out_an_outage_too() {
    let rig = Rig::new(HOUR).await;
    let read = async |key: &str| {
        let value = rig.cache.value(key).stale_if_store_down(HOUR);
        value.get_or_insert_with(async || rig.origin.call().await.number).await
    };
    let before = read("before").await;
    rig.cut_off();
    until(&rig.app, "/1", RIDING_OUT).await;
    let during = read("during").await;
    assert_eq!((read("before").await, read("during").await), (before, during));
    assert_eq!(rig.cache.value("during").get::<usize>().await, None, "only for those who ask");
}

#[tokio::test]
async fn without_a_near_tier_it_says_that_it_does_nothing() {
    let (redis, logs) = (Redis::start(), Logs::capture(Level::ERROR));
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app =
        app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR).stale_if_store_down(HOUR));
    get(&app, "/1").await;
    get(&app, "/2").await;
    assert_eq!(logs.count("`stale_if_store_down` does nothing"), 1);
}
