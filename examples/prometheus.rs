//! The cache's metrics, for Prometheus to scrape.
//!
//! ```sh
//! cargo run --example prometheus -- 127.0.0.1:3000
//! ```

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // Before the cache is made: it describes its series to the recorder.
    let buckets = [0.0005, 0.001, 0.0025, 0.01, 0.05, 0.25];
    let metrics = PrometheusBuilder::new().set_buckets(&buckets)?.install_recorder()?;
    let upkeep = metrics.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });

    let cache = Cache::connect(std::env::var("CACHE_URL").as_deref().unwrap_or("memory:")).await?;
    let app = Router::new()
        .route(
            "/products/{id}",
            get(async || "a teapot\n").route_layer(CachePolicy::ttl(Duration::from_secs(60))),
        )
        .route("/metrics", get(async move || metrics.render()))
        .layer(CacheLayer::new(cache));

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!(
        "The app is at http://{}. GET /products/1 twice, and then /metrics.",
        listener.local_addr()?
    );
    Ok(axum::serve(listener, app).await?)
}
