//! A key that has been hit many times in a row behaves as any other. The clock is paused, so its
//! hot copy is never due for a look-up.

use std::time::Duration;

use axum::Router;
use axum::response::IntoResponse;
use http::StatusCode;
use tokio::time::advance;
use tower_output_cache::{Cache, CachePolicy, CacheTags};

use crate::support::*;

const MS: Duration = Duration::from_millis(1);

async fn heat(app: &Router, uri: &str, headers: &[(&str, &str)]) -> Seen {
    get_with(app, uri, headers).await;
    let first = get_with(app, uri, headers).await;
    for _ in 0..32 {
        let seen = get_with(app, uri, headers).await;
        assert!(seen.is_hit());
        assert_eq!((&seen.headers, &seen.body), (&first.headers, &first.body));
    }
    first
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_invalidation_ends_it() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let route = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let app = app_on(&cache, route, CachePolicy::ttl(HOUR).tag("item:{id}").namespace("a:b"));
    for kind in 0..5 {
        heat(&app, "/1", &[]).await;
        origin.write();
        let invalidated = match kind {
            0 => cache.invalidate_tag("item:1").await,
            1 => cache.invalidate_tag("declared").await,
            2 => cache.invalidate_namespace("a").await,
            3 => cache.invalidate_path("/1").await,
            _ => cache.clear().await,
        };
        invalidated.unwrap();
        assert_eq!(get(&app, "/1").await.text(), format!("v{}", kind + 2));
    }
}

#[tokio::test(start_paused = true)]
async fn it_ages_and_expires_to_the_millisecond() {
    let policy = CachePolicy::ttl(1005 * MS).stale_if_error(HOUR);
    let app = app(Origin::new().route(), policy);
    get(&app, "/1").await;
    advance(998 * MS).await;
    assert_eq!(heat(&app, "/1", &[]).await.header("age"), "0");
    advance(4 * MS).await;
    assert_eq!(heat(&app, "/1", &[]).await.header("age"), "1");
    advance(3 * MS).await;
    assert!(!get(&app, "/1").await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn its_hits_start_a_refresh_ahead() {
    let origin = Origin::new();
    let app = app(origin.route(), CachePolicy::ttl(8 * MS).refresh_ahead(4 * MS));
    heat(&app, "/1", &[]).await;
    advance(5 * MS).await;
    assert!(get(&app, "/1").await.is_hit());
    origin.called(2).await;
}

#[tokio::test(start_paused = true)]
async fn its_hits_renew_a_sliding_entry() {
    let app = app(Origin::new().route(), CachePolicy::ttl(3 * MS).sliding(HOUR));
    heat(&app, "/1", &[]).await;
    for _ in 0..3 {
        advance(2 * MS).await;
        assert!(get(&app, "/1").await.is_hit());
    }
    advance(3 * MS).await;
    assert!(!get(&app, "/1").await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn a_newer_response_replaces_it_or_ends_it() {
    let origin = Origin::new();
    let route = origin.respond(|call| match call.number {
        3 => StatusCode::NOT_FOUND.into_response(),
        _ => call.text.into_response(),
    });
    let app = app(route, CachePolicy::ttl(HOUR).client_directives());
    for hits in [true, false] {
        heat(&app, "/1", &[]).await;
        origin.write();
        get_with(&app, "/1", &[("cache-control", "no-cache")]).await;
        let seen = get(&app, "/1").await;
        assert_eq!((seen.is_hit(), seen.text()), (hits, if hits { "v2" } else { "v3" }));
    }
}

#[tokio::test(start_paused = true)]
async fn conditions_ranges_and_credentials_still_count() {
    let app = app(Origin::new().route(), CachePolicy::ttl(HOUR));
    let hit = heat(&app, "/1", &[]).await;
    assert_eq!(get_with(&app, "/1", &[("if-none-match", hit.header("etag"))]).await.status, 304);
    assert_eq!(get_with(&app, "/1", &[("range", "bytes=1-")]).await.text(), "1");
    assert_eq!(send(&app, request("HEAD", "/1", &[])).await.header("content-length"), "2");
    assert!(!get_with(&app, "/1", &[("cookie", "a=b")]).await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn it_never_answers_for_another_key_or_variant() {
    let numbered = || Origin::new().respond(|call| call.number.to_string());
    let plain = app(numbered(), CachePolicy::ttl(HOUR));
    // More keys than slots, of which the long ones differ only at their end.
    for id in 1..=200 {
        let uri = format!("/{}{id}", "x".repeat(id % 2 * 300));
        assert_eq!(heat(&plain, &uri, &[]).await.text(), id.to_string());
    }

    let route = Origin::new().respond(|call| ([("vary", "x-theme")], call.number.to_string()));
    let varying = app(route, CachePolicy::ttl(HOUR));
    for (theme, text) in [("dark", "1"), ("light", "2"), ("dark", "1")] {
        assert_eq!(heat(&varying, "/1", &[("x-theme", theme)]).await.text(), text);
    }
}
