//! What the test programs share. Each uses only a part of it.

#![allow(dead_code, unused_imports)]

mod example;
mod logs;
mod memcached;
mod postgres;
#[path = "../../src/suite/rig.rs"]
mod rig;
mod server;
mod twemproxy;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::Router;
use axum::routing::MethodRouter;
pub(crate) use example::{Example, fetch};
pub(crate) use logs::Logs;
pub(crate) use memcached::Memcached;
pub(crate) use postgres::PostgresServer;
pub(crate) use rig::*;
pub(crate) use server::{Redis, Server, claim_port, free_port};
use tower_output_cache::{Cache, CacheBuilder, CacheLayer, CachePolicy, suite};
pub(crate) use twemproxy::twemproxy;

/// A builder whose deadline a busy machine won't reach, and whose cache a slow test won't find idle.
/// With `DEFAULT_SETTINGS` it is the one that users get.
pub(crate) fn builder() -> CacheBuilder {
    match std::env::var_os("DEFAULT_SETTINGS") {
        Some(_) => Cache::builder(),
        None => Cache::builder().timeout(std::time::Duration::from_secs(10)).idle_after(HOUR),
    }
}

/// Runs the behaviour suite on two instances, with [`builder`] in place of the suite's own.
pub(crate) async fn run_suite_with(url: &str, settings: fn(CacheBuilder) -> CacheBuilder) {
    suite::run(async |_| {
        static CASES: AtomicUsize = AtomicUsize::new(0);
        let builder = builder().prefix(format!("suite-{}", CASES.fetch_add(1, Relaxed)));
        let connect = || settings(builder.clone()).connect(url);
        [connect().await.unwrap(), connect().await.unwrap()]
    })
    .await;
}

/// An app with one route, `/{id}`.
pub(crate) fn app_on(cache: &Cache, route: MethodRouter, policy: CachePolicy) -> Router {
    Router::new().route("/{id}", route.route_layer(policy)).layer(CacheLayer::new(cache.clone()))
}

/// [`app_on`] a new memory store.
pub(crate) fn app(route: MethodRouter, policy: CachePolicy) -> Router {
    app_on(&Cache::memory(), route, policy)
}

/// Serves an app on loopback until the test's runtime ends.
pub(crate) async fn listen(app: Router) -> std::net::SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async move { axum::serve(listener, app).await });
    address
}
