//! What a cache still owes when it is shut down or dropped.

use std::sync::Arc;

use axum::Router;
use axum::routing::get as get_route;
use tower_output_cache::{Admin, Cache, CacheLayer, CachePolicy, Invalidates};

use crate::rig::*;
use crate::support::*;

fn connections(redis: &Redis) -> usize {
    redis.run::<String>(&["CLIENT", "LIST"]).lines().count() - 1
}

#[tokio::test]
async fn shutdown_waits_for_a_write_that_is_still_running_with_or_without_its_client() {
    for hangs_up in [false, true] {
        let (redis, pages, database) = (Redis::start(), Origin::new(), Origin::gated());
        let (cache, app) = instance(builder(), &redis.url(), &pages).await;
        let written = pages.clone();
        let write =
            database.respond(move |_| written.write()).route_layer(Invalidates::tag("item:1"));
        let writes = Router::new().route("/", write).layer(CacheLayer::new(cache.clone()));
        let client = tokio::spawn(async move { send(&writes, request("PUT", "/", &[])).await });
        database.called(1).await;
        if hangs_up {
            client.abort();
            eventually("it invalidates early", || async { cache.stats().invalidations == 1 }).await;
        }
        assert_eq!(get(&app, "/1").await.text(), "v1");
        assert!(cache.shutdown().await.unwrap_err().to_string().contains("still running"));

        database.open();
        eventually("it is settled", || async { cache.shutdown().await.is_ok() }).await;
        let (_other, elsewhere) = instance(builder(), &redis.url(), &pages).await;
        assert_eq!(get(&elsewhere, "/1").await.text(), "v2");
    }
}

#[tokio::test]
async fn shutdown_is_not_ok_while_an_invalidation_is_unanswered() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let cache = builder().near_capacity(0).connect(link.url()).await.unwrap();
    link.hold("toc:s:");
    let writer = cache.clone();
    let invalidation = tokio::spawn(async move { writer.invalidate_tag("tag").await });
    eventually("it is on its way", || async { link.is_holding() }).await;
    cache.shutdown().await.unwrap_err();
    link.release();
    invalidation.await.unwrap().unwrap();
    cache.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_dropped_cache_replays_its_backlog_and_then_lets_go_of_redis() {
    let mut redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    redis.server.kill();
    cache.invalidate_tag("tag").await.unwrap_err();
    drop(cache);
    redis.server.start();
    eventually("it is replayed", || async { redis.run::<u64>(&["XLEN", "toc:log"]) == 1 }).await;
    eventually("it disconnects", || async { connections(&redis) == 0 }).await;
}

#[tokio::test]
async fn a_cache_that_its_own_policies_refer_to_is_freed_with_its_router() {
    let redis = Redis::start();
    let cache = builder().keep_after_restart(true).connect(redis.url()).await.unwrap();
    let [key, user] = [(); 2].map(|()| Arc::new((cache.clone(), "name")));
    let app = Router::new()
        .route(
            "/a",
            get_route(async || {})
                .route_layer(CachePolicy::ttl(HOUR).key_with(move |_| Some(key.1))),
        )
        .route(
            "/b",
            get_route(async || {})
                .route_layer(CachePolicy::ttl(HOUR).per_user_by(move |_| Some(user.1))),
        )
        .nest("/cache", Admin::new(cache.clone()).guarded_by_app().router())
        .layer(CacheLayer::new(cache));
    until(&app, "/a", NEAR).await;
    until(&app, "/b", NEAR).await;
    drop(app);
    eventually("it disconnects", || async { connections(&redis) == 0 }).await;
}

#[tokio::test]
async fn a_memory_cache_owes_nothing() {
    let (cache, database) = (Cache::memory(), Origin::gated());
    let writes = Router::new()
        .route("/", database.route().route_layer(Invalidates::tag("tag")))
        .layer(CacheLayer::new(cache.clone()));
    tokio::spawn(async move { send(&writes, request("PUT", "/", &[])).await });
    database.called(1).await;
    cache.shutdown().await.unwrap();
}
