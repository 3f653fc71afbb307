//! Soft purges on a paused clock, from `Invalidates`, towards a CDN, and in a Redis that misbehaves.

use axum::Router;
use axum::http::StatusCode;
use axum::routing::put;
use tokio::time::advance;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, InvalidateTags, Invalidates};

use crate::support::*;
use crate::trust::{SECOND, STALE, hourly};

#[tokio::test(start_paused = true)]
async fn a_window_runs_from_the_purge_or_from_the_end_of_the_ttl_if_that_came_first() {
    for (purged_at, asked_at, is_stale) in
        [(50, 59, true), (50, 60, false), (105, 109, true), (105, 110, false)]
    {
        let cache = Cache::memory();
        let policy = CachePolicy::ttl(100 * SECOND).stale_while_revalidate(10 * SECOND);
        let app = app_on(&cache, Origin::new().route(), policy);
        get(&app, "/1").await;
        advance(purged_at * SECOND).await;
        cache.expire_path("/1").await.unwrap();
        advance((asked_at - purged_at) * SECOND).await;
        let expected = if is_stale { STALE } else { "fwd=miss; stored" };
        assert_eq!(get(&app, "/1").await.outcome(), expected, "{purged_at}, {asked_at}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hot_entry_is_stale_at_once_and_outlasts_the_sweep_of_other_fills() {
    let cache = Cache::memory();
    let app = app_on(&cache, Origin::new().route(), hourly().stale_while_revalidate(HOUR));
    for _ in 0..20 {
        get(&app, "/hot").await;
    }
    cache.expire_tag("tag").await.unwrap();
    for id in 0..20 {
        get(&app, &format!("/{id}")).await;
    }
    assert_eq!(get(&app, "/hot").await.outcome(), STALE);
}

#[tokio::test(start_paused = true)]
async fn a_purged_value_is_served_while_it_is_loaded_again() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let read = || {
        let (value, origin) =
            (cache.value("price").tag("tag").stale_while_revalidate(HOUR), origin.clone());
        value.get_or_insert_with(async move || origin.call().await.text)
    };
    read().await;
    origin.write();
    cache.expire_tag("tag").await.unwrap();
    assert_eq!((cache.value("price").get::<String>().await, read().await), (None, "v1".to_owned()));
    eventually("it is loaded again", || async { read().await == "v2" }).await;
}

#[tokio::test(start_paused = true)]
async fn under_from_headers_a_purged_entry_is_revalidated() {
    let cache = Cache::memory();
    let route = Origin::new().respond(|call| {
        let is_known = call.headers.contains_key("if-none-match");
        let status = if is_known { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
        (status, [("cache-control", "max-age=3600"), ("etag", "\"a\"")], call.text)
    });
    let app = app_on(&cache, route, CachePolicy::from_headers());
    get(&app, "/1").await;
    cache.expire_all().await.unwrap();
    assert_eq!(get(&app, "/1").await.outcome(), "fwd=stale; fwd-status=304; stored");
}

#[tokio::test(start_paused = true)]
async fn invalidates_softly_leaves_a_stale_entry_unless_the_handler_invalidates_it() {
    let policy = hourly().tag("item:{id}").stale_while_revalidate(HOUR);
    let write = put(async |body: String| (InvalidateTags::new(body.split_whitespace()), ()));
    let app = Router::new()
        .route("/{id}", axum::routing::get(async || "a page").route_layer(policy))
        .route("/{id}", write.route_layer(Invalidates::tag("item:{id}").softly().and_path("/{id}")))
        .layer(CacheLayer::new(Cache::memory()));
    for (path, tags, expected) in [("/1", "", STALE), ("/2", "item:2", "fwd=miss; stored")] {
        get(&app, path).await;
        send(&app, request("PUT", path, &[]).map(|_| tags.into())).await;
        assert_eq!(get(&app, path).await.outcome(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cdn_is_told_not_to_keep_what_a_soft_purge_covers() {
    let cache = Cache::memory();
    let policy = hourly().stale_while_revalidate(HOUR).cache_control("max-age=5");
    let app = app_on(&cache, Origin::new().route(), policy.cdn_cache_control("max-age=600"));
    let fields = async || {
        let seen = get(&app, "/1").await;
        format!("{} | {}", seen.header("cache-control"), seen.header("cdn-cache-control"))
    };
    assert_eq!(fields().await, "max-age=5 | max-age=600");
    cache.expire_tag("tag").await.unwrap();
    let etag = get(&app, "/1").await.header("etag").to_owned();
    let not_modified = get_with(&app, "/1", &[("if-none-match", &etag)]).await;
    assert_eq!(
        (not_modified.status.as_u16(), not_modified.header("cdn-cache-control")),
        (304, "no-store")
    );
    assert_eq!(fields().await, "no-store | ");
    eventually("the refresh is offered", || async { fields().await == "max-age=5 | max-age=600" })
        .await;
}

async fn cached_on(redis: &Redis, entries: usize) -> (Cache, Router) {
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), hourly().stale_while_revalidate(HOUR));
    for id in 0..entries {
        get(&app, &format!("/{id}")).await;
    }
    (cache, app)
}

#[tokio::test]
async fn it_sends_redis_the_same_commands_for_any_number_of_entries() {
    let mut commands = Vec::new();
    for entries in [1, 300] {
        let redis = Redis::start();
        let (cache, _) = cached_on(&redis, entries).await;
        redis.run::<()>(&["CONFIG", "RESETSTAT"]);
        cache.expire_tag("tag").await.unwrap();
        let stats = redis.run::<String>(&["INFO", "commandstats"]);
        let mut calls: Vec<&str> =
            stats.lines().filter_map(|line| line.split(",usec").next()).collect();
        calls.sort();
        commands.push(calls.join(" "));
    }
    assert!(commands[0].contains("evalsha:calls=1 "), "{}", commands[0]);
    assert_eq!(commands[0], commands[1]);
}

#[tokio::test]
async fn a_lost_or_damaged_note_is_a_miss_and_a_note_stays_small() {
    for damage in [&["DEL"][..], &["SET", "nonsense"], &["APPEND", "7"]] {
        let redis = Redis::start();
        let (cache, app) = cached_on(&redis, 2).await;
        let entries: Vec<String> = redis.run(&["KEYS", "toc:e:*"]);
        for _ in 0..100 {
            cache.expire_tag("tag").await.unwrap();
        }
        let keys: Vec<String> = redis.run(&["KEYS", "toc:e:*"]);
        let note = keys.iter().find(|key| !entries.contains(key)).unwrap();
        assert_eq!(redis.run::<usize>(&["STRLEN", note]), 16 + 64 * 29);
        assert!(redis.run::<i64>(&["PTTL", note]) > 0);
        assert_eq!(get(&app, "/0").await.outcome(), STALE);

        redis.run::<()>(&[&[damage[0], note], &damage[1..]].concat());
        cache.expire_tag("tag").await.unwrap();
        assert_eq!(get(&app, "/1").await.outcome(), "fwd=miss; stored", "{damage:?}");
    }
}

#[tokio::test]
async fn a_full_redis_takes_a_soft_purge() {
    let redis = Redis::start();
    let (cache, app) = cached_on(&redis, 1).await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    cache.expire_tag("tag").await.unwrap();
    assert_eq!(get(&app, "/0").await.outcome(), STALE);
}
