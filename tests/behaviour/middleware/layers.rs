use std::convert::Infallible;
use std::task::{Context, Waker};

use axum::Router;
use axum::routing::{get as get_route, post};
use bytes::Bytes;
use http::{Request, Response, StatusCode, Version};
use http_body_util::{BodyExt, Empty, Full};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, ErrorKind, Reason};

use crate::support::*;

#[tokio::test]
async fn the_layer_alone_caches_nothing_and_adds_nothing() {
    let origin = Origin::new();
    let app = Router::new().route("/", origin.route()).layer(CacheLayer::new(Cache::memory()));
    get(&app, "/").await;
    assert_eq!((get(&app, "/").await.outcome(), origin.calls()), ("", 2));
}

#[tokio::test]
async fn nested_and_merged_routers_are_keyed_by_their_full_path() {
    let origin = Origin::new();
    let cache = Cache::memory();
    let shop = Router::new()
        .route("/items/{id}", origin.route())
        .route_layer(CachePolicy::ttl(HOUR).tag("{shop}:{id}"));
    let other = Router::new().route("/items/{id}", origin.route()).layer(CachePolicy::ttl(HOUR));
    let app = Router::new()
        .nest("/shops/{shop}", shop)
        .merge(other)
        .layer(CacheLayer::new(cache.clone()));
    let hits = async || {
        let mut hits = Vec::new();
        for uri in ["/shops/a/items/1", "/shops/b/items/1", "/items/1"] {
            hits.push(get(&app, uri).await.is_hit());
        }
        hits
    };
    assert_eq!(hits().await, [false, false, false]);
    cache.invalidate_tag("a:1").await.unwrap();
    assert_eq!(hits().await, [false, true, true]);
    cache.invalidate_path("/shops/b/items/1").await.unwrap();
    assert_eq!(hits().await, [true, false, true]);
}

#[tokio::test]
async fn a_handler_extracts_the_cache() {
    let routes = Router::new()
        .route("/", Origin::new().route().route_layer(CachePolicy::ttl(HOUR)))
        .route("/clear", post(|cache: Cache| async move { cache.clear().await.unwrap() }));
    let app = routes.clone().layer(CacheLayer::new(Cache::memory()));
    get(&app, "/").await;
    send(&app, request("POST", "/clear", &[])).await;
    assert!(!get(&app, "/").await.is_hit());

    let rejected = send(&routes, request("POST", "/clear", &[])).await;
    assert_eq!(rejected.status, StatusCode::INTERNAL_SERVER_ERROR);
    assert!(rejected.text().contains("CacheLayer::new(cache)"));
}

#[tokio::test]
async fn http1_and_http2_share_an_entry() {
    let origin = Origin::new();
    let address = listen(app(origin.route(), CachePolicy::ttl(HOUR))).await;
    for version in [Version::HTTP_2, Version::HTTP_11, Version::HTTP_2] {
        let client = Client::builder(TokioExecutor::new())
            .http2_only(version == Version::HTTP_2)
            .build_http::<Empty<Bytes>>();
        let response = client.get(format!("http://{address}/1").parse().unwrap()).await.unwrap();
        assert_eq!(response.version(), version);
        assert_eq!(response.collect().await.unwrap().to_bytes(), "v1");
    }
    assert_eq!(origin.calls(), 1);
}

#[tokio::test]
async fn a_plain_service_keeps_its_error_and_needs_no_axum_types() {
    let origin = Origin::new();
    let inner = service_fn(move |request: Request<()>| {
        let origin = origin.clone();
        async move {
            let number = origin.call().await.number;
            if request.uri() == "/fail" {
                Err(number)
            } else {
                Ok(Response::new(number.to_string()))
            }
        }
    });
    let service =
        CacheLayer::new(Cache::memory()).default_policy(CachePolicy::ttl(HOUR)).layer(inner);
    let call = |uri| service.clone().oneshot(Request::get(uri).body(()).unwrap());
    for _ in 0..2 {
        assert_eq!(call("/").await.unwrap().collect().await.unwrap().to_bytes(), "1");
    }
    assert_eq!(call("/fail").await.unwrap_err(), 2);
    assert_eq!(call("/fail").await.unwrap_err(), 3);
}

#[tokio::test]
async fn readiness_is_the_inner_services_and_a_hit_gives_its_permit_back() {
    let inner = service_fn(|_: Request<()>| async {
        Ok::<_, Infallible>(Response::new(Full::new(Bytes::from("ok"))))
    });
    let layer = CacheLayer::new(Cache::memory()).default_policy(CachePolicy::ttl(HOUR));
    let mut first = layer.layer(ConcurrencyLimit::new(inner, 1));
    let cx = &mut Context::from_waker(Waker::noop());
    for expected in ["fwd=miss; stored", "hit; detail=memory"] {
        first.ready().await.unwrap();
        assert!(first.clone().poll_ready(cx).is_pending());
        let response = first.call(Request::new(())).await.unwrap();
        assert!(response.headers()["cache-status"].to_str().unwrap().ends_with(expected));
        assert!(first.clone().poll_ready(cx).is_ready());
    }
}

#[tokio::test]
async fn cache_status_is_appended_and_can_be_turned_off() {
    let route = || get_route(|| async { [("cache-status", "upstream; hit")] });
    let seen = get(&app(route(), CachePolicy::ttl(HOUR)), "/1").await;
    let lines: Vec<_> = seen.headers.get_all("cache-status").iter().collect();
    assert_eq!(lines, ["upstream; hit", "tower-output-cache; fwd=miss; stored"]);

    let quiet = Cache::builder().cache_status(false).connect("memory:").await.unwrap();
    let app = app_on(&quiet, Origin::new().route(), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    let hit = get(&app, "/1").await;
    assert_eq!((hit.outcome(), hit.header("age").is_empty()), ("", false));
}

#[tokio::test]
async fn requests_are_counted_by_outcome_and_reason() {
    let cache = Cache::memory();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    for headers in [&[][..], &[], &[], &[("cookie", "a=1")]] {
        get_with(&app, "/1", headers).await;
    }
    let stats = cache.stats();
    assert_eq!((stats.total.misses, stats.total.hits, stats.total.bypasses), (1, 2, 1));
    assert_eq!(stats.total.reasons, [(Reason::Credentials, 1)].into());
}

#[tokio::test]
async fn a_path_to_invalidate_may_be_a_url_but_not_a_bare_word() {
    let cache = Cache::memory();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    for path in ["/1?page=2", "https://shop.test/1#top"] {
        get(&app, "/1").await;
        cache.invalidate_path(path).await.unwrap();
        assert!(!get(&app, "/1").await.is_hit(), "{path}");
    }
    assert_eq!(cache.invalidate_path("1").await.unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn the_memory_store_stays_within_its_capacity() {
    let cache = Cache::builder().memory_capacity(1 << 20).connect("memory:").await.unwrap();
    let app = app_on(
        &cache,
        get_route(|| async { vec![0_u8; 10_000] }),
        CachePolicy::ttl(HOUR).tag("{id}"),
    );
    for id in 0..1000 {
        get(&app, &format!("/{id}")).await;
    }
    assert!((1 << 19..=1 << 20).contains(&cache.stats().local_bytes));

    let large = app_on(&cache, get_route(|| async { vec![0_u8; 2 << 20] }), CachePolicy::ttl(HOUR));
    assert_eq!(get(&large, "/1").await.outcome(), "fwd=miss; detail=too-large");
}
