//! How long a CDN is told to keep a page, and what it has to know to tell pages apart.

use std::time::Duration;

use axum::http::HeaderValue;
use axum::middleware::map_response;
use axum::response::Response;
use tokio::time::sleep;
use tower_output_cache::{Cache, CachePolicy, TagHeader};

use crate::apps::hourly;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_cdn_gets_its_whole_lifetime_however_old_a_fresh_entry_is() {
    let policy = hourly()
        .stale_while_revalidate(HOUR)
        .cache_control("max-age=5, S-MaxAge=60")
        .cdn_cache_control("max-age=600, stale-if-error=9")
        .surrogate_control("max-age=600+30;edge");
    let app = app(Origin::new().route(), policy);
    let lifetimes = async || {
        let seen = get(&app, "/1").await;
        ["cache-control", "cdn-cache-control", "surrogate-control"]
            .map(|it| seen.header(it).to_owned())
    };
    let after = |age: u32| {
        let (short, long) = (60 + age, 600 + age);
        [
            format!("max-age=5, S-MaxAge={short}"),
            format!("max-age={long}, stale-if-error=9"),
            format!("max-age={long}+30;edge"),
        ]
    };
    for age in [0, 900, 1800, 2700] {
        // Often enough for a hot copy.
        for _ in 0..200 {
            assert_eq!(lifetimes().await, after(age));
        }
        sleep(Duration::from_secs(900)).await;
    }
    assert_eq!(lifetimes().await, after(0), "a stale page arrives stale");
}

#[tokio::test]
async fn a_lifetime_for_one_cdn_goes_from_a_private_or_overtaken_response() {
    for name in
        ["cloudflare-cdn-cache-control", "akamai-cache-control", "edge-control", "x-accel-expires"]
    {
        let (cache, origin) = (Cache::memory(), Origin::gated());
        let route = origin.respond(move |_| [(name, "max-age=86400")]);
        let shared = app_on(&cache, route.clone(), hourly());
        let overtaken = start(&shared, "/1", &[]);
        origin.called(1).await;
        cache.clear().await.unwrap();
        origin.open();
        assert_eq!(overtaken.await.unwrap().header(name), "");
        assert_eq!(get(&shared, "/1").await.header(name), "max-age=86400");

        let private = app_on(&cache, route, hourly().per_user());
        for _ in 0..2 {
            assert_eq!(
                get_with(&private, "/1", &[("cookie", "session=ann")]).await.header(name),
                ""
            );
        }
    }
}

#[tokio::test]
async fn a_tag_header_beyond_its_setting_is_left_out() {
    for (size, is_sent) in [(7, true), (6, false)] {
        let policy = hourly().tag("abc").tag("def").send_tags(TagHeader::CacheTag);
        let seen = get(&app(Origin::new().route(), policy.max_tag_header_size(size)), "/1").await;
        let expected = if is_sent { ("abc,def", "") } else { ("", "private") };
        assert_eq!((seen.header("cache-tag"), seen.header("cache-control")), expected);
    }
}

#[tokio::test]
async fn a_key_that_a_cdn_may_ignore_gets_one_warning() {
    let by_tenant = || hourly().key_header("x-tenant");
    for (policy, warnings) in [
        (by_tenant().cdn_cache_control("max-age=600"), 1),
        (hourly().public().key_cookie("theme").cache_control("public, s-maxage=60"), 1),
        (by_tenant(), 0),
        (by_tenant().cache_control("private, max-age=60"), 0),
        (by_tenant().cache_control("max-age=60").cdn_cache_control("no-store"), 0),
        (hourly().key_header("accept-encoding").cdn_cache_control("max-age=600"), 0),
    ] {
        let (app, logs) = (app(Origin::new().route(), policy), Logs::capture(tracing::Level::WARN));
        finish(["/1", "/2"].map(|path| start(&app, path, &[]))).await;
        assert_eq!(logs.count("Cloudflare ignores `Vary`"), warnings);
    }
}

#[tokio::test]
async fn vary_from_a_layer_outside_keeps_a_closures_merging() {
    let language = |request: &axum::http::request::Parts| {
        Some(request.headers.get("accept-language")?.to_str().ok()?.get(..2)?.to_owned())
    };
    let vary = async |mut response: Response| {
        response.headers_mut().append("vary", HeaderValue::from_static("accept-language"));
        response
    };
    let app = app(Origin::new().route(), CachePolicy::ttl(HOUR).key_with(language))
        .layer(map_response(vary));
    get_with(&app, "/1", &[("accept-language", "de-AT")]).await;
    let seen = get_with(&app, "/1", &[("accept-language", "de-CH")]).await;
    assert_eq!((seen.is_hit(), seen.header("vary")), (true, "accept-language"));
}
