//! An app behind Varnish, which it purges after each write.
//!
//! ```sh
//! cargo run --example varnish
//! varnishd -F -n /tmp/varnish -a 127.0.0.1:6081 -p http_resp_hdr_len=32k -f "$PWD/examples/varnish/default.vcl"
//! curl -i http://127.0.0.1:6081/stock/7          # twice: `X-Varnish` has two ids on a hit
//! curl -X POST http://127.0.0.1:6081/stock/7     # returns once Varnish is purged
//! ```
//!
//! `PORT` and `VARNISH_URL` set other addresses.

mod purge;

use std::env;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::routing::{get, post};
use tokio::net::TcpListener;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Invalidates, TagHeader};

use crate::purge::Varnish;

type Stock = State<Arc<AtomicU64>>;

async fn show(State(stock): Stock) -> String {
    format!("{} in stock\n", stock.load(Ordering::SeqCst))
}

async fn deliver(State(stock): Stock) {
    stock.fetch_add(1, Ordering::SeqCst);
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let setting = |name: &str, default: &str| env::var(name).unwrap_or_else(|_| default.to_owned());
    let varnish = Varnish::at(&setting("VARNISH_URL", "http://127.0.0.1:6081"));
    let builder = Cache::builder().purge_with(move |batch| varnish.clone().purge(batch));
    let cache = builder.connect(setting("CACHE_URL", "memory:")).await?;

    let cached = CachePolicy::ttl(Duration::from_secs(3600))
        .tag("stock")
        .cache_control("no-cache")
        .surrogate_control("max-age=600")
        .send_purge_keys(TagHeader::SurrogateKey)
        .max_tag_header_size(8000); // Varnish answers a header of over 8 KiB with a 503
    let app = Router::new()
        .route("/stock/{id}", get(show).route_layer(cached))
        .route("/stock/{id}", post(deliver).route_layer(Invalidates::tag("stock").wait_for_purge()))
        .layer(CacheLayer::new(cache))
        .with_state(Arc::default());

    let listener = TcpListener::bind(format!("127.0.0.1:{}", setting("PORT", "3000"))).await?;
    println!("The app is at http://{}", listener.local_addr()?);
    tracing_subscriber::fmt::init();
    Ok(axum::serve(listener, app).await?)
}
