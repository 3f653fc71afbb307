//! tower-http's `CompressionLayer` inside a policy.

use std::io::Write;

use axum::Router;
use axum::body::Body;
use axum::response::Html;
use axum::routing::MethodRouter;
use tower_http::compression::CompressionLayer;
use tower_output_cache::{CachePolicy, Warmer};

use super::*;
use crate::support::*;

fn compressed(route: MethodRouter, policy: CachePolicy) -> Router {
    app(route.route_layer(CompressionLayer::new()), policy)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[tokio::test]
async fn a_veto_and_the_check_for_nonces_read_the_decoded_body() {
    let veto = CachePolicy::ttl(HOUR).store_if(|head, body| {
        assert!(!head.headers.contains_key("content-encoding"));
        !body.starts_with(b"error")
    });
    for encoding in ["gzip", "br", "zstd"] {
        for (policy, text, is_stored) in [
            (veto.clone(), "error", false),
            (veto.clone(), "fine", true),
            (CachePolicy::ttl(HOUR), "<script nonce=\"a1\">", false),
            (CachePolicy::ttl(HOUR), "<script>", true),
        ] {
            let app = compressed(Origin::new().respond(move |_| Html(page(text, 500))), policy);
            get_with(&app, "/1", &[(AE, encoding)]).await;
            let seen = get_with(&app, "/1", &[(AE, encoding)]).await;
            assert_eq!(
                (seen.header("content-encoding"), seen.is_hit()),
                (encoding, is_stored),
                "{text}"
            );
            assert_eq!(decoded(&seen), page(text, 500));
        }
    }
}

#[tokio::test]
async fn a_body_that_has_to_be_read_and_cant_be_is_sent_and_not_stored() {
    let nonce = b"<style nonce=a>";
    for (coding, body, reason) in [
        ("GZIP, identity, x-gzip", gzip(&gzip(nonce)), "csp-nonce"),
        ("gzip", [gzip(b"<p>"), gzip(nonce)].concat(), "csp-nonce"),
        ("gzip", b"no gzip".to_vec(), "content-encoding"),
        ("gzip", gzip(&[0; 1 << 20]).repeat(33), "content-encoding"),
    ] {
        let sent = body.clone();
        let route =
            Origin::new().respond(move |_| ([("content-encoding", coding)], Html(sent.clone())));
        let seen = get(&app(route, CachePolicy::ttl(HOUR)), "/1").await;
        assert_eq!(seen.outcome(), format!("fwd=miss; detail={reason}"));
        assert_eq!(seen.body, body);
    }
}

#[tokio::test]
async fn after_an_unknown_coding_the_handler_is_asked_for_one_that_can_be_read() {
    let logs = Logs::capture(tracing::Level::WARN);
    let route = Origin::new().respond(|call| match call.headers[AE].to_str().unwrap() {
        "gzip" => ([("content-encoding", "gzip")], Html(gzip(b"page"))),
        "identity" => ([("vary", AE)], Html(b"page".to_vec())),
        _ => ([("content-encoding", "new")], Html(b"?".to_vec())),
    });
    let app = app(route, CachePolicy::ttl(HOUR));
    let first = get_with(&app, "/1", &[(AE, "new, gzip")]).await;
    assert_eq!(first.outcome(), "fwd=miss; detail=content-encoding");
    for (accepted, coding) in [("new, gzip", "gzip"), ("new", "")] {
        get_with(&app, "/1", &[(AE, accepted)]).await;
        let seen = get_with(&app, "/1", &[(AE, accepted)]).await;
        assert!(seen.is_hit());
        assert_eq!((seen.header("content-encoding"), &*decoded(&seen)), (coding, "page"));
    }
    assert_eq!(logs.count("asks its handlers for gzip"), 1);
}

#[tokio::test]
async fn bypass_if_body_reads_a_compressed_request() {
    let policy = CachePolicy::ttl(HOUR).key_body().bypass_if_body(|body| body == b"mutation");
    let app = app(Origin::new().route(), policy);
    for (coding, body, outcome) in [
        ("gzip", gzip(b"mutation"), "fwd=bypass; detail=bypass-if"),
        ("other", b"?".to_vec(), "fwd=bypass; detail=content-encoding"),
        ("gzip", gzip(b"query"), "fwd=miss; stored"),
    ] {
        let post = request("POST", "/1", &[("content-encoding", coding)]).map(|_| Body::from(body));
        assert_eq!(send(&app, post).await.outcome(), outcome);
    }
}

#[tokio::test]
async fn warming_covers_browsers_and_repeats_nothing_where_one_entry_serves_all() {
    let (inside, outside) = (Origin::new(), Origin::new());
    let route = |origin: &Origin| origin.respond(|call| Html(page(&call.text, 500)));
    let policy = || CachePolicy::ttl(HOUR);
    let outer = app(route(&outside), policy()).layer(CompressionLayer::new());
    for app in [compressed(route(&inside), policy()), outer] {
        let warm = async || Warmer::new(app.clone()).urls(["https://shop.test/1"]).run().await;
        assert_eq!(warm().await.to_string(), "1 stored, 0 skipped, 0 failed");
        for accepted in [BROWSER.1, "gzip, deflate, br", "gzip, deflate", "br,gzip", "gzip"] {
            let seen = get_with(&app, "/1", &[("host", "shop.test"), (AE, accepted)]).await;
            assert!(seen.is_hit() && !seen.header("content-encoding").is_empty(), "{accepted}");
        }
        assert_eq!(warm().await.to_string(), "0 stored, 1 skipped, 0 failed");
    }
    assert_eq!((inside.calls(), outside.calls()), (6, 1));
}
