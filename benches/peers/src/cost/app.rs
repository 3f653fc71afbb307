//! The app whose cost is measured, with pages of 1 KiB.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{get, put};
use http::Method;
use redis::AsyncCommands;
use redis::aio::ConnectionManager;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags, Invalidates};

use crate::contenders::{TTL, connection, get_and_setex};

static HANDLER_CALLS: AtomicU64 = AtomicU64::new(0);

/// Prints its port, and serves until it is killed.
pub async fn serve(cache: &str, work: &str, url: &str) {
    let (is_slow, other_tags) =
        (matches!(work, "shop" | "lists"), if work == "lists" { 20 } else { 0 });
    let read = get(async move |Path(id): Path<u64>| {
        HANDLER_CALLS.fetch_add(1, Relaxed);
        if is_slow {
            // tokio's timer makes about 2 ms of it.
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        // These are never invalidated, so that both caches miss equally often.
        let tags = (0..other_tags).map(|place| format!("other:{}", (7 * id + 131 * place) % 5000));
        (CacheTags::new(tags), "x".repeat(1024))
    });
    let write = put(async || ());
    let app = match cache {
        "plain" => Router::new()
            .route("/p/{id}", read.merge(write))
            .route_layer(from_fn_with_state(connection(url).await, get_setex_and_del)),
        _ => Router::new()
            .route("/p/{id}", read.route_layer(CachePolicy::ttl(TTL).tag("p:{id}")))
            .route("/p/{id}", write.route_layer(Invalidates::tag("p:{id}")))
            .layer(CacheLayer::new(Cache::connect(url).await.expect("the cache connects"))),
    };
    let app = app.route("/calls", get(async || HANDLER_CALLS.load(Relaxed).to_string()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.expect("a port");
    println!("{}", listener.local_addr().expect("an address").port());
    axum::serve(listener, app).await.expect("it serves");
}

async fn get_setex_and_del(
    State(mut redis): State<ConnectionManager>,
    request: Request,
    next: Next,
) -> Response {
    if request.method() != Method::PUT {
        return get_and_setex(State(redis), request, next).await;
    }
    let key = request.uri().to_string();
    let response = next.run(request).await;
    redis.del::<_, ()>(&key).await.expect("DEL works");
    response
}
