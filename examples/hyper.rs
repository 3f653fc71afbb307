//! The cache around a plain hyper service. It needs none of the crate's features.
//!
//! ```sh
//! cargo run --example hyper -- 127.0.0.1:3000
//! ```

use std::time::{Duration, SystemTime};

use http::{Method, Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower::ServiceBuilder;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags, Error};

async fn clock(request: Request<Incoming>, cache: Cache) -> Result<Response<String>, Error> {
    if request.method() == Method::POST {
        cache.invalidate_tag("clock").await?;
        return Ok(Response::new("invalidated\n".to_owned()));
    }
    let mut response = Response::new(format!("{:?}\n", SystemTime::now()));
    response.extensions_mut().insert(CacheTags::new(["clock"]));
    Ok(response)
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let cache = Cache::memory();
    let service = ServiceBuilder::new()
        .layer(
            CacheLayer::new(cache.clone())
                .default_policy(CachePolicy::ttl(Duration::from_secs(60))),
        )
        .service_fn(move |request| clock(request, cache.clone()));

    let listener =
        TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:3000")).await?;
    println!(
        "The clock is at http://{}. GET it twice, POST to it, and GET it again.",
        listener.local_addr()?
    );
    loop {
        let (stream, _) = listener.accept().await?;
        let service = TowerToHyperService::new(service.clone());
        tokio::spawn(async move {
            auto::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service)
                .await
        });
    }
}
