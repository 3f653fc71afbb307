//! The time of a hit through a `Router`, beside a handler that returns static bytes.

use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::routing::get;
use http::Request;
use http_body_util::BodyExt;
use tower::Service;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

const ROUNDS: usize = 15;
const REQUESTS: u32 = 50_000;

async fn round(app: &mut Router) -> Duration {
    let started = Instant::now();
    for _ in 0..REQUESTS {
        let request = Request::get("/products/7").header("host", "shop.test").body(Body::empty());
        let Ok(response) = app.call(request.expect("a valid request")).await;
        std::hint::black_box(response.into_body().frame().await);
    }
    started.elapsed() / REQUESTS
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let handler = || get(|| async { &[b'x'; 1024] });
    let cache = Cache::memory();
    let policy = CachePolicy::ttl(Duration::from_secs(3600)).tag("product:{id}");
    let bare = Router::new().route("/products/{id}", handler());
    let cached = Router::new().route("/products/{id}", handler().route_layer(policy));
    let mut apps =
        [bare, cached.layer(CacheLayer::new(cache.clone()))].map(|app| app.with_state(()));

    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        for (app, times) in apps.iter_mut().zip(&mut times) {
            times.push(round(app).await);
        }
    }
    assert_eq!(cache.stats().misses, 1, "every other request was a hit");
    let [bare, hit] = times.map(|mut times| {
        times.sort();
        times[ROUNDS / 2]
    });
    println!("bare handler {bare:?}, hit {hit:?}, ratio {:.2}", hit.div_duration_f64(bare));
}
