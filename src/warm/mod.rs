//! Filling the cache ahead of its users, through the app's real layers.

mod report;

use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, HOST};
use http::{HeaderValue, Request, Response};
use http_body::Body;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, timeout};
use tower::Service;
use tracing::Instrument;

pub use self::report::{WarmOutcome, WarmProgress, WarmReport, Warmed};
use crate::Reason;
use crate::error::BoxError;
use crate::middleware::WarmingProbe;
use crate::store::entry::MAX_TTL;
use crate::telemetry::Outcome;
use crate::{CacheBody, RequestBody};

/// As browsers and CDNs send it: most browsers, older Safari, any browser without TLS, and CDNs.
const USUAL_ENCODINGS: [&str; 5] =
    ["gzip, deflate, br, zstd", "gzip, deflate, br", "gzip, deflate", "gzip, br", "gzip"];

type OnProgress = Arc<dyn Fn(WarmProgress<'_>) + Send + Sync>;

/// Sends requests through an app, so that their responses are cached before anyone asks.
///
/// ```
/// # #[cfg(feature = "axum")] #[tokio::main] async fn main() {
/// # use std::time::Duration;
/// # use axum::{Router, routing::get};
/// # use tower_output_cache::{Cache, CacheLayer, CachePolicy};
/// # let app = Router::new()
/// #     .route("/products/{id}", get(|| async { "a teapot" }))
/// #     .layer(CacheLayer::new(Cache::memory()).default_policy(CachePolicy::ttl(Duration::from_secs(60))));
/// let report = tower_output_cache::Warmer::new(app.clone())
///     .urls((1..=100).map(|id| format!("https://shop.example/products/{id}")))
///     .on_progress(|progress| println!("{} of {}", progress.done, progress.total))
///     .run()
///     .await;
/// assert_eq!(report.stored(), 100);
/// # }
/// # #[cfg(not(feature = "axum"))] fn main() {}
/// ```
///
/// Nothing goes over the network: the app is called in this process. But a key includes the host,
/// so name the one that clients send, and send the headers that the responses vary by. If a page is
/// compressed inside its policy, a request without `Accept-Encoding` is repeated with the usual ones.
#[doc(alias("preload", "prefetch"))]
#[must_use]
pub struct Warmer<S> {
    app: S,
    /// A URL that didn't parse is kept for the report.
    requests: Vec<Result<Request<Bytes>, Warmed>>,
    concurrency: usize,
    timeout: Duration,
    on_progress: Option<OnProgress>,
}

impl<S> Warmer<S> {
    /// A warmer for a router, or any service with the cache's layers in it.
    pub fn new(app: S) -> Self {
        Self {
            app,
            requests: Vec::new(),
            concurrency: 4,
            timeout: Duration::from_secs(30),
            on_progress: None,
        }
    }

    /// Adds a GET of each URL.
    pub fn urls(mut self, urls: impl IntoIterator<Item: AsRef<str>>) -> Self {
        self.requests.extend(urls.into_iter().map(|url| {
            let url = url.as_ref().trim();
            let failed = |error| Warmed {
                url: url.to_owned(),
                outcome: WarmOutcome::Failed(format!("it is not a URL: {error}")),
            };
            Request::get(url).body(Bytes::new()).map_err(failed)
        }));
        self
    }

    /// Adds requests with their own method, headers or body.
    pub fn requests<B: Into<Bytes>>(
        mut self,
        requests: impl IntoIterator<Item = Request<B>>,
    ) -> Self {
        self.requests.extend(requests.into_iter().map(|request| Ok(request.map(Into::into))));
        self
    }

    /// How many requests run at once: 4 by default, and at least 1.
    pub fn concurrency(mut self, requests: usize) -> Self {
        self.concurrency = requests.max(1);
        self
    }

    /// How long each request may take, its body included: 30 s by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Calls `callback` as each request ends.
    pub fn on_progress(
        mut self,
        callback: impl Fn(WarmProgress<'_>) + Send + Sync + 'static,
    ) -> Self {
        self.on_progress = Some(Arc::new(callback));
        self
    }
}

impl<S, R> Warmer<S>
where
    S: Service<Request<RequestBody>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Clone
        + Send
        + 'static,
    R: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    /// Sends each request once. What is cached and fresh is left as it is.
    pub async fn run(mut self) -> WarmReport {
        self.check_hosts();
        self.round(Duration::ZERO).await
    }

    /// Runs now and then every `interval`, until the future is dropped: spawn it.
    ///
    /// Each round also fills again what might expire before the next, so with a TTL above the
    /// interval users never meet a miss.
    pub async fn run_every(mut self, interval: Duration, mut on_report: impl FnMut(WarmReport)) {
        self.check_hosts();
        let interval = interval.clamp(Duration::from_millis(1), MAX_TTL);
        let mut rounds = tokio::time::interval(interval);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            rounds.tick().await;
            on_report(self.round(interval + interval / 2).await);
        }
    }

    fn check_hosts(&self) {
        let has_none = |request: &&Request<Bytes>| {
            request.uri().authority().is_none() && !request.headers().contains_key(HOST)
        };
        let count = self.requests.iter().flatten().filter(has_none).count();
        if count > 0 {
            tracing::warn!(
                count,
                "warming URLs without a host, which no client's request will hit; write `https://host/path`"
            );
        }
    }

    async fn round(&mut self, fresh_for: Duration) -> WarmReport {
        let total = self.requests.len();
        let mut results: Vec<(usize, Warmed)> = Vec::with_capacity(total);
        let mut running = JoinSet::new();
        let mut waiting = 0..total;
        loop {
            while running.len() < self.concurrency
                && let Some(index) = waiting.next()
            {
                let warmed =
                    warm(self.app.clone(), self.requests[index].clone(), fresh_for, self.timeout);
                running.spawn(async move { (index, warmed.await) }.in_current_span());
            }
            let Some(Ok((index, warmed))) = running.join_next().await else { break };
            if let Some(callback) = &self.on_progress {
                callback(WarmProgress { done: results.len() + 1, total, last: &warmed });
            }
            results.push((index, warmed));
        }
        results.sort_by_key(|(index, _)| *index);
        WarmReport { requests: results.into_iter().map(|(_, warmed)| warmed).collect() }
    }
}

