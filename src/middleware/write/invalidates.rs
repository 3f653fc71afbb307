//! [`Invalidates`], the layer for write routes.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::request::Parts;
use http::{Method, Request, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tower::{Layer, Service};

use super::running::Write;
use crate::cache::parse_path;
use crate::middleware::report::{add_status, has_status};
use crate::middleware::{NO_CACHE_LAYER, axum, nesting};
use crate::policy::template::{Parameters, Template, Unexpanded};
use crate::store::outdated::{Ending, Outdated};
use crate::telemetry::Outcome;
use crate::telemetry::mistakes::{Complaints, NO_WILDCARDS, advise, looks_like_a_pattern};
use crate::util::BoxFuture;
use crate::{Cache, InvalidateTags, Reason};

/// What a client encodes in a path's segment. A CDN knows the path as its client spelt it.
const ESCAPED_IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A layer for write routes, which invalidates after the handler and before its response leaves.
///
/// ```
/// # #[cfg(feature = "axum")] {
/// use axum::{Router, routing::delete};
/// use tower_output_cache::{Cache, CacheLayer, Invalidates};
///
/// let outdated = Invalidates::tag("product:{id}").and_namespace("shop:catalog");
/// let app: Router = Router::new()
///     .route("/products/{id}", delete(|| async { "gone" }).route_layer(outdated))
///     .layer(CacheLayer::new(Cache::memory()));
/// # }
/// ```
///
/// - It skips GET, HEAD, OPTIONS and TRACE, so it can go on a whole router. A route that has no
///   policy then says so in `Cache-Status`. For a GET that writes, add [`on_reads`](Self::on_reads).
/// - It skips responses with a 4xx status. After a 5xx, an error or a panic it does invalidate,
///   since part of the write may have happened.
/// - If the client hangs up or an outer timeout fires, the handler goes on for up to a minute,
///   and the invalidation follows it.
/// - A failure is logged and counted in [`Stats`](crate::Stats), and the response goes out
///   unchanged. To act on a failure, call [`Cache::invalidate_tag`] in the handler.
/// - A template that can't work, or a missing [`CacheLayer`](crate::CacheLayer), is also named in
///   the response's `Cache-Status`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Invalidates(Arc<Targets>);

#[derive(Debug, Default)]
struct Targets {
    templates: Vec<(Kind, Result<Template, String>)>,
    on_reads: bool,
    ending: Ending,
    waits_for_purge: bool,
    complaints: Complaints,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Tag,
    Namespace,
    Path,
}

impl Invalidates {
    /// Invalidates a tag. `{name}` stands for a path parameter, and `{?name}` for one of the query,
    /// as in [`CachePolicy::tag`](crate::CachePolicy::tag).
    #[track_caller]
    pub fn tag(template: impl AsRef<str>) -> Self {
        Self(Arc::default()).and_tag(template)
    }

    /// Invalidates a namespace and those inside it. `{name}` stands for a path parameter.
    #[track_caller]
    pub fn namespace(template: impl AsRef<str>) -> Self {
        Self(Arc::default()).and_namespace(template)
    }

    /// Invalidates a full path, on every host and with every query. `{name}` stands for a path
    /// parameter. In a nested router, include the prefix: `/shops/{shop}/items/{id}`.
    #[track_caller]
    pub fn path(template: impl AsRef<str>) -> Self {
        Self(Arc::default()).and_path(template)
    }

    /// Invalidates a tag as well.
    #[track_caller]
    pub fn and_tag(self, template: impl AsRef<str>) -> Self {
        self.and(Kind::Tag, template.as_ref())
    }

    /// Invalidates a namespace as well.
    #[track_caller]
    pub fn and_namespace(self, template: impl AsRef<str>) -> Self {
        self.and(Kind::Namespace, template.as_ref())
    }

    /// Invalidates a path as well.
    #[track_caller]
    pub fn and_path(self, template: impl AsRef<str>) -> Self {
        self.and(Kind::Path, template.as_ref())
    }

    /// Invalidates after GET and HEAD too, for a link or a webhook that writes.
    pub fn on_reads(self) -> Self {
        self.with(|targets| targets.on_reads = true)
    }

    /// Makes each of its invalidations a soft purge, as [`Cache::expire_tag`] is. Readers may then get
    /// the old response during its stale windows, the client that wrote included.
    pub fn softly(self) -> Self {
        self.with(|targets| targets.ending = Ending::Expired)
    }

    /// Holds the response back until the CDN has been purged too, as [`Cache::purged`] does. If that
    /// fails, it is logged, and the response goes out unchanged. The tags of an [`InvalidateTags`] in
    /// the response are invalidated further out, and their purge isn't waited for.
    pub fn wait_for_purge(self) -> Self {
        self.with(|targets| targets.waits_for_purge = true)
    }

    #[track_caller]
    fn and(self, kind: Kind, template: &str) -> Self {
        advise(looks_like_a_pattern(template), NO_WILDCARDS);
        self.with(|targets| targets.templates.push((kind, Template::parse(template))))
    }

    fn with(self, change: impl FnOnce(&mut Targets)) -> Self {
        let (templates, complaints) = (self.0.templates.clone(), Complaints::default());
        let mut targets = Targets { templates, complaints, ..*self.0 };
        change(&mut targets);
        Self(Arc::new(targets))
    }

    /// What the templates that work name, and whether any doesn't work. Each such counts as a
    /// failed invalidation.
    fn outdated(&self, cache: &Cache, request: &mut Parts) -> (Vec<Outdated>, bool) {
        // With a parameter that isn't text, no entry can have been tagged by it.
        let parameters = axum::parameters(request);
        let (are_text, parameters) = (parameters.is_some(), parameters.unwrap_or_default());
        let query = request.uri.query().unwrap_or("");
        let expanded = self.0.templates.iter().map(|(kind, template)| {
            kind.outdated(template.as_ref().map_err(String::clone)?, &parameters, query)
        });
        let report = |mistake: &String| {
            if are_text {
                self.0.complaints.log(
                    axum::route(request),
                    "this Invalidates skips a target",
                    mistake,
                );
                cache.engine().counters().invalidation(false);
            }
        };
        let expanded: Vec<Vec<Outdated>> =
            expanded.filter_map(|outdated| outdated.inspect_err(report).ok()).collect();
        let is_mistaken = are_text && expanded.len() < self.0.templates.len();
        let outdated = expanded.into_iter().flatten().map(|one| one.ending(self.0.ending));
        (outdated.collect(), is_mistaken)
    }
}

impl Kind {
    fn outdated(
        self,
        template: &Template,
        parameters: &impl Parameters,
        query: &str,
    ) -> Result<Vec<Outdated>, String> {
        let texts = match self {
            Self::Path => template.expand_with(parameters, query, |value| {
                utf8_percent_encode(value, ESCAPED_IN_PATH).into()
            }),
            Self::Tag | Self::Namespace => template.expand(parameters, query),
        };
        let texts = texts.map_err(|failure| match failure {
            Unexpanded::Mistake(mistake) => mistake,
            Unexpanded::TooLarge => {
                format!("a query made over 1 MiB of names from {:?}", template.source)
            }
        })?;
        let outdated = texts.iter().map(|text| match self {
            Self::Tag => Ok(Outdated::tag(text)),
            Self::Namespace => Ok(Outdated::namespace(text)),
            Self::Path => {
                parse_path(text).map_err(|error| format!("{error}, unlike {:?}", template.source))
            }
        });
        outdated.collect()
    }
}

impl<S> Layer<S> for Invalidates {
    type Service = InvalidatesService<S>;

    fn layer(&self, inner: S) -> InvalidatesService<S> {
        InvalidatesService { inner, targets: self.clone() }
    }
}

/// The service that [`Invalidates`] makes.
#[derive(Clone, Debug)]
pub struct InvalidatesService<S> {
    inner: S,
    targets: Invalidates,
}

impl<S, B, R> Service<Request<B>> for InvalidatesService<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Send + 'static, Future: Send + 'static>,
    R: Send + 'static,
{
    type Response = Response<R>;
    type Error = S::Error;
    type Future = InvalidatesFuture<R, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut parts, body) = request.into_parts();
        let is_read = matches!(parts.method, Method::GET | Method::HEAD);
        if parts.method.is_safe() && !(is_read && self.targets.0.on_reads) {
            // Under a policy the route is a read, and a header added here would be stored.
            let says_so = is_read
                && !nesting::is_under_policy(&parts)
                && parts.extensions.get::<Cache>().is_none_or(Cache::sends_status);
            let call = self.inner.call(Request::from_parts(parts, body));
            return InvalidatesFuture::new(call, says_so.then_some(Reason::ReadNotInvalidating));
        }
        let Some(cache) = parts.extensions.get::<Cache>().cloned() else {
            let route = axum::route(&parts);
            self.targets.0.complaints.log(route, "this Invalidates does nothing", NO_CACHE_LAYER);
            let call = self.inner.call(Request::from_parts(parts, body));
            return InvalidatesFuture::new(call, Some(Reason::NoCacheLayer));
        };
        let (outdated, is_mistaken) = self.targets.outdated(&cache, &mut parts);
        let mistake = (is_mistaken && cache.sends_status()).then_some(Reason::Misconfigured);
        let write = Write::new(&cache, outdated, self.inner.call(Request::from_parts(parts, body)));
        let write = write.finish(|response| (!response.status().is_client_error()).then(Vec::new));
        let waits_for_purge = self.targets.0.waits_for_purge;
        let write = async move {
            let mut response = write.await?;
            if waits_for_purge
                && !response.status().is_client_error()
                && let Err(cause) = cache.purged().await
            {
                tracing::warn!(%cause, "a write is answered though the CDN may not be purged");
            }
            if is_read {
                // A policy further out must not store it: a hit would skip the write.
                response.extensions_mut().get_or_insert_default::<InvalidateTags>();
            }
            Ok(response)
        };
        InvalidatesFuture::new(write, mistake)
    }
}

/// The response future of [`InvalidatesService`].
pub struct InvalidatesFuture<R, E>(BoxFuture<'static, Result<Response<R>, E>>);

impl<R, E> InvalidatesFuture<R, E> {
    fn new(
        call: impl Future<Output = Result<Response<R>, E>> + Send + 'static,
        mistake: Option<Reason>,
    ) -> Self {
        Self(Box::pin(async move {
            let mut response = call.await?;
            // A policy further in has made the route a read on purpose.
            let is_cached_read = |reason: &Reason| {
                *reason == Reason::ReadNotInvalidating && has_status(response.headers())
            };
            if let Some(reason) = mistake.filter(|reason| !is_cached_read(reason)) {
                add_status(response.headers_mut(), Outcome::Bypass(reason));
            }
            Ok(response)
        }))
    }
}

impl<R, E> Future for InvalidatesFuture<R, E> {
    type Output = Result<Response<R>, E>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.as_mut().poll(cx)
    }
}

impl<R, E> fmt::Debug for InvalidatesFuture<R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InvalidatesFuture").finish_non_exhaustive()
    }
}
