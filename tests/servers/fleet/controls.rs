//! Pauses and TTL overrides, for the whole fleet.

use std::time::Duration;

use axum::Router;
use axum::routing::get as get_route;
use tokio::time::sleep;
use tower_output_cache::{Cache, CacheBuilder, CacheLayer, CachePolicy, ErrorKind};

use crate::rig::*;
use crate::support::*;

const PAUSED: &str = "fwd=bypass; detail=paused";
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

/// Each route shows one cached value. `/plain` has no policy.
fn shop(cache: &Cache, origin: &Origin) -> Router {
    let origin = origin.clone();
    let page = get_route(async move |cache: Cache| {
        cache
            .value("price")
            .tag("prices")
            .get_or_insert_with(async || origin.call().await.text)
            .await
    });
    Router::new()
        .route("/items/{id}", page.clone().route_layer(CachePolicy::ttl(HOUR)))
        .route("/other", page.clone().route_layer(CachePolicy::ttl(HOUR)))
        .route("/plain", page)
        .layer(CacheLayer::new(cache.clone()))
}

/// A wait that a busy machine can only make longer.
async fn two_seconds() {
    sleep(2 * SECOND).await;
}

async fn obeys(url: &str, settings: CacheBuilder) {
    let origin = Origin::new();
    let connect = async || settings.clone().connect(url).await.unwrap();
    let (operator, busy, idle) = (connect().await, connect().await, connect().await);
    let (busy, idle) = (shop(&busy, &origin), shop(&idle, &origin));
    for path in ["/items/1", "/other"] {
        eventually("it is cached", || async {
            get(&busy, path).await.is_hit() && get(&idle, path).await.is_hit()
        })
        .await;
    }
    origin.write();
    operator.pause("/items/{id}").await.unwrap();
    let traffic = async {
        loop {
            get(&busy, "/other").await;
            sleep(SECOND / 20).await;
        }
    };
    tokio::select! { () = two_seconds() => {}, () = traffic => {} }
    for app in [&busy, &idle, &shop(&connect().await, &origin)] {
        let seen = get(app, "/items/1").await;
        assert_eq!(
            (seen.outcome(), seen.text(), get(app, "/other").await.text()),
            (PAUSED, "v2", "v1")
        );
    }
    operator.clear().await.unwrap();
    assert_eq!(get(&shop(&connect().await, &origin), "/items/1").await.outcome(), PAUSED);
    connect().await.resume("/items/{id}").await.unwrap();
    two_seconds().await;
    assert_eq!(
        (get(&idle, "/items/1").await.outcome(), get(&busy, "/items/1").await.text()),
        (STORED, "v2")
    );
}

#[tokio::test]
async fn every_instance_obeys_within_two_seconds_on_each_store() {
    let (redis, cluster, memcached) = (Redis::start(), Cluster::start(1), Memcached::start());
    let urls = [redis.url(), cluster.url(), Memcached::url(std::slice::from_ref(&memcached))];
    tokio::join!(
        obeys(&urls[0], builder()),
        obeys(&urls[0], builder().prefix("no-near-tier").near_capacity(0)),
        obeys(&urls[1], builder()),
        obeys(&urls[2], builder()),
    );
}

#[tokio::test]
async fn a_pause_outlasts_a_restart_and_one_that_the_store_missed_arrives_later() {
    let mut redis = Redis::start();
    let (url, origin) = (redis.url(), Origin::new());
    let operator = builder().connect(&url).await.unwrap();
    operator.pause("/other").await.unwrap();
    redis.server.kill();
    operator.pause("/items/{id}").await.unwrap_err();
    assert_eq!(get(&shop(&operator, &origin), "/items/1").await.outcome(), PAUSED);
    redis.server.start();
    let newcomer = async || builder().connect(&url).await.unwrap().stats().paused_routes.len() == 2;
    eventually("a new instance has both", newcomer).await;

    // This time the operator has nothing left to send, and has to notice the loss.
    redis.server.kill();
    redis.server.start();
    eventually("both are put back", newcomer).await;
}

#[tokio::test]
async fn changes_that_are_made_at_once_all_stay() {
    let redis = Redis::start();
    let connect = async || builder().connect(redis.url()).await.unwrap();
    let pause = async |id| {
        let cache = connect().await;
        cache.pause(format!("/{id}")).await.map(|()| cache).unwrap()
    };
    let _running = futures_util::future::join_all((0..5).map(pause)).await;
    eventually("all are stored", || async { connect().await.stats().paused_routes.len() == 5 })
        .await;
}

