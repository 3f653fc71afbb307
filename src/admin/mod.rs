//! The operator's routes and their page.

mod controls;
mod cures;
mod guard;
mod invalidate;
mod json;
mod lookup;
mod page;
mod stats;

use std::fmt;

use axum::Router;
use axum::extract::State;
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post};
use http::HeaderValue;
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use serde_json::json;

use self::guard::Guard;
use self::json::{Json, Problem};
use crate::Cache;
use crate::middleware::nesting;

/// Routes for operators: statistics, invalidation, pauses, look-up and health, with a page for them.
///
/// ```
/// use axum::Router;
/// use tower_output_cache::{Admin, Cache};
///
/// # let (cache, token) = (Cache::memory(), "a token from the environment");
/// let app: Router = Router::new().nest("/cache", Admin::new(cache).bearer_token(token).router());
/// ```
///
/// | Route | Answer |
/// | --- | --- |
/// | `GET /` | The page. It holds no data, so it needs no token. |
/// | `GET /stats` | This instance's [`Stats`](crate::Stats), as JSON. |
/// | `POST /invalidate` | Takes JSON with any of `tags`, `namespaces`, `paths` and `all`. |
/// | `POST /expire` | The same, as a [soft purge](Cache#soft-purges). |
/// | `POST /pause`, `POST /resume` | Takes JSON with a `route` or `all`, for [`Cache::pause`]. |
/// | `POST /ttl` | Takes JSON with a `route` and `seconds`, for [`Cache::override_ttl`]. |
/// | `GET /lookup?url=…` | Whether a URL is cached, with its age, size and tags. |
/// | `GET /health` | 200 if the store answers, else 503. |
///
/// There is no router until it is said who may use it:
///
/// ```compile_fail
/// let open: axum::Router = tower_output_cache::Admin::new(tower_output_cache::Cache::memory()).router();
/// ```
///
#[doc = include_str!("../manual/items/admin.md")]
#[doc(alias("dashboard"))]
#[derive(Clone, Debug)]
#[must_use]
pub struct Admin {
    cache: Cache,
}

/// An [`Admin`] that knows who may use it.
#[derive(Clone)]
#[must_use]
pub struct GuardedAdmin {
    cache: Cache,
    guard: Guard,
}

impl Admin {
    /// The routes for `cache`.
    pub fn new(cache: Cache) -> Self {
        Self { cache }
    }

    /// Requires `Authorization: Bearer <token>`. Make the token with `openssl rand -hex 32`.
    ///
    /// One with fewer than 16 characters, or with any but printable ASCII, is refused: the error
    /// is logged, and the routes answer everyone with a 500 that says so.
    pub fn bearer_token(self, token: impl AsRef<str>) -> GuardedAdmin {
        GuardedAdmin { cache: self.cache, guard: Guard::token(token.as_ref()) }
    }

    /// Lets in every request that reaches the routes, because the app's own layers guard them.
    pub fn guarded_by_app(self) -> GuardedAdmin {
        GuardedAdmin { cache: self.cache, guard: Guard::App }
    }
}

impl GuardedAdmin {
    /// The routes, to nest at any path. No policy caches or counts their responses.
    pub fn router<S: Clone + Send + Sync + 'static>(self) -> Router<S> {
        Router::new()
            .route("/stats", get(stats::stats))
            .route("/invalidate", post(invalidate::invalidate))
            .route("/expire", post(invalidate::expire))
            .route("/pause", post(controls::pause))
            .route("/resume", post(controls::resume))
            .route("/ttl", post(controls::ttl))
            .route("/lookup", get(lookup::lookup))
            .route("/health", get(health))
            .route_layer(from_fn_with_state(self.guard, guard::check))
            .route("/", get(page::page))
            .route_layer(map_response(uncached))
            .with_state(self.cache)
    }
}

impl fmt::Debug for GuardedAdmin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GuardedAdmin").finish_non_exhaustive()
    }
}

async fn health(State(cache): State<Cache>) -> Result<Json, Problem> {
    cache.engine().additions().ping().await.map_err(Problem::store)?;
    Ok(Json(json!({ "store_available": true })))
}

async fn uncached(mut response: Response) -> Response {
    nesting::mark_decided(&mut response);
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
