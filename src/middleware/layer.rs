//! [`CacheLayer`], and the services that it and a policy make.

use std::task::{Context, Poll};

use http::{Request, Response};
use http_body::Body;
use tower::{Layer, Service};

use super::dispatch::dispatch;
use super::{CacheBody, CacheFuture, PolicyFuture};
use crate::error::BoxError;
use crate::{Cache, CachePolicy};

/// Hands a [`Cache`] to the policies and handlers under it, as a request extension. Alone it
/// caches nothing.
///
/// ```
/// # #[cfg(feature = "axum")] {
/// use std::time::Duration;
///
/// use axum::{Router, routing::get};
/// use tower_output_cache::{Cache, CacheLayer, CachePolicy};
///
/// let everything = CachePolicy::ttl(Duration::from_secs(5));
/// let app: Router = Router::new()
///     .route("/news", get(|| async { "cached for five seconds" }))
///     .route("/health", get(|| async { "ok" }).route_layer(CachePolicy::never()))
///     .layer(CacheLayer::new(Cache::memory()).default_policy(everything));
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CacheLayer {
    cache: Cache,
    default_policy: Option<CachePolicy>,
}

impl CacheLayer {
    /// A layer for the whole router. Add it after the routes.
    pub fn new(cache: Cache) -> Self {
        cache.engine().expect_reads();
        Self { cache, default_policy: None }
    }

    /// Caches every route that has no policy of its own. This is also how a service without a
    /// router uses the cache.
    ///
    /// A hit is answered here, so layers further in, authentication included, don't run for it.
    /// Add authentication after this layer, or give each guarded route a policy of its own, such
    /// as [`CachePolicy::never`].
    pub fn default_policy(mut self, policy: CachePolicy) -> Self {
        self.default_policy = Some(policy);
        self
    }
}

impl<S> Layer<S> for CacheLayer {
    type Service = CacheService<S>;

    fn layer(&self, inner: S) -> CacheService<S> {
        CacheService { inner, layer: self.clone() }
    }
}

/// The service that [`CacheLayer`] makes.
#[derive(Clone, Debug)]
pub struct CacheService<S> {
    inner: S,
    layer: CacheLayer,
}

impl<S, B, R> Service<Request<B>> for CacheService<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Send + 'static, Future: Send + 'static>
        + Clone
        + Send
        + 'static,
    B: Send + 'static,
    R: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<CacheBody<R>>;
    type Error = S::Error;
    type Future = CacheFuture<S::Future, R, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        request.extensions_mut().insert(self.layer.cache.clone());
        match &self.layer.default_policy {
            Some(policy) => {
                CacheFuture::default_policy(dispatch(&mut self.inner, &policy.rules, request))
            }
            None => CacheFuture::inner(self.inner.call(request)),
        }
    }
}

impl<S> Layer<S> for CachePolicy {
    type Service = PolicyService<S>;

    fn layer(&self, inner: S) -> PolicyService<S> {
        PolicyService { inner, policy: self.clone() }
    }
}

/// The service that [`CachePolicy`] makes.
#[derive(Clone, Debug)]
pub struct PolicyService<S> {
    inner: S,
    policy: CachePolicy,
}

impl<S, B, R> Service<Request<B>> for PolicyService<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Send + 'static, Future: Send + 'static>
        + Clone
        + Send
        + 'static,
    B: Send + 'static,
    R: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<CacheBody<R>>;
    type Error = S::Error;
    type Future = PolicyFuture<R, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        dispatch(&mut self.inner, &self.policy.rules, request)
    }
}
