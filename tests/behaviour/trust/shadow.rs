//! Shadow mode changes nothing for a client or a handler, and counts what the cache would have done.

use axum::Router;
use axum::body::Body;
use axum::routing::{get as get_route, post};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use tokio::time::{advance, sleep};
use tower_output_cache::{Cache, CacheLayer, CacheTags, MismatchCause, TagHeader};

use crate::support::*;
use crate::trust::{SECOND, hourly, tally, verdicts};

const HIT: &str = "fwd=bypass; detail=shadow-hit";
const MISS: &str = "fwd=bypass; detail=shadow-miss";

#[tokio::test(start_paused = true)]
async fn it_counts_the_hits_the_time_and_the_wrong_answers_that_it_would_have_had() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let reader = origin.clone();
    let slow = get_route(async move || (sleep(2 * SECOND).await, reader.call().await.text).1);
    let app = app_on(&cache, slow, hourly().shadow());
    let ask = async || {
        let seen = get(&app, "/1").await;
        format!("{} {}", seen.text(), seen.outcome())
    };
    assert_eq!([ask().await, ask().await], [format!("v1 {MISS}"), format!("v1 {HIT}")]);
    origin.write();
    assert_eq!([ask().await, ask().await], [format!("v2 {HIT}"), format!("v2 {HIT}")]);
    assert_eq!(tally(&cache).await, (3, 2));
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(ask().await, format!("v2 {MISS}"));

    let total = cache.stats().total;
    assert_eq!((total.hit_ratio(), total.time_saved, total.shadowed), (0.6, 6 * SECOND, 5));
    assert_eq!(origin.calls(), 5);
}

