//! One app, `GET /items/{id}`, behind each cache.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::error_handling::HandleErrorLayer;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, get_service};
use bytes::Bytes;
use hitbox_http::extractors::path::PathExtractor;
use hitbox_http::predicates::{NeutralRequestPredicate, NeutralResponsePredicate};
use http::StatusCode;
use http_body_util::{BodyExt, Full};
use redis::AsyncCommands;
use redis::aio::ConnectionManager;
use tower::{BoxError, Service, ServiceBuilder};
use tower_http_cache::backend::{CacheBackend, memory::InMemoryBackend, redis::RedisBackend};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags};

pub const TTL: Duration = Duration::from_secs(3600);
static JSON_TYPE: http::HeaderValue = http::HeaderValue::from_static("application/json");
static HTML_TYPE: http::HeaderValue = http::HeaderValue::from_static("text/html; charset=utf-8");
const JSON: [(http::HeaderName, http::HeaderValue); 1] =
    [(http::header::CONTENT_TYPE, http::HeaderValue::from_static("application/json"))];

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Bare,
    NoPolicy,
    Memory,
    Redis,
    NearOffNoTag,
    NearOff,
    NearOffTagsAndVary,
    AxumResponseCache,
    TowerHttpCacheMemory,
    TowerHttpCacheRedis,
    HitboxMoka,
    HitboxRedis,
    GetAndSetex,
}

/// A handler that returns static bytes, and counts its calls to show that a cache really hits.
#[derive(Clone, Copy)]
pub struct Handler {
    body: &'static [u8],
    /// `None` where counting would slow the handler being measured.
    calls: Option<&'static AtomicU64>,
    allocates: bool,
    content_type: &'static http::HeaderValue,
}

impl Handler {
    pub fn new(length: usize, contender: Contender) -> Self {
        let calls = contender.caches().then(|| &*Box::leak(Box::default()));
        Self {
            body: crate::codecs::json(length).leak(),
            calls,
            allocates: false,
            content_type: &JSON_TYPE,
        }
    }

    /// Makes a new body each time, so that a cache which keeps the handler's has to pay for it.
    pub fn allocating(self) -> Self {
        Self { allocates: true, ..self }
    }

    pub fn with_html(self, page: &'static str) -> Self {
        Self { body: page.as_bytes(), content_type: &HTML_TYPE, ..self }
    }

    fn fields(self) -> [(http::HeaderName, http::HeaderValue); 1] {
        [(http::header::CONTENT_TYPE, self.content_type.clone())]
    }

    pub fn calls(self) -> u64 {
        self.calls.map_or(0, |calls| calls.load(Relaxed))
    }

    fn call(self) -> Bytes {
        self.calls.inspect(|calls| _ = calls.fetch_add(1, Relaxed));
        if self.allocates {
            Bytes::copy_from_slice(self.body)
        } else {
            Bytes::from_static(self.body)
        }
    }

    pub fn route(self) -> MethodRouter {
        get(async move || (self.fields(), self.call()))
    }

    /// For the peers that can't take axum's body: this is the cheapest one that they can.
    fn response(self) -> Result<http::Response<Full<Bytes>>, Infallible> {
        let mut response = http::Response::new(Full::new(self.call()));
        response.headers_mut().extend(self.fields());
        Ok(response)
    }
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bare => "bare handler",
            Self::NoPolicy => "this crate, no policy on the route",
            Self::Memory => "this crate, memory",
            Self::Redis => "this crate, Redis",
            Self::NearOffNoTag => "this crate, with no tag, as the peers",
            Self::NearOff => "this crate, with a tag",
            Self::NearOffTagsAndVary => "this crate, with handler tags and Vary too",
            Self::AxumResponseCache => "axum-response-cache",
            Self::TowerHttpCacheMemory => "tower-http-cache, memory",
            Self::TowerHttpCacheRedis => "tower-http-cache, Redis",
            Self::HitboxMoka => "hitbox, moka",
            Self::HitboxRedis => "hitbox, Redis",
            Self::GetAndSetex => "GET and SETEX, Redis",
        }
    }

    fn caches(self) -> bool {
        !matches!(self, Self::Bare | Self::NoPolicy)
    }

    /// `url` is that of Redis. Contenders that share a server need different `databases`.
    pub async fn app(self, handler: Handler, url: &str, database: usize) -> Router {
        let url = format!("{url}/{database}");
        let routed = |route| Router::new().route("/items/{id}", route);
        let ours = async |route: MethodRouter, url: &str, near: usize| {
            let cache = Cache::builder()
                .near_capacity(near)
                .connect(url)
                .await
                .expect("the cache connects");
            let policy = CachePolicy::ttl(TTL);
            let policy = if self == Self::NearOffNoTag { policy } else { policy.tag("item:{id}") };
            routed(route.route_layer(policy)).layer(CacheLayer::new(cache))
        };
        let app = match self {
            Self::Bare => routed(handler.route()),
            Self::NoPolicy => routed(handler.route()).layer(CacheLayer::new(Cache::memory())),
            Self::Memory => ours(handler.route(), "memory:", 0).await,
            Self::Redis => ours(handler.route(), &url, 64 << 20).await,
            Self::NearOffNoTag | Self::NearOff => ours(handler.route(), &url, 0).await,
            Self::NearOffTagsAndVary => {
                let route = get(async move || {
                    (
                        JSON,
                        CacheTags::new(["a", "b"]),
                        [("vary", "accept-language")],
                        handler.call(),
                    )
                });
                ours(route, &url, 0).await
            }
            Self::AxumResponseCache => routed(
                handler.route().route_layer(axum_response_cache::CacheLayer::with_lifespan(TTL)),
            ),
            Self::TowerHttpCacheMemory => {
                routed(tower_http_cache(InMemoryBackend::new(100_000), handler))
            }
            Self::TowerHttpCacheRedis => {
                routed(tower_http_cache(RedisBackend::new(connection(&url).await), handler))
            }
            Self::HitboxMoka => {
                let backend = hitbox_moka::MokaBackend::builder().max_entries(100_000);
                routed(hitbox(
                    backend.value_format(hitbox_backend::format::BincodeFormat).build(),
                    handler,
                ))
            }
            Self::HitboxRedis => {
                let backend = hitbox_redis::RedisBackend::builder()
                    .connection(hitbox_redis::ConnectionMode::single(url));
                routed(hitbox(backend.build().expect("hitbox connects"), handler))
            }
            Self::GetAndSetex => routed(
                handler
                    .route()
                    .route_layer(from_fn_with_state(connection(&url).await, get_and_setex)),
            ),
        };
        // This builds the layers once, as `axum::serve` does, and not for each request.
        app.with_state(())
    }
}

