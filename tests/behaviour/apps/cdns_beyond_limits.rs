//! A response that is beyond one of this cache's limits is still offered to a CDN. So a purge has
//! to reach it there, and it must not be offered if an invalidation has overtaken it.

use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use http_body::Frame;
use http_body_util::StreamBody;
use serde::{Deserialize, Serialize};
use tower_output_cache::{Cache, CachePolicy, CacheTags, TagHeader};

use crate::apps::hourly;
use crate::support::*;

const PUBLIC: &str = "public, max-age=600";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Excess {
    Body,
    Headers,
    HeadersOfA304,
    Extension,
    Trailers,
    Tags,
}

#[derive(Clone, Deserialize, Serialize)]
struct View(String);

fn too_many_fields() -> HeaderMap {
    (0..1001).map(|line| (format!("x-{line}").parse().unwrap(), line.into())).collect()
}

fn response(excess: Excess, request: &HeaderMap) -> Response {
    match excess {
        Excess::Body => "x".repeat(101).into_response(),
        Excess::Headers => (too_many_fields(), "page").into_response(),
        Excess::HeadersOfA304 if request.contains_key("if-none-match") => {
            (StatusCode::NOT_MODIFIED, too_many_fields()).into_response()
        }
        Excess::HeadersOfA304 => {
            ([("cache-control", "no-cache"), ("etag", "\"1\"")], "page").into_response()
        }
        Excess::Extension => (Extension(View("x".repeat(2 << 20))), "page").into_response(),
        Excess::Trailers => {
            let mut trailers = too_many_fields();
            trailers.insert("grpc-status", 0.into());
            let frames = [Frame::data(Bytes::from_static(&[0; 5])), Frame::trailers(trailers)];
            let body = StreamBody::new(futures_util::stream::iter(frames.map(Ok::<_, Infallible>)));
            ([("content-type", "application/grpc")], Body::new(body)).into_response()
        }
        Excess::Tags => "page".into_response(),
    }
}

/// An app whose handler invalidates `overtaking` just before it gives the excessive response.
fn app_with(cache: &Cache, excess: Excess, overtaking: &'static str) -> Router {
    let handler = async move |cache: Cache, request: HeaderMap| {
        if excess != Excess::HeadersOfA304 || request.contains_key("if-none-match") {
            cache.invalidate_tag(overtaking).await.unwrap();
        }
        let more = (0..2000).filter(|_| excess == Excess::Tags).map(|tag| tag.to_string());
        (CacheTags::new(more.chain(["declared".to_owned()])), response(excess, &request))
    };
    let policy = match excess {
        Excess::HeadersOfA304 => CachePolicy::from_headers(),
        Excess::Trailers => hourly().key_body(),
        _ => hourly(),
    };
    let policy =
        policy.tag("tag").cache_control(PUBLIC).max_body_size(100).keep_extension::<View>();
    // With the handler's, these are too many. A list of them all would make the response private.
    let policy = match excess {
        Excess::Tags => (2000..4096).fold(policy, |policy, tag| policy.tag(tag.to_string())),
        _ => policy.send_tags(TagHeader::CacheTag),
    };
    app_on(cache, on(MethodFilter::GET.or(MethodFilter::POST), handler), policy)
}

async fn excessive_answer(cache: &Cache, excess: Excess, overtaking: &'static str) -> Seen {
    let app = app_with(cache, excess, overtaking);
    let url = format!("/{excess:?}?{overtaking}");
    if excess == Excess::HeadersOfA304 {
        assert_eq!(get(&app, &url).await.outcome(), crate::apps::STORED);
    }
    send(&app, request(if excess == Excess::Trailers { "POST" } else { "GET" }, &url, &[])).await
}

#[tokio::test]
async fn it_is_offered_with_its_tags_unless_it_was_overtaken() {
    use Excess::*;
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in ["memory:".to_owned(), redis.url(), Memcached::url(&memcached)] {
        let cache = builder().connect(&url).await.unwrap();
        for excess in [Body, Headers, HeadersOfA304, Extension, Trailers, Tags] {
            let (reason, tags) = match excess {
                Tags => ("fwd=miss; detail=too-many-tags", ""),
                _ => ("fwd=miss; detail=too-large", "tag,declared"),
            };
            let seen = excessive_answer(&cache, excess, "unrelated").await;
            assert_eq!(
                (seen.outcome(), seen.header("cache-control"), seen.header("cache-tag")),
                (reason, PUBLIC, tags),
                "{excess:?} on {url}"
            );
            for tag in ["tag", "declared"] {
                let seen = excessive_answer(&cache, excess, tag).await;
                assert_eq!(seen.header("cache-control"), "no-store", "{excess:?}, {tag} on {url}");
            }
        }
    }
}