#[tokio::test]
async fn an_instance_with_a_lease_does_not_ask_and_is_told() {
    let redis = Redis::start();
    let (_cache, app) =
        instance(builder().near_lease(LONG_LEASE), &redis.url(), &Origin::new()).await;
    let mut quiet = 0;
    for _ in 0..20 {
        let before = calls(&redis, "mget");
        until(&app, "/1", NEAR).await;
        sleep(SECOND * 11 / 10).await;
        quiet = if calls(&redis, "mget") == before { quiet + 1 } else { 0 };
        if quiet == 2 {
            break;
        }
    }
    assert_eq!(quiet, 2, "it keeps reading");

    let operator = builder().connect(redis.url()).await.unwrap();
    operator.pause("/{id}").await.unwrap();
    two_seconds().await;
    assert_eq!(get(&app, "/1").await.outcome(), PAUSED);
}

#[tokio::test]
async fn a_paused_route_reads_and_stores_no_value_and_invalidations_go_on() {
    for (route, path) in
        [(" /Items/:key/", "/items/1"), ("/plain", "/plain"), ("(values)", "/plain")]
    {
        let (cache, origin) = (Cache::memory(), Origin::new());
        let app = shop(&cache, &origin);
        get(&app, path).await;
        cache.pause(route).await.unwrap();
        origin.write();
        assert_eq!(get(&app, path).await.text(), "v2");
        cache.invalidate_tag("prices").await.unwrap();
        get(&app, path).await;
        origin.write();
        cache.resume(route.to_lowercase().replace(":key", "{id}")).await.unwrap();
        assert_eq!(get(&app, path).await.text(), "v3");
    }
}

#[tokio::test]
async fn the_requests_that_a_paused_route_makes_read_no_entry_at_any_depth() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let asking = |route, inner: Router, path: &'static str| {
        let handler = get_route(async move || get(&inner, path).await.text().to_owned());
        Router::new().route(route, handler).layer(CacheLayer::new(cache.clone()))
    };
    let shop = shop(&cache, &origin);
    let section = asking("/section", shop.clone(), "/items/1");
    let home = asking("/home", section.clone(), "/section");
    get(&home, "/home").await;
    origin.write();
    cache.pause("/home").await.unwrap();
    assert_eq!(
        [get(&home, "/home").await.text(), get(&section, "/section").await.text()],
        ["v2", "v1"]
    );
    cache.pause("/section").await.unwrap();
    assert_eq!(
        [get(&section, "/section").await.text(), get(&shop, "/items/1").await.text()],
        ["v2", "v1"]
    );
}

#[tokio::test]
async fn everything_can_be_paused_and_a_wrong_route_is_refused() {
    let cache = Cache::memory();
    let app = shop(&cache, &Origin::new());
    cache.value("job").set(&1).await.unwrap();
    cache.pause("/other").await.and(cache.pause_all().await).unwrap();
    assert_eq!(
        (get(&app, "/items/1").await.outcome(), cache.value("job").get::<i32>().await),
        (PAUSED, None)
    );
    cache.value("job").set(&2).await.unwrap();
    assert!(cache.stats().is_paused);
    cache.resume_all().await.unwrap();
    assert_eq!(
        (get(&app, "/other").await.outcome(), cache.value("job").get::<i32>().await),
        (STORED, None)
    );
    for route in ["", "items", "https://shop.test/a", "/a?b=1", "*"] {
        assert_eq!(cache.pause(route).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    for id in 0..=256 {
        assert_eq!(cache.pause(format!("/{id}")).await.is_ok(), id < 256);
    }
}

#[tokio::test(start_paused = true)]
async fn a_ttl_is_overridden_without_emptying_the_route() {
    let cache = Cache::memory();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(10 * MINUTE));
    let hits = async |path| get(&app, path).await.is_hit();
    let set = async |ttl| cache.override_ttl("/{id}", ttl).await.unwrap();
    hits("/old").await;
    sleep(2 * MINUTE).await;
    hits("/young").await;
    set(Some(MINUTE)).await;
    assert_eq!([hits("/young").await, hits("/old").await, hits("/old").await], [true, false, true]);

    set(Some(HOUR)).await;
    hits("/first").await;
    sleep(30 * MINUTE).await;
    assert_eq!([hits("/first").await, hits("/second").await], [true, false]);
    assert_eq!(cache.stats().ttl_overrides["/{id}"], HOUR);
    set(None).await;
    assert_eq!([hits("/second").await, hits("/first").await], [true, false]);
    sleep(10 * MINUTE).await;
    assert!(!hits("/second").await && cache.stats().ttl_overrides.is_empty());
}
