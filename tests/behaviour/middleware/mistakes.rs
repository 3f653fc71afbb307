//! The likely mistakes, each of which has to say how it is fixed.

use std::time::Duration;

use axum::Router;
use http::StatusCode;
use tokio::time::advance;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags, Invalidates};
use tracing::Level;

use crate::support::*;

#[tokio::test]
async fn a_policy_without_the_layer_passes_through_and_logs_the_fix_once() {
    let logs = Logs::capture(Level::WARN);
    let app = Router::new().route("/", Origin::new().route().route_layer(CachePolicy::ttl(HOUR)));
    for _ in 0..3 {
        let seen = get(&app, "/").await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", "fwd=bypass; detail=no-cache-layer"));
    }
    assert_eq!(logs.count("CacheLayer::new(cache)"), 1);
}

#[tokio::test]
async fn a_mistaken_policy_passes_through_and_logs_the_fix_once() {
    let policy = || CachePolicy::ttl(HOUR);
    for (policy, fix) in [
        (policy().tag("product:{idd}"), "this route has [\"id\"]"),
        (policy().namespace("shop:{id"), "stray brace"),
        (policy().key_header("x theme"), "is not a header name"),
        (policy().cache_control("a\nb"), "is not a header value"),
        (policy().per_user().public(), "remove one"),
        (policy().per_user_by(|_| Some(1)).public(), "remove one"),
        (policy().jitter(10.0), "0.1 means a tenth"),
        (policy().jitter(f64::NAN), "0.1 means a tenth"),
    ] {
        let logs = Logs::capture(Level::WARN);
        let app = app(Origin::new().route(), policy);
        for _ in 0..2 {
            assert_eq!(get(&app, "/1").await.outcome(), "fwd=bypass; detail=misconfigured");
        }
        assert_eq!(logs.count(fix), 1, "{}", logs.text());
    }
}

#[tokio::test]
async fn a_client_cannot_make_a_good_policy_log_an_error() {
    let logs = Logs::capture(Level::WARN);
    let app = app(Origin::new().route(), CachePolicy::ttl(HOUR).namespace("{id}"));
    assert_eq!(get(&app, "/%FF").await.outcome(), "fwd=bypass; detail=bad-path");
    assert_eq!(
        get(&app, &format!("/{}", ":".repeat(160))).await.outcome(),
        "fwd=bypass; detail=too-many-tags"
    );
    assert_eq!(logs.text(), "");
}

#[tokio::test]
async fn a_mistake_is_logged_for_each_route_that_has_it() {
    let logs = Logs::capture(Level::WARN);
    let app = Router::new()
        .route("/a/{key}", Origin::new().route())
        .route("/b", Origin::new().route())
        .route("/c/{id}", Origin::new().route())
        .route_layer(CachePolicy::ttl(HOUR).tag("{id}"))
        .layer(CacheLayer::new(Cache::memory()));
    for uri in ["/a/1", "/a/2", "/b", "/b", "/c/1"] {
        get(&app, uri).await;
    }
    assert_eq!(["\"/a/{key}\"", "\"/b\"", ""].map(|route| logs.count(route)), [1, 1, 2]);
}

#[tokio::test]
async fn a_setting_with_a_surprising_effect_is_a_warning_that_names_its_line() {
    let settings: [(fn() -> CachePolicy, _); 7] = [
        (|| CachePolicy::ttl(Duration::ZERO), "never()"),
        (|| CachePolicy::ttl(Duration::from_micros(60)), "a millisecond"),
        (|| CachePolicy::ttl(Duration::MAX), "a year"),
        (|| CachePolicy::ttl(HOUR).sliding(HOUR / 2), "maximum age"),
        (|| CachePolicy::ttl(HOUR).keep_stale(HOUR), "from_headers()"),
        (|| CachePolicy::ttl(HOUR).status_ttl(StatusCode::NOT_MODIFIED, HOUR), "never stored"),
        (|| CachePolicy::ttl(HOUR).status_ttl(StatusCode::CONTINUE, HOUR), "never stored"),
    ];
    for (setting, fix) in settings {
        let logs = Logs::capture(Level::WARN);
        drop(setting());
        assert_eq!([fix, file!(), ""].map(|words| logs.count(words)), [1; 3], "{}", logs.text());
    }
    let logs = Logs::capture(Level::WARN);
    drop(CachePolicy::ttl(HOUR).sliding(2 * HOUR).status_ttl(StatusCode::NOT_FOUND, HOUR));
    drop((CachePolicy::from_headers().keep_stale(HOUR), Invalidates::path("/files/{*rest}")));
    assert_eq!(logs.text(), "");
}

