//! Where events are recorded: for [`Stats`], for `tracing`, and for `metrics`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;
use tracing::field::Empty;

use super::findings::{self, AuditResult, RequestDifference};
use super::histogram::Histogram;
use super::invalidations::{self, Named};
#[cfg(feature = "metrics")]
use super::metrics::CacheMetrics;
use super::routes::{RouteId, Routes};
use super::stats::{FillQueue, Stats};
use crate::Reason;
use crate::telemetry::Outcome;

pub(crate) struct Counters {
    #[cfg(feature = "admin")]
    name: String,
    routes: Routes,
    invalidations: AtomicU64,
    failed_invalidations: AtomicU64,
    purges: AtomicU64,
    failed_purges: AtomicU64,
    store_errors: AtomicU64,
    store_latency: Histogram,
    #[cfg(feature = "admin")]
    history: std::sync::Mutex<invalidations::History>,
    #[cfg(feature = "write-behind")]
    write_queues: super::write_queues::WriteQueues,
    #[cfg(feature = "metrics")]
    exported: CacheMetrics,
}

#[cfg_attr(
    not(feature = "metrics"),
    allow(unused_variables, reason = "only `metrics` has labels and gauges")
)]
impl Counters {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            #[cfg(feature = "admin")]
            name: name.to_owned(),
            routes: Routes::new(),
            invalidations: AtomicU64::new(0),
            failed_invalidations: AtomicU64::new(0),
            purges: AtomicU64::new(0),
            failed_purges: AtomicU64::new(0),
            store_errors: AtomicU64::new(0),
            store_latency: Histogram::default(),
            #[cfg(feature = "admin")]
            history: Default::default(),
            #[cfg(feature = "write-behind")]
            write_queues: super::write_queues::WriteQueues::new(name),
            #[cfg(feature = "metrics")]
            exported: CacheMetrics::new(name),
        }
    }

    /// The cache's prefix.
    #[cfg(feature = "admin")]
    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn route(&self, pattern: Option<&str>) -> RouteId {
        self.routes.find(pattern)
    }

    /// The span of one request, which [`Self::request`] completes. It names the route's pattern
    /// and never the URL, which may hold secrets.
    pub(crate) fn span(&self, route: RouteId) -> Span {
        tracing::debug_span!(
            "cache",
            route = &*self.routes.get(route).pattern,
            outcome = Empty,
            reason = Empty
        )
    }

    pub(crate) fn request(&self, route: RouteId, outcome: Outcome, span: &Span) {
        let route = self.routes.get(route);
        route.count(outcome);
        #[cfg(feature = "metrics")]
        self.exported.request(&route.pattern, &route.exported, outcome);
        let reason = || outcome.reason().map(Reason::as_str);
        if !span.is_disabled() {
            span.record("outcome", outcome.name());
            if let Some(reason) = reason() {
                span.record("reason", reason);
            }
        }
        tracing::debug!(parent: span, route = &*route.pattern, outcome = outcome.name(), reason = reason(), "answered");
    }

    /// The handler has answered a request, whatever [`Self::request`] was told.
    pub(crate) fn shadowed(&self, route: RouteId) {
        self.routes.get(route).count_shadowed();
        #[cfg(feature = "metrics")]
        self.exported.shadowed(&self.routes.get(route).pattern);
    }

    /// `requests` is `None` if the filling request is unknown.
    pub(crate) fn audit(
        &self,
        route: RouteId,
        handler: u64,
        verdict: AuditResult,
        requests: Option<RequestDifference>,
    ) {
        let route = self.routes.get(route);
        #[cfg(feature = "metrics")]
        self.exported.audit(&route.pattern, verdict.name());
        let to_log = route.findings().record(handler, verdict, requests);
        if let Some(mismatch) = to_log {
            findings::log(&route.pattern, &mismatch);
        }
    }

    pub(crate) fn audit_skipped(&self, route: RouteId) {
        self.routes.get(route).findings().note_skipped();
        #[cfg(feature = "metrics")]
        self.exported.audit(&self.routes.get(route).pattern, "skipped");
    }

    /// Whether this handler of the route has lately disagreed with itself, so that audits are of no use.
    pub(crate) fn audits_are_paused(&self, route: RouteId, handler: u64) -> bool {
        self.routes.get(route).findings().is_paused(handler)
    }

    /// Notes the hashes of a shadowed request and of its handler's answer, which the entry differs
    /// from. Returns whether the handler has now disagreed with itself.
    pub(crate) fn shadow_answer(&self, route: RouteId, request: u64, answer: u64) -> bool {
        self.routes.get(route).findings().note_answer(request, answer)
    }

    #[cfg(feature = "semantic")]
    pub(crate) fn semantic(&self, route: RouteId, outcome: super::semantic::SemanticOutcome) {
        self.routes.get(route).semantic().count(outcome);
        #[cfg(feature = "metrics")]
        self.exported.semantic(&self.routes.get(route).pattern, outcome);
    }

    /// Without a `cause` it is no failure, and is not logged.
    #[cfg(feature = "semantic")]
    pub(crate) fn log_semantic_failure(
        &self,
        route: RouteId,
        reason: super::semantic::SemanticMiss,
        cause: Option<&str>,
    ) {
        let route = self.routes.get(route);
        if cause.is_some() && route.semantic().may_log() {
            tracing::warn!(route = &*route.pattern, %reason, cause, "a prompt is matched exactly only; this is logged once a minute for each route");
        }
    }

    #[cfg(feature = "write-behind")]
    pub(crate) fn write_queues(&self) -> &super::write_queues::WriteQueues {
        &self.write_queues
    }

    pub(crate) fn purge(&self, succeeded: bool) {
        if succeeded { &self.purges } else { &self.failed_purges }.fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        self.exported.purge(succeeded);
    }

    /// A fill starts to wait in a queue, and does so until the result is dropped.
    pub(crate) fn fill_queued(&self, route: RouteId) -> QueuedFill<'_> {
        let length = self.routes.get(route).join_queue();
        #[cfg(feature = "metrics")]
        self.exported.queue(&self.routes.get(route).pattern, length, None);
        QueuedFill { counters: self, route, since: Instant::now() }
    }

    pub(crate) fn fill_limit(&self, route: RouteId, limit: Option<usize>) {
        let (route, limit) = (self.routes.get(route), limit.unwrap_or(0) as u64);
        if route.set_fill_limit(limit) {
            #[cfg(feature = "metrics")]
            self.exported.fill_limit(&route.pattern, limit);
        }
    }

    /// An invalidation of these names starts, for a request on `route`.
    pub(crate) fn trace_invalidation<'a>(
        &self,
        names: impl ExactSizeIterator<Item = Named<'a>> + Clone,
        route: &str,
    ) {
        if names.len() > 0 {
            #[cfg(feature = "admin")]
            crate::util::lock(&self.history).note(names.clone(), route);
            invalidations::log(names, route);
        }
    }

    #[cfg(feature = "admin")]
    pub(crate) fn latest_and_most_frequent_invalidations(
        &self,
        count: usize,
    ) -> [Vec<invalidations::Seen>; 2] {
        crate::util::lock(&self.history).latest_and_most_frequent(count)
    }

    /// How long ago a route in the statistics last had this reason.
    #[cfg(feature = "admin")]
    pub(crate) fn time_since(&self, pattern: &str, reason: Reason) -> Duration {
        let pattern = Some(pattern).filter(|pattern| *pattern != crate::route::OTHER);
        self.routes.get(self.route(pattern)).time_since(reason)
    }

    /// Called about once a second while there are requests.
    pub(crate) fn tick(&self, pauses: usize) {
        #[cfg(feature = "metrics")]
        {
            self.exported.renew(pauses);
            for route in self.routes.iter() {
                self.exported.renew_route(&route.pattern, &route.exported, route.fill_limit());
            }
        }
    }

    pub(crate) fn invalidation(&self, succeeded: bool) {
        if succeeded { &self.invalidations } else { &self.failed_invalidations }
            .fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        self.exported.invalidation(succeeded);
    }

    pub(crate) fn store_call(&self, took: Duration, succeeded: bool) {
        self.store_latency.record(took);
        if !succeeded {
            self.store_errors.fetch_add(1, Relaxed);
        }
        #[cfg(feature = "metrics")]
        self.exported.store_call(took, succeeded);
    }

    pub(crate) fn store_availability(&self, available: bool) {
        #[cfg(feature = "metrics")]
        self.exported.store_availability(available);
    }

    pub(crate) fn local_bytes(&self, bytes: impl FnOnce() -> u64) {
        #[cfg(feature = "metrics")]
        self.exported.local_bytes(bytes());
    }

    pub(crate) fn snapshot(&self) -> Stats {
        let mut stats = Stats {
            invalidations: self.invalidations.load(Relaxed),
            failed_invalidations: self.failed_invalidations.load(Relaxed),
            purges: self.purges.load(Relaxed),
            failed_purges: self.failed_purges.load(Relaxed),
            store_errors: self.store_errors.load(Relaxed),
            store_latency: self.store_latency.snapshot(),
            #[cfg(feature = "write-behind")]
            write_queues: self.write_queues.snapshot(),
            ..Stats::default()
        };
        for route in self.routes.iter() {
            let requests = route.snapshot();
            if requests.count() > 0 {
                stats.total.add(&requests);
                stats.routes.insert(route.pattern.to_string(), requests);
            }
            if let Some(audits) = route.findings().snapshot() {
                stats.audits += audits.count;
                stats.audit_mismatches += audits.mismatches;
                stats.audited_routes.insert(route.pattern.to_string(), audits);
            }
            #[cfg(feature = "semantic")]
            if let Some(hits) = route.semantic().snapshot() {
                stats.semantic_hits += hits.count;
                stats.semantic_routes.insert(route.pattern.to_string(), hits);
            }
            let queue = route.queue_snapshot();
            if queue != FillQueue::default() {
                stats.queued_fills += queue.length;
                stats.fill_queues.insert(route.pattern.to_string(), queue);
            }
        }
        stats
    }
}

pub(crate) struct QueuedFill<'a> {
    counters: &'a Counters,
    route: RouteId,
    since: Instant,
}

impl Drop for QueuedFill<'_> {
    fn drop(&mut self) {
        let (route, waited) = (self.counters.routes.get(self.route), self.since.elapsed());
        let _length = route.leave_queue(waited);
        #[cfg(feature = "metrics")]
        self.counters.exported.queue(&route.pattern, _length, Some(waited));
    }
}