#[tokio::test(start_paused = true)]
async fn requests_and_responses_are_those_of_an_app_without_a_cache() {
    let route =
        Origin::new().respond(|call| ([("etag", "\"own\"")], format!("{:?}", call.headers)));
    let bare = Router::new().route("/{id}", route.clone());
    let cache =
        Cache::builder().credential_cookies(["session"]).shadow().connect("memory:").await.unwrap();
    let policy = hourly().per_user().share_anonymous().client_directives().key_header("x-theme");
    let shadowed =
        app_on(&cache, route, policy.cache_control("max-age=9").send_tags(TagHeader::CacheTag));
    for (method, headers) in [
        ("GET", &[("range", "bytes=0-1")][..]),
        ("GET", &[("if-none-match", "\"own\"")]),
        ("GET", &[("cookie", "_ga=1; session=ann")]),
        ("GET", &[("cache-control", "only-if-cached"), ("x-theme", "dark")]),
        ("HEAD", &[]),
        ("PUT", &[]),
    ] {
        for _ in ["miss", "hit"] {
            let expected = send(&bare, request(method, "/1", headers)).await;
            let mut seen = send(&shadowed, request(method, "/1", headers)).await;
            assert!(seen.headers.remove("cache-status").is_some());
            assert_eq!(format!("{seen:?}"), format!("{expected:?}"));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_waits_for_another_request_or_for_a_place() {
    let origin = Origin::gated();
    let app = app(origin.route(), hourly().max_concurrent_fills(1).max_wait(HOUR).shadow());
    let requests = start_many(&app, "/1", 10);
    origin.called(10).await;
    origin.open();
    assert!(finish(requests).await.iter().all(|seen| seen.outcome() == MISS));
}

#[tokio::test]
async fn no_other_instance_serves_its_entries_and_its_invalidations_reach_them() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in [redis.url(), Memcached::url(&memcached)] {
        let (shadowing, serving) = (
            builder().shadow().connect(&url).await.unwrap(),
            builder().connect(&url).await.unwrap(),
        );
        let shadow = app_on(&shadowing, Origin::new().respond(|_| "shadow"), hourly());
        let real = app_on(&serving, Origin::new().respond(|_| "real"), hourly());
        assert_eq!(
            [get(&shadow, "/1").await.outcome(), get(&shadow, "/1").await.outcome()],
            [MISS, HIT]
        );
        assert_eq!(get(&real, "/1").await.text(), "real");
        assert_eq!(get(&shadow, "/1").await.outcome(), HIT);
        assert_eq!(tally(&shadowing).await, (2, 0));
        shadowing.invalidate_tag("tag").await.unwrap();
        assert!(!get(&real, "/1").await.is_hit());

        shadowing.value("key").set(&1_u32).await.unwrap();
        assert_eq!(serving.value("key").get::<u32>().await, None);
    }
}

#[tokio::test]
async fn a_store_that_is_down_costs_no_answer() {
    let mut redis = Redis::start();
    let app = app_on(
        &builder().shadow().connect(redis.url()).await.unwrap(),
        Origin::new().route(),
        hourly(),
    );
    redis.server.kill();
    let seen = get(&app, "/1").await;
    assert_eq!((seen.text(), seen.outcome()), ("v1", "fwd=bypass; detail=store-error"));
}

#[tokio::test(start_paused = true)]
async fn a_write_on_its_way_to_invalidating_and_a_stale_entry_are_not_wrong() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let app = app_on(&cache, origin.route(), hourly().stale_while_revalidate(HOUR).shadow());
    get(&app, "/1").await;
    origin.write();
    assert_eq!(get(&app, "/1").await.outcome(), HIT);
    sleep(SECOND / 2).await;
    cache.invalidate_tag("tag").await.unwrap();
    get(&app, "/1").await;
    origin.write();
    advance(HOUR).await;
    for _ in ["stale", "refreshed"] {
        assert_eq!(get(&app, "/1").await.text(), "v3");
    }
    assert_eq!((tally(&cache).await, cache.stats().total.stale), ((2, 0), 1));
}

#[tokio::test(start_paused = true)]
async fn it_names_a_missing_header_and_a_handler_that_disagrees_with_itself() {
    let cache = Cache::memory();
    let route = Origin::new().respond(|call| format!("{:?}", call.headers.get("authorization")));
    let app = app_on(&cache, route, hourly().public().shadow());
    for user in ["ann", "bob", "cat", "dan"] {
        assert!(get_with(&app, "/1", &[("authorization", user)]).await.text().contains(user));
    }
    let audits = &verdicts(&cache).await.audited_routes["/{id}"];
    assert_eq!(
        (audits.mismatches, audits.latest.as_ref().unwrap().cause),
        (3, MismatchCause::Header)
    );

    let cache = Cache::memory();
    let app =
        app_on(&cache, Origin::new().respond(|call| call.number.to_string()), hourly().shadow());
    for _ in 0..10 {
        get(&app, "/1").await;
        verdicts(&cache).await;
    }
    let audits = &cache.stats().audited_routes["/{id}"];
    assert_eq!((audits.is_unstable, audits.count), (true, 3));
}

#[tokio::test(start_paused = true)]
async fn a_stream_reaches_its_client_as_it_comes_and_is_compared_at_its_end() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let route = origin.respond(|call| {
        let rest = stream::once(async { (sleep(5 * SECOND).await, call.text).1 });
        Body::from_stream(
            stream::iter(["first ".to_owned()]).chain(rest).map(Ok::<_, std::io::Error>),
        )
    });
    let app = app_on(&cache, route, hourly().shadow());
    for expected in ["v1", "v2"] {
        let started = tokio::time::Instant::now();
        let mut body = open(&app, request("GET", "/1", &[])).await.into_body();
        assert_eq!(body.frame().await.unwrap().unwrap().into_data().unwrap(), "first ");
        assert!(started.elapsed() < SECOND);
        assert_eq!(body.collect().await.unwrap().to_bytes(), expected);
        origin.write();
    }
    assert_eq!(tally(&cache).await, (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_large_body_a_post_and_a_closure_that_panics_reach_the_client_whole() {
    let cache = Cache::memory();
    let echo = post(async |body: String| body);
    for (policy, outcome) in [
        (hourly(), HIT),
        (hourly().tag("large").max_body_size(2), "fwd=bypass; detail=too-large"),
        (hourly().store_if(|_, _| panic!("a mistake")), "fwd=bypass; detail=store-if"),
    ] {
        let app = app_on(&cache, echo.clone(), policy.key_body().shadow());
        let ask = async || send(&app, request("POST", "/1", &[]).map(|_| Body::from("tea"))).await;
        let (first, second) = (ask().await, ask().await);
        assert_eq!((first.text(), second.text(), second.outcome()), ("tea", "tea", outcome));
    }
}

#[tokio::test(start_paused = true)]
async fn the_innermost_policy_says_whether_a_route_is_shadowed() {
    for (outer, inner, calls) in
        [(hourly(), hourly().shadow(), 3), (hourly().shadow(), hourly(), 1)]
    {
        let (cache, origin) = (Cache::memory(), Origin::new());
        let routes = Router::new().route("/{id}", origin.route().route_layer(inner));
        let app = routes.layer(CacheLayer::new(cache.clone()).default_policy(outer));
        for _ in 0..3 {
            get(&app, "/1").await;
        }
        assert_eq!(
            (origin.calls(), cache.stats().total.hits, cache.stats().total.count()),
            (calls, 2, 3)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn in_a_shadowed_cache_every_value_is_loaded() {
    let (cache, origin) =
        (Cache::builder().shadow().connect("memory:").await.unwrap(), Origin::new());
    let read = async || {
        cache.value("price").tag("tag").get_or_insert_with(async || origin.call().await.text).await
    };
    assert_eq!([read().await, read().await], ["v1", "v1"]);
    origin.write();
    assert_eq!(read().await, "v2");
    assert_eq!(cache.value("price").get::<String>().await, None);
    assert_eq!((tally(&cache).await, cache.stats().total.hits, origin.calls()), ((2, 1), 3, 3));
}

#[tokio::test(start_paused = true)]
async fn a_page_ends_with_the_declared_tags_of_a_shadowed_part() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let part = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let parts = app_on(&cache, part, hourly().shadow());
    get(&parts, "/part").await;
    let page = get_route(async move || get(&parts, "/part").await.text().to_owned());
    let app = app_on(&cache, page, hourly());
    get(&app, "/page").await;
    assert!(get(&app, "/page").await.is_hit());
    origin.write();
    cache.invalidate_tag("declared").await.unwrap();
    assert_eq!(get(&app, "/page").await.text(), "v2");
}

#[tokio::test(start_paused = true)]
async fn an_unstable_handler_is_found_among_many_pages_and_clients() {
    let cache = Cache::memory();
    let app =
        app_on(&cache, Origin::new().respond(|call| call.number.to_string()), hourly().shadow());
    for number in 0..60 {
        let client = format!("client {}", number % 3);
        get_with(&app, &format!("/{}", number % 4), &[("user-agent", &client)]).await;
    }
    assert!(verdicts(&cache).await.audited_routes["/{id}"].is_unstable);
}

#[tokio::test(start_paused = true)]
async fn an_unstable_loader_pauses_the_checks_of_no_other() {
    let (cache, origin) =
        (Cache::builder().shadow().connect("memory:").await.unwrap(), Origin::new());
    for number in 0..6_u32 {
        cache.value("clock").get_or_insert_with(async || number).await;
        verdicts(&cache).await;
    }
    let before = cache.stats().audited_routes["(values)"].clone();
    assert_eq!((before.is_unstable, before.skipped), (true, 2));
    for _ in ["miss", "hit"] {
        cache.value("price").get_or_insert_with(async || origin.call().await.text).await;
        origin.write();
    }
    assert_eq!(tally(&cache).await.1, before.mismatches + 1);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_differs_only_in_order_is_neither_right_nor_wrong() {
    let cache = Cache::builder().shadow().connect("memory:").await.unwrap();
    for ranking in [[1, 2], [1, 2], [2, 1], [2, 3]] {
        cache.value("ranking").get_or_insert_with(async || ranking).await;
    }
    let audits = &verdicts(&cache).await.audited_routes["(values)"];
    assert_eq!((audits.count, audits.inconclusive, audits.mismatches), (3, 1, 1));
}
