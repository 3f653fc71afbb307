//! A small shop on SQLite, behind the cache.
//!
//! ```sh
//! cargo run -p shop
//! CACHE_URL=redis://127.0.0.1 cargo run -p shop    # twice, for two copies with one cache
//! ```
//!
//! `PORT`, `SHOP_DB` and `ADMIN_TOKEN` choose the port, the database file and the admin page's token.

mod db;
mod page;
mod routes;
mod views;

use std::env;

use tokio::net::TcpListener;
use tower_output_cache::{Admin, Cache};

type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[tokio::main]
async fn main() -> std::process::ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    match run().await {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shop: {error}");
            std::process::ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), BoxError> {
    let url = env::var("CACHE_URL").unwrap_or_else(|_| "memory:".to_owned());
    let cache = Cache::builder().prefix("shop").connect(url).await?;
    // Copies of the shop share their database, as they share their cache.
    let path = env::var_os("SHOP_DB")
        .map_or_else(|| env::temp_dir().join("tower-output-cache-shop.db"), Into::into);
    let db = db::Db::open(&path)?;
    let views = views::Views::start(db.clone(), &cache).await?;

    let listener = match env::var("PORT") {
        Ok(port) => TcpListener::bind(format!("127.0.0.1:{port}")).await?,
        Err(_) => match TcpListener::bind("127.0.0.1:3000").await {
            Ok(listener) => listener,
            Err(_) => TcpListener::bind("127.0.0.1:0").await?,
        },
    };
    let base = format!("http://{}", listener.local_addr()?);
    let token = match env::var("ADMIN_TOKEN") {
        Ok(token) => token,
        Err(_) => db.random_token().await?,
    };
    // The host is part of each key, so copies share entries as they would behind one name.
    let curl = "curl -i -H 'host: shop.test'";
    println!(
        "The shop is at {base}. Watch the Cache-Status header:

  {curl} {base}/products/1    # a miss
  {curl} {base}/products/1    # a hit
  {curl} {base}/products/1 -X PUT -H 'content-type: application/json' -d '{{\"name\":\"Teapot\",\"cents\":1900}}'
  {curl} {base}/products/1    # invalidated: a miss, with the new price

  {curl} {base}/products/1/views    # the database has them within a second
  {curl} {base}/ --compressed    # the front page, which is compressed once
  {curl} {base}/products
  {curl} '{base}/search?q=tea&utm_source=mail'
  {curl} {base}/favourites -H 'authorization: Bearer ann'

Its admin page is at {base}/admin, and the token is {token}"
    );

    let admin = Admin::new(cache.clone()).bearer_token(token).router();
    let app = routes::app(db, cache.clone(), views).nest("/admin", admin);
    let interrupted = async { _ = tokio::signal::ctrl_c().await };
    axum::serve(listener, app).with_graceful_shutdown(interrupted).await?;
    Ok(cache.shutdown().await?)
}