pub fn tower_http_cache(backend: impl CacheBackend, handler: Handler) -> MethodRouter {
    let layer = tower_http_cache::CacheLayer::builder(backend).ttl(TTL).build();
    let failed = HandleErrorLayer::new(async |_: BoxError| StatusCode::INTERNAL_SERVER_ERROR);
    get_service(
        ServiceBuilder::new()
            .layer(failed)
            .layer(layer)
            .service_fn(move |_| async move { handler.response() }),
    )
}

pub fn hitbox(
    backend: impl hitbox_backend::CacheBackend + Clone + Send + Sync + 'static,
    handler: Handler,
) -> MethodRouter {
    let config = hitbox::Config::builder()
        .request_predicate(NeutralRequestPredicate::<Body>::new())
        .response_predicate(NeutralResponsePredicate::<Full<Bytes>>::new())
        .extractor(hitbox_http::extractors::Method::new().path("/items/{id}"))
        .policy(hitbox::policy::PolicyConfig::builder().ttl(TTL).build());
    let layer = hitbox_tower::Cache::builder().backend(backend).config(config.build()).build();
    get_service(
        ServiceBuilder::new().layer(layer).service_fn(move |_| async move { handler.response() }),
    )
}

/// With `TCP_NODELAY`, as this crate has it.
pub async fn connection(url: &str) -> ConnectionManager {
    let server = redis::IntoConnectionInfo::into_connection_info(url).expect("a valid URL");
    let server = server.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
    let config = redis::aio::ConnectionManagerConfig::new().set_response_timeout(None);
    ConnectionManager::new_with_config(redis::Client::open(server).expect("a client"), config)
        .await
        .expect("Redis is up")
}

/// GET, and on a miss SETEX: the body alone, under the URI.
pub async fn get_and_setex(
    State(mut redis): State<ConnectionManager>,
    request: Request,
    next: Next,
) -> Response {
    let key = request.uri().to_string();
    if let Ok(Some(body)) = redis.get::<_, Option<Vec<u8>>>(&key).await {
        return (JSON, body).into_response();
    }
    let (head, body) = next.run(request).await.into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap_or_default();
    let _: Result<(), _> = redis.set_ex(&key, &body[..], TTL.as_secs()).await;
    Response::from_parts(head, body.into())
}

/// One request through a router, with its body read.
pub async fn send(app: &mut Router, method: http::Method, uri: http::Uri) -> Bytes {
    let mut request = Request::new(Body::empty());
    (*request.method_mut(), *request.uri_mut()) = (method, uri);
    request
        .headers_mut()
        .insert(http::header::HOST, const { http::HeaderValue::from_static("shop.test") });
    let Ok(response) = app.call(request).await;
    assert_eq!(response.status(), StatusCode::OK);
    let frame = response.into_body().frame().await;
    frame.and_then(|frame| frame.ok()?.into_data().ok()).unwrap_or_default()
}

/// Requests `/items/0` and so on up to `count`, many at once.
pub async fn request_each(app: &Router, count: u64) {
    let next = Arc::new(AtomicU64::new(0));
    let mut workers = tokio::task::JoinSet::new();
    for _ in 0..128 {
        let (mut app, next) = (app.clone(), Arc::clone(&next));
        workers.spawn(async move {
            while let Some(id) = Some(next.fetch_add(1, Relaxed)).filter(|id| *id < count) {
                send(&mut app, http::Method::GET, item(id)).await;
            }
        });
    }
    workers.join_all().await;
}

pub fn item(id: u64) -> http::Uri {
    format!("/items/{id}").parse().expect("a valid URI")
}
