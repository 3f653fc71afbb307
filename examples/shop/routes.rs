//! The shop's routes, with what each caches and invalidates.

use std::time::Duration;

use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use serde::Deserialize;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags, Invalidates};

use crate::BoxError;
use crate::db::{Db, Details, Product};
use crate::page;
use crate::views::{self, Views};

const MINUTE: Duration = Duration::from_secs(60);

pub fn app(db: Db, cache: Cache, views: Views) -> Router {
    let catalog = CachePolicy::ttl(60 * MINUTE).namespace("shop:catalog");
    let product = CachePolicy::ttl(10 * MINUTE)
        .status_ttl(StatusCode::NOT_FOUND, Duration::from_secs(5))
        .namespace("shop")
        .tag("product:{id}");
    // A changed product may enter or leave any search, so the whole catalog goes with it.
    let changed = Invalidates::tag("product:{id}").and_namespace("shop:catalog");
    let counted = from_fn_with_state(views, views::count);

    Router::new()
        .route("/", get(front_page).route_layer(catalog.clone().public()))
        .route("/products", get(list).route_layer(catalog.clone()))
        .route("/search", get(search).route_layer(catalog.keep_query(["q"])))
        .route("/products/{id}", get(show).route_layer(product).route_layer(counted))
        .route("/products/{id}/views", get(count_views))
        .route("/products/{id}", put(save).delete(remove).route_layer(changed))
        .route(
            "/favourites",
            get(favourites).route_layer(CachePolicy::ttl(MINUTE).per_user().namespace("shop")),
        )
        .route("/favourites/{id}", put(add_favourite))
        .route("/sale", post(sale))
        .layer(CacheLayer::new(cache).precompress())
        .with_state(db)
}

async fn front_page(State(db): State<Db>) -> Result<Html<String>, Failure> {
    Ok(Html(page::catalog(&db.search(String::new()).await?)))
}

async fn list(State(db): State<Db>) -> Result<Json<Vec<Product>>, Failure> {
    Ok(Json(db.search(String::new()).await?))
}

#[derive(Deserialize)]
struct Search {
    q: String,
}

async fn search(
    State(db): State<Db>,
    Query(search): Query<Search>,
) -> Result<Json<Vec<Product>>, Failure> {
    Ok(Json(db.search(search.q).await?))
}

async fn show(State(db): State<Db>, Path(id): Path<u32>) -> Result<Response, Failure> {
    Ok(db.product(id).await?.map(Json).ok_or(StatusCode::NOT_FOUND).into_response())
}

async fn count_views(State(db): State<Db>, Path(id): Path<u32>) -> Result<Json<i64>, Failure> {
    Ok(Json(db.views(id).await?))
}

async fn save(
    State(db): State<Db>,
    Path(id): Path<u32>,
    Json(details): Json<Details>,
) -> Result<StatusCode, Failure> {
    db.save(id, details).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn remove(State(db): State<Db>, Path(id): Path<u32>) -> Result<StatusCode, Failure> {
    db.remove(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Only the handler knows whose page this is and which products are on it, so it adds the tags.
async fn favourites(State(db): State<Db>, User(user): User) -> Result<impl IntoResponse, Failure> {
    let products = db.favourites(user.clone()).await?;
    let tags = products.iter().map(|product| format!("product:{}", product.id));
    Ok((CacheTags::new(tags.chain([format!("user:{user}")])), Json(products)))
}

async fn add_favourite(
    State(db): State<Db>,
    cache: Cache,
    User(user): User,
    Path(id): Path<u32>,
) -> Result<StatusCode, Failure> {
    if !db.add_favourite(user.clone(), id).await? {
        return Ok(StatusCode::NOT_FOUND);
    }
    cache.invalidate_tag(format!("user:{user}")).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn sale(State(db): State<Db>, cache: Cache) -> Result<StatusCode, Failure> {
    db.cut_prices().await?;
    cache.invalidate_namespace("shop").await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Takes the bearer token for the user's name. A real shop would verify it, in a layer outside
/// the policy so that hits are checked too.
struct User(String);

impl FromRequestParts<Db> for User {
    type Rejection = (StatusCode, &'static str);

    async fn from_request_parts(request: &mut Parts, _: &Db) -> Result<Self, Self::Rejection> {
        let token = request
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.strip_prefix("Bearer "));
        token
            .map(|name| Self(name.to_owned()))
            .ok_or((StatusCode::UNAUTHORIZED, "send `authorization: Bearer <name>`\n"))
    }
}

struct Failure(BoxError);

impl<E: Into<BoxError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (StatusCode::INTERNAL_SERVER_ERROR, format!("{}\n", self.0)).into_response()
    }
}
