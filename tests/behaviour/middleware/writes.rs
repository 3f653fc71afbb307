use axum::Router;
use axum::routing::MethodRouter;
use http::StatusCode;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Invalidates};
use tracing::Level;

use crate::support::*;

/// Reads at `/items/{id}`, and a write at `/write/{id}`.
fn shop(cache: &Cache, reads: &Origin, write: MethodRouter, invalidates: Invalidates) -> Router {
    let policy = CachePolicy::ttl(HOUR).tag("item:{id}").namespace("shop:{id}");
    Router::new()
        .route("/items/{id}", reads.route().route_layer(policy))
        .route("/write/{id}", write.route_layer(invalidates))
        .layer(CacheLayer::new(cache.clone()))
}

#[tokio::test]
async fn a_write_invalidates_by_tag_namespace_or_path() {
    let combined =
        Invalidates::tag("none").and_namespace("none").and_path("/none").and_tag("item:{id}");
    for invalidates in [
        Invalidates::tag("item:{id}"),
        Invalidates::namespace("shop:{id}"),
        Invalidates::path("/items/{id}"),
        combined,
    ] {
        let app =
            shop(&Cache::memory(), &Origin::new(), Origin::new().route(), invalidates.clone());
        for id in ["1", "a%3Fb%2541%20%7Bid%7D"] {
            get(&app, &format!("/items/{id}")).await;
            get(&app, "/items/a").await;
            send(&app, request("PUT", &format!("/write/{id}"), &[])).await;
            assert!(!get(&app, &format!("/items/{id}")).await.is_hit(), "{invalidates:?} {id}");
            assert!(get(&app, "/items/a").await.is_hit(), "{invalidates:?} {id}");
        }
    }
}

#[tokio::test]
async fn reads_and_refused_writes_invalidate_nothing_but_failed_writes_do() {
    for (method, status, kept) in
        [("GET", 200, true), ("POST", 401, true), ("POST", 303, false), ("POST", 500, false)]
    {
        let write = Origin::new().respond(move |_| StatusCode::from_u16(status).unwrap());
        let app = shop(&Cache::memory(), &Origin::new(), write, Invalidates::tag("item:{id}"));
        get(&app, "/items/1").await;
        send(&app, request(method, "/write/1", &[])).await;
        assert_eq!(get(&app, "/items/1").await.is_hit(), kept, "{method} {status}");
    }
}

#[tokio::test]
async fn a_write_whose_client_hangs_up_runs_on_and_then_invalidates() {
    let (cache, reads, writes) = (Cache::memory(), Origin::new(), Origin::gated());
    let data = reads.clone();
    let app =
        shop(&cache, &reads, writes.respond(move |_| data.write()), Invalidates::tag("item:{id}"));
    let client = app.clone();
    let writing = tokio::spawn(async move { send(&client, request("PUT", "/write/1", &[])).await });
    writes.called(1).await;
    writing.abort();
    eventually("what is written so far is covered", || async { cache.stats().invalidations == 1 })
        .await;
    assert_eq!(get(&app, "/items/1").await.text(), "v1");
    writes.open();
    eventually("the write shows", || async { get(&app, "/items/1").await.text() == "v2" }).await;
}

#[tokio::test]
async fn a_write_that_panics_still_invalidates() {
    let write = Origin::new().respond(|call| assert_eq!(call.number, 0, "on purpose"));
    let app = shop(&Cache::memory(), &Origin::new(), write, Invalidates::tag("item:{id}"));
    get(&app, "/items/1").await;
    let client = app.clone();
    assert!(
        tokio::spawn(async move { send(&client, request("PUT", "/write/1", &[])).await })
            .await
            .is_err()
    );
    eventually("the entry goes", || async { !get(&app, "/items/1").await.is_hit() }).await;
}

#[tokio::test]
async fn a_bad_template_is_logged_and_counted_and_the_others_still_run() {
    let (logs, cache) = (Logs::capture(Level::WARN), Cache::memory());
    let app = shop(
        &cache,
        &Origin::new(),
        Origin::new().route(),
        Invalidates::tag("{idd}").and_tag("item:{id}"),
    );
    for _ in 0..2 {
        assert!(!get(&app, "/items/1").await.is_hit());
        assert_eq!(send(&app, request("PUT", "/write/1", &[])).await.status, StatusCode::OK);
    }
    assert_eq!((logs.count("\"idd\""), cache.stats().failed_invalidations), (1, 2));
}

#[tokio::test]
async fn a_store_failure_is_logged_and_counted_without_failing_the_write() {
    let logs = Logs::capture(Level::ERROR);
    let mut redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    let app = shop(&cache, &Origin::new(), Origin::new().route(), Invalidates::tag("item:{id}"));
    redis.server.kill();
    for _ in 0..3 {
        assert_eq!(send(&app, request("PUT", "/write/1", &[])).await.text(), "v1");
    }
    assert_eq!(
        (logs.count("invalidating after a write failed"), cache.stats().failed_invalidations),
        (1, 3)
    );
}
