use axum::Router;
use axum::body::Body;
use axum::extract::DefaultBodyLimit;
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use tokio::time::advance;
use tower::{Layer, ServiceExt};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, RequestBody};

use crate::http::site::*;
use crate::support::*;

const JSON: Fields<'_> = &[("content-type", "application/json")];

fn echo(policy: CachePolicy) -> Router {
    let echo = async |body: Bytes| body;
    app(axum::routing::get(echo).post(echo).put(echo), policy)
}

fn by_body() -> CachePolicy {
    CachePolicy::ttl(MINUTE).key_body()
}

async fn post(app: &Router, fields: Fields<'_>, body: impl Into<Body>) -> Seen {
    send(app, request("POST", "/1", fields).map(|_| body.into())).await
}

/// A body of unknown length.
fn chunked(bytes: &[u8]) -> Body {
    let chunks: Vec<_> = bytes.chunks(1000).map(|chunk| Ok::<_, &str>(chunk.to_vec())).collect();
    Body::from_stream(futures_util::stream::iter(chunks))
}

#[tokio::test]
async fn a_post_is_keyed_by_method_content_type_and_body() {
    let app = echo(by_body());
    for hit in [false, true] {
        for (fields, body) in [(JSON, "{}"), (JSON, "{ }"), (&[], "{}"), (&[], "")] {
            let seen = post(&app, fields, body).await;
            assert_eq!((seen.text(), seen.is_hit()), (body, hit));
        }
        assert_eq!(get(&app, "/1").await.is_hit(), hit);
    }
    assert!(post(&app, JSON, chunked(b"{}")).await.is_hit());
    assert_eq!(send(&app, request("PUT", "/1", &[])).await.outcome(), "fwd=method; detail=method");
    let user = [("authorization", "Bearer ann")];
    assert_eq!(post(&app, &user, "").await.outcome(), "fwd=bypass; detail=credentials");
    let conditions = [("if-none-match", "*"), ("range", "bytes=0-0")];
    assert_seen(&post(&app, &conditions, "{}").await, 200, "{}");
}

#[tokio::test]
async fn json_bodies_share_an_entry_only_if_spacing_and_key_order_are_all_that_differs() {
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    for (first, second, shared) in [
        (
            r#"{"a":1,"b":{"c":[1,2],"d":0}}"#,
            "{ \"b\": {\"d\":0, \"c\":[1, 2]},\r\n\"a\":1 }\n",
            true,
        ),
        (" 1", "1 ", true),
        ("[1,2]", "[2,1]", false),
        (r#"["a b"]"#, r#"["ab"]"#, false),
        (r#"["1"]"#, "[1]", false),
        ("[1]", "[1.0]", false),
        ("[9007199254740993]", "[9007199254740992]", false),
        ("[0.10000000000000000001]", "[0.1]", false),
        (r#"{"a":1,"a":2}"#, r#"{"a":2,"a":1}"#, false),
        (r#"{"a":1,"a":2}"#, r#"{"a":2}"#, false),
        ("[1]", "[1,]", false),
        ("{} x", "{} y", false),
        ("{broken", "{broken", true),
        (&deep, &deep, true),
    ] {
        let app = echo(CachePolicy::ttl(HOUR).key_json_body());
        post(&app, JSON, first.to_owned()).await;
        assert_eq!(post(&app, JSON, second.to_owned()).await.is_hit(), shared, "{second:.40}");
    }
}

#[tokio::test]
async fn only_a_json_content_type_is_read_as_json() {
    for (content_type, shared) in [
        ("Application/JSON; charset=utf-8", true),
        ("application/graphql+json", true),
        ("text/plain", false),
    ] {
        let app = echo(CachePolicy::ttl(HOUR).key_json_body());
        let fields = [("content-type", content_type)];
        assert_seen(&post(&app, &fields, "[ 1 ]").await, 200, "[ 1 ]");
        assert_eq!(post(&app, &fields, "[1]").await.is_hit(), shared, "{content_type}");
    }
}

#[tokio::test]
async fn a_body_over_one_mebibyte_reaches_the_handler_intact_and_uncached() {
    for (length, cached) in [(1 << 20, true), ((1 << 20) + 1, false), (3 << 19, false)] {
        let bytes: Vec<u8> = (0..length).map(|at: u32| (at % 251) as u8).collect();
        let app = echo(by_body());
        assert!(post(&app, &[], chunked(&bytes)).await.body == bytes);
        let again = post(&app, &[], bytes.clone()).await;
        assert!(again.body == bytes && again.is_hit() == cached, "{length}: {}", again.outcome());
    }
}

#[tokio::test]
async fn a_body_limit_on_either_side_still_gives_413() {
    let bytes = vec![b'x'; 5000];
    for policy in [by_body(), by_body().max_request_body_size(1500)] {
        let inside = echo(policy.clone()).layer(DefaultBodyLimit::max(3000));
        assert_eq!(post(&inside, &[], chunked(&bytes)).await.status, 413);
        let limited = Body::new(Limited::new(chunked(&bytes), 3000));
        assert_eq!(post(&echo(policy), &[], limited).await.status, 413);
    }
    assert_eq!(post(&echo(by_body()), &[], vec![0; 3 << 20]).await.status, 413);
}

#[tokio::test(start_paused = true)]
async fn a_broken_body_is_broken_for_the_handler_and_a_slow_one_is_whole() {
    let app = echo(by_body());
    post(&app, &[], "a").await;
    assert_eq!(post(&app, &[], trickle(vec![Ok("a"), Err("reset")])).await.status, 400);
    let slow = post(&app, &[], trickle(vec![Ok("a"); 20_000])).await;
    assert_eq!((slow.body.len(), slow.outcome()), (20_000, "fwd=bypass; detail=request-body"));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_of_a_post_has_the_body() {
    let app = echo(by_body().stale_while_revalidate(HOUR));
    post(&app, &[], "query").await;
    advance(MINUTE).await;
    post(&app, &[], "query").await;
    settle().await;
    let seen = post(&app, &[], "query").await;
    assert_eq!((seen.text(), seen.outcome()), ("query", "hit; detail=memory"));
}

#[tokio::test]
async fn a_get_with_a_body_is_not_cached() {
    for field in [("content-length", "3"), ("transfer-encoding", "chunked")] {
        let app = echo(by_body());
        let seen = send(&app, request("GET", "/1", &[field]).map(|_| "ann".into())).await;
        assert_eq!((seen.text(), seen.outcome()), ("ann", "fwd=bypass; detail=request-body"));
        assert_seen(&get(&app, "/1").await, 200, "");
        assert!(get_with(&app, "/1", &[("content-length", "0")]).await.is_hit());
    }
}

#[tokio::test]
async fn without_axum_a_body_is_keyed_once_it_is_a_request_body() {
    let cached = CacheLayer::new(Cache::memory()).default_policy(by_body());
    let service = cached.layer(tower::service_fn(async |request: http::Request<RequestBody>| {
        let body = request.into_body().collect().await?.to_bytes();
        Ok::<_, tower::BoxError>(http::Response::new(Full::new(body)))
    }));
    for (text, hit) in [("a", false), ("b", false), ("a", true)] {
        let request = request("POST", "/", &[]).map(|_| RequestBody::new(text.to_owned()));
        let seen = Seen::read(service.clone().oneshot(request).await.unwrap().map(Body::new)).await;
        assert_eq!((seen.text(), seen.is_hit()), (text, hit));
    }
}