async fn warm<S, R>(
    app: S,
    request: Result<Request<Bytes>, Warmed>,
    fresh_for: Duration,
    limit: Duration,
) -> Warmed
where
    S: Service<Request<RequestBody>, Response = Response<R>, Error: Into<BoxError>, Future: Send>
        + Send
        + 'static,
    R: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    let request = match request {
        Ok(request) => request,
        Err(invalid) => return invalid,
    };
    let url = request.uri().to_string();
    // In a task of its own, so that a handler's panic is one failure among the results.
    let mut task = JoinSet::new();
    task.spawn(timeout(limit, send_for_each_encoding(app, request, fresh_for)).in_current_span());
    let outcome = match task.join_next().await {
        Some(Ok(Ok(Ok(outcome)))) => outcome,
        Some(Ok(Ok(Err(error)))) => WarmOutcome::Failed(error.to_string()),
        Some(Ok(Err(_))) => WarmOutcome::Failed(format!("it took more than {limit:?}")),
        Some(Err(_)) | None => WarmOutcome::Failed("the handler panicked".to_owned()),
    };
    Warmed { url, outcome }
}

/// Of several outcomes it gives the first that left the page uncached, or else whether any stored it.
async fn send_for_each_encoding<S, R>(
    mut app: S,
    mut request: Request<Bytes>,
    fresh_for: Duration,
) -> Result<WarmOutcome, BoxError>
where
    S: Service<Request<RequestBody>, Response = Response<R>, Error: Into<BoxError>>,
    R: Body<Error: Into<BoxError>>,
{
    let (mut outcome, probe) = send(&mut app, request.clone(), fresh_for).await?;
    if request.headers().contains_key(ACCEPT_ENCODING) || !probe.varies_by_encoding() {
        return Ok(outcome);
    }
    for encodings in USUAL_ENCODINGS {
        if !matches!(outcome, WarmOutcome::Stored | WarmOutcome::AlreadyCached) {
            break;
        }
        request.headers_mut().try_insert(ACCEPT_ENCODING, HeaderValue::from_static(encodings))?;
        match send(&mut app, request.clone(), fresh_for).await?.0 {
            WarmOutcome::AlreadyCached => {}
            next => outcome = next,
        }
    }
    Ok(outcome)
}

async fn send<S, R>(
    app: &mut S,
    mut request: Request<Bytes>,
    fresh_for: Duration,
) -> Result<(WarmOutcome, WarmingProbe), BoxError>
where
    S: Service<Request<RequestBody>, Response = Response<R>, Error: Into<BoxError>>,
    R: Body<Error: Into<BoxError>>,
{
    if let Some(host) =
        request.uri().authority().and_then(|host| HeaderValue::try_from(host.as_str()).ok())
    {
        request.headers_mut().try_entry(HOST)?.or_try_insert(host)?;
    }
    let probe = WarmingProbe::attach(request.extensions_mut(), fresh_for);
    let request = request.map(|body| RequestBody::new(CacheBody::<RequestBody>::from(body)));
    poll_fn(|cx| app.poll_ready(cx)).await.map_err(Into::into)?;
    let (head, body) = app.call(request).await.map_err(Into::into)?.into_parts();

    // The cache has read the body if it had any use for it. One that broke off has the cause.
    let (outcome, mut body) = (probe.outcome(), pin!(body));
    if outcome == Some(Outcome::Miss(Err(Reason::BrokenBody))) {
        while let Some(frame) =
            poll_fn(|cx| body.as_mut().poll_frame(cx).map_ok(drop).map_err(Into::into)).await
        {
            frame?;
        }
    }
    Ok((WarmOutcome::of(outcome, head.status), probe))
}

impl<S> fmt::Debug for Warmer<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Warmer")
            .field("requests", &self.requests.len())
            .field("concurrency", &self.concurrency)
            .finish_non_exhaustive()
    }
}
