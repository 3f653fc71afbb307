//! A shop on sqlx, whose write routes have no cache code. A commit is the invalidation, from here or
//! from `psql`.
//!
//! ```sh
//! DATABASE_URL=postgres://user:password@127.0.0.1/shop cargo run -p postgres-shop
//! ```
//!
//! `CACHE_URL` and `PORT` choose the cache's store and the port.

use std::env;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use sqlx::PgPool;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Postgres};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let url = env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL to a PostgreSQL database")?;
    let pool = PgPool::connect(&url).await?;
    sqlx::raw_sql(Postgres::SCHEMA).execute(&pool).await?;
    sqlx::raw_sql(include_str!("schema.sql")).execute(&pool).await?;

    let store = env::var("CACHE_URL").unwrap_or_else(|_| "memory:".to_owned());
    let cache = Cache::builder().follow(Postgres::new(url)).connect(store).await?;
    let day = CachePolicy::ttl(Duration::from_secs(24 * 3600));
    let app = Router::new()
        .route("/products", get(list).route_layer(day.clone().tag("products")))
        .route("/products/{id}", get(show).route_layer(day.tag("product:{id}")).put(save))
        .layer(CacheLayer::new(cache.clone()))
        .with_state(pool);

    let port = env::var("PORT").unwrap_or_else(|_| "3000".to_owned());
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    let base = format!("http://{}", listener.local_addr()?);
    println!(
        "{base} is ready. Watch the Cache-Status header:

  curl -i {base}/products/1 -X PUT -d Teapot
  curl -i {base}/products/1    # a miss, and then hits
  psql $DATABASE_URL -c \"update products set name = 'Kettle'\"
  curl -i {base}/products/1    # a miss, with the new name"
    );
    let interrupted = async { _ = tokio::signal::ctrl_c().await };
    axum::serve(listener, app).with_graceful_shutdown(interrupted).await?;
    Ok(cache.shutdown().await?)
}

async fn list(State(pool): State<PgPool>) -> Result<String, StatusCode> {
    let names = sqlx::query_scalar::<_, String>("select name from products order by id");
    Ok(names.fetch_all(&pool).await.map_err(failed)?.join("\n"))
}

async fn show(State(pool): State<PgPool>, Path(id): Path<i64>) -> Result<String, StatusCode> {
    let name = sqlx::query_scalar("select name from products where id = $1").bind(id);
    name.fetch_optional(&pool).await.map_err(failed)?.ok_or(StatusCode::NOT_FOUND)
}

async fn save(
    State(pool): State<PgPool>,
    Path(id): Path<i64>,
    name: String,
) -> Result<(), StatusCode> {
    let upsert = "insert into products values ($1, $2) on conflict (id) do update set name = $2";
    sqlx::query(upsert).bind(id).bind(name).execute(&pool).await.map(drop).map_err(failed)
}

fn failed(error: sqlx::Error) -> StatusCode {
    eprintln!("the database failed: {error}");
    StatusCode::INTERNAL_SERVER_ERROR
}
