//! Responses that are good for one client only: those with a nonce, and those that aren't finished.

use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use serde::{Deserialize, Serialize};
use tower_output_cache::{Cache, CachePolicy, CacheTags};

use crate::apps::{hourly, settle};
use crate::support::*;

fn with_policy_header(
    origin: &Origin,
    name: &'static str,
    source: &'static str,
    policy: CachePolicy,
) -> Router {
    let route = origin.respond(move |call| {
        ([(name, format!("default-src 'self'; script-src {source}{}'", call.number))], "page")
    });
    app(route, policy)
}

#[tokio::test(start_paused = true)]
async fn a_nonce_is_given_to_no_later_request_and_no_waiter() {
    for name in ["content-security-policy", "content-security-policy-report-only"] {
        for source in ["'nonce-", "'NONCE-"] {
            let origin = Origin::gated();
            let app = with_policy_header(&origin, name, source, hourly());
            let burst = start_many(&app, "/1", 3);
            settle().await;
            origin.open();
            let mut seen = finish(burst).await;
            seen.push(get(&app, "/1").await);
            let nonces: std::collections::HashSet<&str> =
                seen.iter().map(|seen| seen.header(name)).collect();
            assert_eq!((nonces.len(), seen[3].outcome()), (4, "fwd=miss; detail=csp-nonce"));
        }
    }
}

#[tokio::test]
async fn a_policy_of_hashes_is_stored_and_so_is_a_nonce_on_request() {
    for (source, policy) in [("'sha256-", hourly()), ("'nonce-", hourly().replay_csp_nonces())] {
        let app = with_policy_header(&Origin::new(), "content-security-policy", source, policy);
        get(&app, "/1").await;
        assert!(get(&app, "/1").await.is_hit());
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct View(String);

async fn render(response: Response) -> Response {
    let (head, body) = response.into_parts();
    match head.extensions.get::<View>().cloned() {
        Some(View(text)) => {
            ([("cache-status", &head.headers["cache-status"])], format!("<p>{text}"))
                .into_response()
        }
        None => (head, body).into_response(),
    }
}

fn rendered(cache: &Cache, origin: &Origin, policy: CachePolicy) -> Router {
    let route = origin.respond(|call| (CacheTags::new(["tag"]), Extension(View(call.text)), ()));
    app_on(cache, route, policy).layer(map_response(render))
}

#[tokio::test]
async fn a_response_that_is_only_an_extension_is_not_stored() {
    let app = rendered(&Cache::memory(), &Origin::new(), hourly());
    for _ in 0..2 {
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.outcome()), ("<p>v1", "fwd=miss; detail=extension"));
    }
}

#[tokio::test]
async fn a_kept_extension_reaches_hits_on_every_instance() {
    let (redis, origin) = (Redis::start(), Origin::new());
    for _ in 0..2 {
        let cache = builder().connect(redis.url()).await.unwrap();
        let app = rendered(&cache, &origin, hourly().keep_extension::<View>());
        // Enough of them for a hot copy.
        for _ in 0..100 {
            assert_eq!(get(&app, "/1").await.text(), "<p>v1");
        }
    }
    assert_eq!(origin.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_kept_extension_reaches_waiters() {
    let origin = Origin::gated();
    let app = rendered(&Cache::memory(), &origin, hourly().keep_extension::<View>());
    let burst = start_many(&app, "/1", 3);
    settle().await;
    origin.open();
    assert!(finish(burst).await.iter().all(|seen| seen.text() == "<p>v1"));
    assert_eq!(origin.calls(), 1);
}

#[tokio::test]
async fn other_responses_with_extensions_are_stored() {
    let beside_a_body = Origin::new().respond(|call| (Extension(7_u32), call.text));
    let only_ours = Origin::new().respond(|_| (CacheTags::new(["tag"]), ()));
    let ignored = Origin::new().respond(|_| Extension(7_u32));
    for app in [
        app(beside_a_body, hourly()),
        app(only_ours, hourly()),
        app(ignored, hourly().ignore_extensions()),
    ] {
        get(&app, "/1").await;
        assert!(get(&app, "/1").await.is_hit());
    }
}

#[tokio::test]
async fn a_page_is_known_by_its_html_to_have_a_nonce() {
    let cases = [
        ("text/html", r#"<p>x</p><script nonce="abc">1</script>"#, false),
        ("text/html; charset=utf-8", "<STYLE media=print\nNONCE=abc>", false),
        ("text/html", r#"<link rel="stylesheet" nonce='abc'>"#, false),
        ("text/html", r#"<meta content="script-src 'nonce-abc'">"#, false),
        ("text/html", r#"<script nonce="">let nonce=1</script>"#, true),
        ("text/html", r#"<code>&lt;script nonce="abc"&gt; 'nonce-abc'</code>"#, true),
        ("text/plain", r#"<script nonce="abc">"#, true),
    ];
    for (media_type, page, is_stored) in cases {
        let route = Origin::new().respond(move |_| ([("content-type", media_type)], page));
        let app = app(route, hourly());
        get(&app, "/1").await;
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.is_hit()), (page, is_stored));
    }
}

#[tokio::test]
async fn nothing_describes_or_cuts_the_body_that_an_outer_layer_will_replace() {
    let replace_body = async |mut response: Response| {
        let View(text) = response.extensions_mut().remove().unwrap();
        response.map(|_| text)
    };
    for policy in [hourly(), hourly().keep_extension::<View>()] {
        let route = Origin::new().respond(|call| Extension(View(call.text)));
        let app = app(route, policy).layer(map_response(replace_body));
        for headers in [&[("range", "bytes=0-")][..], &[], &[("range", "bytes=0-")]] {
            let seen = get_with(&app, "/1", headers).await;
            assert_eq!((seen.status.as_u16(), seen.text(), seen.header("etag")), (200, "v1", ""));
            assert!(!seen.is_hit() || seen.header("content-length") != "0");
        }
    }
}
