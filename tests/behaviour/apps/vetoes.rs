//! `bypass_if`, `bypass_if_body` and `store_if`, and closures that panic.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, Response};
use futures_util::{StreamExt, stream};
use tower::buffer::Buffer;
use tower::{Layer, ServiceExt, service_fn};
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::apps::{STORED, hourly, settle};
use crate::support::*;

const BYPASSED: &str = "fwd=bypass; detail=bypass-if";
const REFUSED: &str = "fwd=miss; detail=store-if";

#[tokio::test]
async fn a_bypassed_request_neither_reads_nor_replaces_the_entry() {
    let origin = Origin::new();
    let policy = hourly().bypass_if(|request| request.headers.contains_key("x-preview"));
    let app = app(origin.route(), policy.bypass_if(|request| request.uri.query() == Some("draft")));
    // Enough of them for a hot copy.
    for _ in 0..100 {
        get(&app, "/1").await;
    }
    origin.write();
    for seen in [get_with(&app, "/1", &[("x-preview", "1")]).await, get(&app, "/1?draft").await] {
        assert_eq!((seen.text(), seen.outcome()), ("v2", BYPASSED));
    }
    assert_eq!(get(&app, "/1").await.text(), "v1");
}

#[tokio::test]
async fn a_bypassed_body_reaches_the_handler_each_time() {
    let policy = hourly().key_body().bypass_if_body(|body| body.starts_with(b"mutation"));
    let app = app(axum::routing::post(async |body: String| body), policy);
    let post = |body: &'static str| send(&app, Request::post("/1").body(Body::from(body)).unwrap());
    for query_outcome in [STORED, "hit; detail=memory"] {
        let seen = post("mutation { buy }").await;
        assert_eq!((seen.text(), seen.outcome()), ("mutation { buy }", BYPASSED));
        assert_eq!(post("{ price }").await.outcome(), query_outcome);
    }
}

fn refusing_v1() -> CachePolicy {
    hourly().store_if(|head, body| head.status == 200 && body != b"v1").cache_control("max-age=60")
}

#[tokio::test(start_paused = true)]
async fn a_refused_response_goes_to_its_own_client_alone() {
    let origin = Origin::gated();
    let app = app(origin.route(), refusing_v1());
    let burst = start_many(&app, "/1", 3);
    settle().await;
    origin.write();
    origin.open();
    let seen = finish(burst).await;
    assert_eq!(
        (seen[0].text(), seen[0].outcome(), seen[0].header("cache-control")),
        ("v1", REFUSED, "")
    );
    assert!(seen[1..].iter().all(|seen| seen.text() == "v2"));
    let hit = get(&app, "/1").await;
    assert_eq!((hit.text(), hit.is_hit(), hit.header("cache-control")), ("v2", true, "max-age=60"));
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_judged_whole() {
    let origin = Origin::new();
    let route = origin.respond(|call| {
        Body::from_stream(stream::iter(call.text.into_bytes()).then(async |byte| {
            tokio::time::sleep(Duration::from_millis(10)).await;
            Ok::<_, Infallible>(vec![byte])
        }))
    });
    let app = app(route, refusing_v1());
    for (text, is_hit) in [("v1", false), ("v2", false), ("v2", true)] {
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.is_hit()), (text, is_hit));
        assert_eq!(seen.header("cache-control").is_empty(), !is_hit);
        origin.write();
    }
}

/// Behind `Buffer`, one task calls the service for every request, as a connection's task does.
#[tokio::test(start_paused = true)]
async fn a_closure_that_panics_fails_its_own_request_only() {
    fn check(headers: &axum::http::HeaderMap) -> bool {
        assert!(!headers.contains_key("x-panic"), "a mistake in a closure");
        false
    }
    let policies = [
        hourly().bypass_if(|request| check(&request.headers)),
        hourly().key_with(|request| Some(check(&request.headers))),
        hourly().per_user_by(|request| Some(check(&request.headers))),
        hourly().bypass_if_body(|body| body == b"panic" && panic!("a mistake in a closure")),
        hourly().store_if(|head, _| !check(&head.headers)),
    ];
    for (index, policy) in policies.into_iter().enumerate() {
        let echo = service_fn(async |request: Request<Body>| {
            tokio::time::sleep(Duration::from_millis(10)).await;
            let mut response = Response::new(Body::from("page"));
            *response.headers_mut() = request.into_parts().0.headers;
            Ok::<_, Infallible>(response)
        });
        let layer =
            CacheLayer::new(Cache::memory()).default_policy(policy.key_body().max_wait(HOUR));
        let service = Buffer::new(layer.layer(echo), 8);
        let ask = |header: &str, body: &'static str| {
            let request = Request::post("/").header(header, "1").body(Body::from(body)).unwrap();
            tokio::spawn(service.clone().oneshot(request))
        };
        // The others wait for the first, where that gets as far as its handler.
        let body = if index == 3 { "panic" } else { "ask" };
        let (mistaken, others) = (ask("x-panic", body), [ask("x-ok", "ask"), ask("x-ok", "ask")]);
        assert!(mistaken.await.is_err_and(|error| error.is_panic()), "policy {index}");
        for response in tokio::time::timeout(PATIENCE, finish(others)).await.unwrap() {
            assert_eq!(Seen::read(response.unwrap().map(Body::new)).await.text(), "page");
        }
    }
}
