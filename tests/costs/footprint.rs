//! The threads that a cache starts, and the copies of a body that a fill holds.

use std::convert::Infallible;

use crate::meter;
use crate::support::*;
use axum::body::Body;
use axum::routing::get as get_route;
use bytes::Bytes;
use http_body_util::BodyExt;
use tower_output_cache::{Cache, CachePolicy};

/// The most memory that a fill takes at once, in bodies, beside the handler's own.
async fn copies(cache: &Cache, frames: usize) -> f64 {
    const SIZE: usize = 1000 << 10;
    let frame = Bytes::from(vec![7; SIZE / frames]);
    let page = async move || {
        let frames = std::iter::repeat_n(frame, frames).map(Ok::<_, Infallible>);
        Body::from_stream(futures_util::stream::iter(frames))
    };
    let (app, path) =
        (app_on(cache, get_route(page), CachePolicy::ttl(HOUR)), format!("/{frames}"));
    let before = meter::held();
    meter::reset_peak();
    let mut body = open(&app, request("GET", &path, &[])).await.into_body();
    while body.frame().await.is_some() {}
    let peak = meter::peak() - before;
    assert!(get(&app, &path).await.is_hit());
    peak as f64 / SIZE as f64
}

#[tokio::test]
async fn a_fill_holds_few_copies_and_only_a_shared_store_has_a_thread() {
    meter::alone(fill_each_store()).await;
}

async fn fill_each_store() {
    let (redis, memcached, idle) = (Redis::start(), [Memcached::start()], meter::threads());
    // One copy is the entry. The others are in the client library, while it sends the entry.
    for (url, threads_of_its_own, most_copies) in [
        ("memory:".to_owned(), 0, 1.0),
        (redis.url(), 1, 4.0),
        (Memcached::url(&memcached), 1, 4.0),
    ] {
        let cache =
            builder().near_capacity(0).compress_above(usize::MAX).connect(&url).await.unwrap();
        let (whole, in_frames) = (copies(&cache, 1).await, copies(&cache, 4).await);
        println!("{url} {whole} {in_frames}");
        assert!(
            whole < most_copies + 0.3 && in_frames < most_copies.max(2.0) + 0.3,
            "{url}: {whole}, {in_frames}"
        );
        assert_eq!(meter::threads() - idle, threads_of_its_own, "{url}");
        drop(cache);
        eventually("its thread ends", || async { meter::threads() == idle }).await;
    }
}
