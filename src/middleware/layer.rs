//! [`CacheLayer`], and the services that it and a policy make.

use std::task::{Context, Poll};

use http::{Request, Response};
use http_body::Body;
use tower::{Layer, Service};

use super::dispatch::dispatch;
#[cfg(feature = "precompress")]
use super::precompress::Precompressor;
use super::write::{self, Write};
use super::{CacheBody, CacheFuture, Inner, InnerBody, PolicyFuture, client};
use crate::engine::request::RunningRequest;
use crate::error::BoxError;
use crate::route::Route;
use crate::{Cache, CachePolicy};

/// Hands a [`Cache`] to the policies and handlers under it, as a request extension, and acts
/// on their [`InvalidateTags`](crate::InvalidateTags). Alone it caches nothing.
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
    finishes_writes: bool,
    #[cfg(feature = "precompress")]
    precompressor: Option<Precompressor>,
}

impl CacheLayer {
    /// A layer for the whole router. Add it after the routes.
    pub fn new(cache: Cache) -> Self {
        cache.engine().expect_reads();
        Self {
            cache,
            default_policy: None,
            finishes_writes: false,
            #[cfg(feature = "precompress")]
            precompressor: None,
        }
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

    /// Whether a POST, PUT, PATCH or DELETE goes on, for up to a minute, after its client has hung
    /// up. By default it is cancelled, as it is without this layer.
    ///
    /// Turn it on if handlers invalidate after their own commit, with
    /// [`InvalidateTags`](crate::InvalidateTags) or by calling the cache. A handler that is
    /// cancelled while the database commits has written, and never gets to invalidate. Routes under
    /// [`Invalidates`](crate::Invalidates) always go on.
    pub fn finish_abandoned_writes(mut self, enabled: bool) -> Self {
        self.finishes_writes = enabled;
        self
    }

    /// Sends cached responses as brotli, zstd or gzip, by each client's `Accept-Encoding`. One fill
    /// serves them all, and each is encoded once on an instance, off the runtime's threads.
    ///
    /// ```
    /// # #[cfg(feature = "axum")] {
    /// use tower_http::compression::CompressionLayer;
    /// use tower_output_cache::{Cache, CacheLayer};
    ///
    /// let app: axum::Router = axum::Router::new()
    ///     .layer(CacheLayer::new(Cache::memory()).precompress())
    ///     .layer(CompressionLayer::new()); // outside, for the responses that aren't cached
    /// # }
    /// ```
    ///
    #[doc = include_str!("../manual/items/precompress.md")]
    #[doc(alias("gzip", "brotli", "zstd", "compression"))]
    #[cfg(feature = "precompress")]
    pub fn precompress(self) -> Self {
        match self.precompressor {
            Some(_) => self,
            None => self.precompress_capacity(Precompressor::DEFAULT_CAPACITY),
        }
    }

    /// [`precompress`](Self::precompress), with this much memory for the encoded copies in place of
    /// 32 MiB. It is at least 1 MiB. A body whose copy would take over a quarter of it is sent plain.
    #[cfg(feature = "precompress")]
    pub fn precompress_capacity(mut self, bytes: usize) -> Self {
        self.precompressor = Some(Precompressor::new(&self.cache, bytes));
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
        match &self.layer.default_policy {
            Some(policy) if policy.rules.ready_on_miss => Poll::Ready(Ok(())),
            _ => self.inner.poll_ready(cx),
        }
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        #[cfg(feature = "precompress")]
        if let Some(precompressor) = self.layer.precompressor.clone() {
            let answer = precompressor.around(request, |request| self.pass_on(request));
            return CacheFuture::answered(answer);
        }
        self.pass_on(request)
    }
}

impl<S> CacheService<S> {
    #[inline]
    fn pass_on<B, R>(&mut self, mut request: Request<B>) -> CacheFuture<S::Future, R, S::Error>
    where
        S: Inner<B, R>,
        B: Send + 'static,
        R: InnerBody,
    {
        let (cache, is_read) = (&self.layer.cache, request.method().is_safe());
        let is_outermost = request.extensions_mut().insert(cache.clone()).is_none();
        if is_outermost {
            client::note(&mut request, cache.credentials());
        }
        let mut running = RunningRequest::new(Route::of(request.extensions()));
        let call = running.enter(|| match &self.layer.default_policy {
            Some(policy) => {
                CacheFuture::answered(dispatch(&mut self.inner, &policy.rules, request))
            }
            None => CacheFuture::inner(self.inner.call(request)),
        });
        if is_read {
            return call.then(cache.clone(), running, write::invalidate_after_read);
        }
        let write = write::invalidate_after_write(cache.clone(), running, call);
        CacheFuture::answered(match self.layer.finishes_writes {
            true => PolicyFuture::pending(Write::new(cache, Vec::new(), write).finish(|_| None)),
            false => PolicyFuture::pending(write),
        })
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
        if self.policy.rules.ready_on_miss {
            Poll::Ready(Ok(()))
        } else {
            self.inner.poll_ready(cx)
        }
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        dispatch(&mut self.inner, &self.policy.rules, request)
    }
}