#[tokio::test(start_paused = true)]
async fn a_soft_timeout_with_nothing_to_serve_says_so_and_still_caches() {
    let lone = CachePolicy::ttl(HOUR).soft_timeout(HOUR);
    for (policy, lines) in [(lone.clone(), 1), (lone.stale_if_error(HOUR), 0)] {
        let (logs, app) = (Logs::capture(Level::WARN), app(Origin::new().route(), policy));
        for _ in 0..2 {
            get(&app, "/1").await;
            assert!(get(&app, "/1").await.is_hit());
            advance(HOUR).await;
        }
        assert_eq!(logs.count("stale_if_error"), lines);
    }
}

#[tokio::test]
async fn a_write_that_could_not_invalidate_says_so_in_its_response() {
    let write = |tag| Origin::new().route().route_layer(Invalidates::tag(tag));
    let routes =
        Router::new().route("/good/{id}", write("{id}")).route("/bad/{id}", write("{idd}"));
    let quiet = Cache::builder().cache_status(false).connect("memory:").await.unwrap();
    let on = |cache| routes.clone().layer(CacheLayer::new(cache));
    for (app, uri, outcome) in [
        (on(Cache::memory()), "/good/1", ""),
        (on(Cache::memory()), "/good/%FF", ""),
        (on(Cache::memory()), "/bad/1", "fwd=bypass; detail=misconfigured"),
        (on(quiet), "/bad/1", ""),
        (routes.clone(), "/good/1", "fwd=bypass; detail=no-cache-layer"),
    ] {
        let seen = send(&app, request("PUT", uri, &[])).await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", outcome), "{uri}");
    }
}

#[tokio::test]
async fn a_name_that_looks_like_a_pattern_is_plain_text_and_a_warning() {
    let logs = Logs::capture(Level::WARN);
    drop((Invalidates::tag("a:*"), Invalidates::tag("a").and_namespace("b:")));
    assert_eq!([file!(), "no wildcards"].map(|words| logs.count(words)), [2, 2]);

    for by_tag in [true, false] {
        let (logs, cache) = (Logs::capture(Level::WARN), Cache::memory());
        let route = Origin::new().respond(|call| (CacheTags::new(["user:*"]), call.text));
        let app = app_on(&cache, route, CachePolicy::ttl(HOUR).namespace("user:{id}"));
        for _ in 0..2 {
            assert!(!get(&app, "/*").await.is_hit());
            match by_tag {
                true => cache.invalidate_tag("user:*").await.unwrap(),
                false => cache.invalidate_namespace("user:*").await.unwrap(),
            }
        }
        assert_eq!(logs.count("no wildcards"), 1);
    }
}

#[tokio::test]
async fn a_handler_can_return_the_caches_error_without_showing_its_cause() {
    let (logs, port) = (Logs::capture(Level::ERROR), free_port());
    let down = builder().connect(format!("redis://127.0.0.1:{port}")).await.unwrap();
    for (cache, path, status) in [(down, "/", 503), (Cache::memory(), "no-slash", 500)] {
        let handler = async move |cache: Cache| cache.invalidate_path(path).await;
        let app = Router::new().route("/", axum::routing::post(handler));
        let seen = send(&app.layer(CacheLayer::new(cache)), request("POST", "/", &[])).await;
        assert_eq!((seen.status.as_u16(), seen.text()), (status, "the cache failed"));
    }
    assert_eq!(["unavailable", "must start with"].map(|cause| logs.count(cause)), [1, 1]);
}

#[tokio::test]
async fn tags_that_no_layer_invalidates_are_reported() {
    let route = Origin::new().respond(|_| (tower_output_cache::InvalidateTags::new(["page"]), ()));
    let bare = Router::new().route("/1", route);
    for method in ["PUT", "GET"] {
        for (app, errors) in
            [(bare.clone(), 1), (bare.clone().layer(CacheLayer::new(Cache::memory())), 0)]
        {
            let logs = Logs::capture(tracing::Level::WARN);
            send(&app, request(method, "/1", &[])).await;
            assert_eq!(logs.count("`InvalidateTags` were lost"), errors);
        }
    }
}

#[tokio::test]
async fn a_template_where_a_name_is_plain_text_gets_one_warning() {
    for (name, warnings) in [("product:{id}", 1), ("{?page}", 1), (r#"{"id":7}"#, 0), ("{7}", 0)] {
        for way in 0..5 {
            let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::WARN));
            let writes = Origin::new()
                .respond(move |_| (tower_output_cache::InvalidateTags::new([name]), ()));
            let reads =
                Origin::new().respond(move |_| (tower_output_cache::CacheTags::new([name]), ()));
            let [writes, reads] =
                [writes, reads].map(|it| app_on(&cache, it, CachePolicy::ttl(HOUR)));
            for path in ["/1", "/2"] {
                match way {
                    0 => _ = send(&writes, request("PUT", path, &[])).await,
                    1 => _ = get(&reads, path).await,
                    2 => cache.invalidate_tag(name).await.unwrap(),
                    3 => cache.invalidate_namespace(name).await.unwrap(),
                    _ => cache.value(path).tag(name).set(&1).await.unwrap(),
                }
            }
            assert_eq!(logs.count("is plain text here"), warnings, "{name} {way}");
        }
    }
}
