//! The keys and the parts of records that came after the first release, as this crate writes them.
//! If one changes, instances of two releases no longer share that kind of entry.

use std::collections::BTreeSet;

use axum::body::Body;
use axum::extract::Request;
use axum::middleware::map_request;
use axum::{Extension, Router};
use http::HeaderMap;
use http_body_util::{BodyExt, Full};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, SerdeKey};

use crate::rig::committed;
use crate::support::*;

fn hourly() -> CachePolicy {
    CachePolicy::ttl(HOUR)
}

/// The one record in the store, in which the bytes of `extra` are followed by the flags.
async fn only_record(redis: &Redis) -> Vec<u8> {
    committed(redis).await;
    let [key] = &redis.run::<Vec<String>>(&["KEYS", "toc:e:*"])[..] else { panic!("one record") };
    redis.run(&["GETDEL", key])
}

#[tokio::test]
async fn the_same_requests_and_values_write_the_same_keys() {
    #[derive(serde::Serialize)]
    struct Search {
        text: &'static str,
        pages: Vec<Option<u32>>,
    }
    let (redis, origin) = (Redis::start(), Origin::new());
    let cache = builder().credential_cookies(["session"]).connect(redis.url()).await.unwrap();
    let rewrite = async |mut request: Request| {
        *request.uri_mut() = "/other?b=1&a=2".parse().unwrap();
        request
    };
    let options = hourly().store_if(|_, _| true).replay_csp_nonces().ignore_extensions();
    let options = options.grpc_status_ttl(5, HOUR).keep_extension::<u32>();
    let app = Router::new()
        .route("/rewritten", origin.route().route_layer((map_request(rewrite), hourly())))
        .route("/nested", origin.route().route_layer((hourly().tag("outer"), hourly())))
        .route("/Users/007/", origin.route().route_layer(hourly().per_user().share_anonymous()))
        .route("/options", origin.route().route_layer(options))
        .layer(CacheLayer::new(cache.clone()));
    for path in ["/rewritten", "/nested", "/Users/007/", "/options"] {
        get(&app, path).await;
    }
    get_with(&app, "/Users/007/", &[("cookie", "_ga=1; session=ann")]).await;
    let key = (Some(true), None::<u8>, 'x', uuid::Uuid::from_u128(7));
    cache.value(key).set(&1_u32).await.unwrap();
    cache.value(SerdeKey(Search { text: "tea", pages: vec![Some(1)] })).set(&1_u32).await.unwrap();

    committed(&redis).await;
    let written: BTreeSet<String> = redis.run(&["KEYS", "toc:[es]:*"]);
    let written: Vec<String> = written.into_iter().collect();
    assert_eq!(written.join("\n"), include_str!("golden/v1-later-keys.txt").trim_end());
}

#[tokio::test]
async fn trailers_and_extensions_are_parts_of_extra() {
    let redis = Redis::start();
    let cache: Cache = builder().connect(redis.url()).await.unwrap();
    let has = |record: Vec<u8>, part: &[u8]| record.windows(part.len()).any(|bytes| bytes == part);

    let grpc = Origin::new().respond(|_| {
        let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
        let body = Full::new(&b"\0\0\0\0\0"[..]).with_trailers(async { Some(Ok(trailers)) });
        let body = body.map_frame(|frame| frame.map_data(bytes::Bytes::from_static));
        ([("content-type", "application/grpc")], Body::new(body))
    });
    send(&app_on(&cache, grpc, hourly().key_body()), request("POST", "/1", &[])).await;
    assert!(has(only_record(&redis).await, b"\x11\x01\x0f\x01\x0bgrpc-status\x010\x02"));

    let view = Origin::new().respond(|_| Extension(7_u32));
    get(&app_on(&cache, view, hourly().keep_extension::<u32>()), "/1").await;
    // Its position and its MessagePack, and then the 8 bytes of its shape.
    assert!(has(only_record(&redis).await, b"\x0c\x02\x0a\x00\x07"));
}
