use std::time::Duration;

use axum::Router;
use axum::middleware::map_response;
use axum::response::Response;
use tower::Layer;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::support::*;

fn under_default(cache: &Cache, routes: Router, default: CachePolicy) -> Router {
    routes.layer(CacheLayer::new(cache.clone()).default_policy(default))
}

#[tokio::test]
async fn the_default_covers_only_routes_without_a_policy() {
    let origin = Origin::new();
    let routes = Router::new()
        .route("/plain", origin.route())
        .route("/live", origin.route().route_layer(CachePolicy::never()));
    let app = under_default(&Cache::memory(), routes, CachePolicy::ttl(HOUR));
    get(&app, "/plain").await;
    assert!(get(&app, "/plain").await.is_hit());
    for _ in 0..3 {
        let seen = get(&app, "/live").await;
        assert_eq!(seen.headers.get_all("cache-status").iter().count(), 1);
        assert_eq!(seen.outcome(), "fwd=bypass; detail=never");
    }
    assert_eq!(origin.calls(), 4);
}

#[tokio::test(start_paused = true)]
async fn the_innermost_policy_decides_how_a_route_is_cached() {
    let origin = Origin::new();
    let cache = Cache::memory();
    let inner = origin.route().route_layer(CachePolicy::ttl(Duration::from_secs(1)).public());
    let middle = Router::new().route("/", inner).layer(CachePolicy::ttl(HOUR).per_user());
    let app = under_default(&cache, middle, CachePolicy::ttl(HOUR).cache_control("max-age=9"));
    for user in ["ann", "bob"] {
        let seen = get_with(&app, "/", &[("authorization", user)]).await;
        assert_eq!(seen.header("cache-control"), "");
    }
    assert!(get(&app, "/").await.is_hit());
    tokio::time::advance(Duration::from_secs(2)).await;
    assert!(!get(&app, "/").await.is_hit());
    let stats = cache.stats();
    assert_eq!((stats.total.misses, stats.total.hits, stats.total.bypasses), (2, 2, 0));
}

#[tokio::test]
async fn equal_policies_do_not_wait_on_each_other() {
    let origin = Origin::gated();
    let policy = CachePolicy::ttl(HOUR).max_wait(HOUR);
    let cache = Cache::memory();
    let app = under_default(
        &cache,
        Router::new().route("/", origin.route().route_layer(policy.clone())),
        policy,
    );
    let requests = start_many(&app, "/", 20);
    origin.called(1).await;
    origin.open();
    finish(requests).await;
    assert_eq!(origin.calls(), 1);
}

#[tokio::test]
async fn an_outer_policy_frees_its_waiters_before_the_inner_handler_ends() {
    let origin = Origin::gated();
    let routes = Router::new().route("/", origin.route().route_layer(CachePolicy::never()));
    // Around the whole router, where it can't learn routes.
    let outer = CacheLayer::new(Cache::memory())
        .default_policy(CachePolicy::ttl(HOUR).max_wait(HOUR))
        .layer(routes);
    let requests = start_many(&Router::new().fallback_service(outer), "/", 10);
    origin.called(10).await;
    origin.open();
    assert!(finish(requests).await.iter().all(|seen| seen.outcome() == "fwd=bypass; detail=never"));
}

#[tokio::test]
async fn a_layer_that_drops_extensions_does_not_hide_the_inner_policy() {
    let origin = Origin::new();
    let forgetful = map_response(async |mut response: Response| {
        response.extensions_mut().clear();
        response
    });
    let routes =
        Router::new().route("/", origin.route().route_layer(CachePolicy::never())).layer(forgetful);
    let app = under_default(&Cache::memory(), routes, CachePolicy::ttl(HOUR));
    get(&app, "/").await;
    get(&app, "/").await;
    assert_eq!(origin.calls(), 2);
}

#[tokio::test]
async fn an_inner_policy_gets_the_request_as_the_client_sent_it() {
    let origin = Origin::new();
    let route = origin
        .respond(|call| format!("{:?} {:?}", call.headers["range"], call.headers["if-none-match"]));
    let routes = Router::new().route("/", route.route_layer(CachePolicy::never()));
    let app = under_default(&Cache::memory(), routes, CachePolicy::ttl(HOUR));
    let seen = get_with(&app, "/", &[("range", "bytes=0-1"), ("if-none-match", "a")]).await;
    assert_eq!((seen.text(), origin.calls()), ("\"bytes=0-1\" \"a\"", 1));
}

#[tokio::test]
async fn a_changed_policy_does_not_read_the_old_ones_entries() {
    let (origin, cache) = (Origin::new(), Cache::memory());
    get(&app_on(&cache, origin.route(), CachePolicy::ttl(HOUR)), "/1").await;
    assert!(
        get(&app_on(&cache, origin.route(), CachePolicy::ttl(HOUR).max_wait(HOUR)), "/1")
            .await
            .is_hit()
    );
    assert!(
        !get(&app_on(&cache, origin.route(), CachePolicy::ttl(HOUR).tag("new")), "/1")
            .await
            .is_hit()
    );
}
