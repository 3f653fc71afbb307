//! What a hit in this process allocates.

use axum::Router;
use axum::routing::get as get_route;
use http_body_util::BodyExt;
use tower::Service;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::meter;
use crate::support::*;

/// The allocations of one request, and the address of its body.
async fn allocations(app: &mut Router) -> (usize, *const u8) {
    let (request, before) = (request("GET", "/7", &[("host", "shop.test")]), meter::allocations());
    let Ok(response) = app.call(request).await;
    let body = response.into_body().frame().await.unwrap().unwrap().into_data().unwrap();
    (meter::allocations() - before, body.as_ptr())
}

#[tokio::test]
async fn a_local_hit_allocates_only_its_headers_and_never_copies_the_body() {
    let redis = Redis::start();
    let handler = || get_route(async || &[7_u8; 65_536]);
    // For a layer that answers at once, axum allocates two vectors for the headers and a
    // `Content-Length`. A hit needs only the vectors.
    let answering = tower::layer::layer_fn(|inner| Answering { _inner: inner });
    let mut floor = Router::new()
        .route("/{id}", handler().route_layer(answering))
        .layer(CacheLayer::new(Cache::memory()))
        .with_state(());
    allocations(&mut floor).await;
    let (floor, _) = allocations(&mut floor).await;

    for (url, outcome) in
        [("memory:".to_owned(), "hit; detail=memory"), (redis.url(), "hit; detail=near")]
    {
        let cache =
            builder().near_lease(std::time::Duration::from_secs(60)).connect(url).await.unwrap();
        let mut app =
            app_on(&cache, handler(), CachePolicy::ttl(HOUR).tag("item:{id}")).with_state(());
        eventually("it is local", || async {
            get_with(&app, "/7", &[("host", "shop.test")]).await.outcome() == outcome
        })
        .await;
        let (first, second) = (allocations(&mut app).await, allocations(&mut app).await);
        assert_eq!(first, second);
        assert!(first.0 < floor, "{} against {floor}", first.0);
    }
}

#[derive(Clone)]
struct Answering {
    _inner: axum::routing::Route,
}

impl Service<axum::extract::Request> for Answering {
    type Response = axum::response::Response;
    type Error = std::convert::Infallible;
    type Future = std::future::Ready<Result<Self::Response, Self::Error>>;

    fn poll_ready(
        &mut self,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Result<(), Self::Error>> {
        std::task::Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: axum::extract::Request) -> Self::Future {
        std::future::ready(Ok(axum::response::Response::new("a body".into())))
    }
}
