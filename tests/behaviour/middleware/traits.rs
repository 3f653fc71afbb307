//! What users may rely on of the public types, beyond their methods.

use axum::Router;
use axum::body::Body;
use axum::routing::Route;
use tower_output_cache::*;

use crate::support::*;

fn shared<T: Send + Sync + Unpin + Clone + std::fmt::Debug + 'static>() {}

#[tokio::test]
async fn handles_and_futures_may_move_between_threads() {
    shared::<(Cache, CacheBuilder, CacheLayer, CachePolicy, Invalidates, Admin, GuardedAdmin)>();
    shared::<(CacheService<Route>, PolicyService<Route>, InvalidatesService<Route>)>();
    shared::<(CacheTags, CacheTtl, NoStore, Error, MissingCacheLayer, Stats, WarmReport)>();
    let work = tokio::spawn(async {
        let cache = Cache::connect("memory:").await?;
        cache.invalidate_tags(["a"]).await?;
        cache.invalidate_namespace("a").await.and(cache.invalidate_path("/").await)?;
        cache.value("a").set(&1).await?;
        cache.value("b").get_or_insert_with(async || 2).await;
        Warmer::new(Router::new()).run().await;
        cache.shutdown().await?;
        Ok::<_, Error>(cache.get_values(["a", "b"]).await)
    });
    assert_eq!(work.await.unwrap().unwrap(), [Some(1), Some(2)]);
}

#[tokio::test]
async fn a_layer_can_add_to_a_handlers_tags() {
    let add = axum::middleware::map_response(async |mut response: http::Response<Body>| {
        response.extensions_mut().get_or_insert_default::<CacheTags>().extend(["layer"]);
        response
    });
    let route = Origin::new().respond(|call| (CacheTags::new(["handler"]), call.text));
    let cache = Cache::memory();
    let app = app_on(&cache, route.route_layer(add), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    for tag in ["handler", "layer"] {
        assert!(get(&app, "/1").await.is_hit());
        cache.invalidate_tag(tag).await.unwrap();
        assert!(!get(&app, "/1").await.is_hit(), "{tag}");
    }
}
