//! Where events are recorded: for [`Stats`], for `tracing`, and for `metrics`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tracing::Span;
use tracing::field::Empty;

#[cfg(feature = "metrics")]
use super::exported::CacheMetrics;
use super::routes::{RouteId, Routes};
use super::{Latency, Stats};
use crate::Reason;
use crate::outcome::Outcome;

/// Bucket `n` counts calls that took less than `2^n` µs. The last is about a minute.
const BUCKETS: usize = 27;

pub(crate) struct Counters {
    routes: Routes,
    invalidations: AtomicU64,
    failed_invalidations: AtomicU64,
    store_errors: AtomicU64,
    store_microseconds: AtomicU64,
    store_buckets: [AtomicU64; BUCKETS],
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
            routes: Routes::new(),
            invalidations: AtomicU64::new(0),
            failed_invalidations: AtomicU64::new(0),
            store_errors: AtomicU64::new(0),
            store_microseconds: AtomicU64::new(0),
            store_buckets: Default::default(),
            #[cfg(feature = "metrics")]
            exported: CacheMetrics::new(name),
        }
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
        self.exported.request(route, outcome);
        let reason = || outcome.reason().map(Reason::as_str);
        if !span.is_disabled() {
            span.record("outcome", outcome.name());
            reason().inspect(|reason| _ = span.record("reason", reason));
        }
        tracing::debug!(parent: span, route = &*route.pattern, outcome = outcome.name(), reason = reason(), "answered");
    }

    pub(crate) fn invalidation(&self, succeeded: bool) {
        if succeeded { &self.invalidations } else { &self.failed_invalidations }
            .fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        self.exported.invalidation(succeeded);
    }

    pub(crate) fn store_call(&self, took: Duration, succeeded: bool) {
        let microseconds = took.as_micros() as u64;
        let bucket = (u64::BITS - microseconds.leading_zeros()) as usize;
        self.store_buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.store_microseconds.fetch_add(microseconds, Relaxed);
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
            store_errors: self.store_errors.load(Relaxed),
            store_latency: self.store_latency(),
            ..Stats::default()
        };
        for route in self.routes.iter() {
            let requests = route.snapshot();
            if requests.count() > 0 {
                stats.total.add(&requests);
                stats.routes.insert(route.pattern.to_string(), requests);
            }
        }
        stats
    }

    fn store_latency(&self) -> Latency {
        let buckets = self.store_buckets.each_ref().map(|bucket| bucket.load(Relaxed));
        let count: u64 = buckets.iter().sum();
        let percentile = |percent: u64| {
            let mut below = 0;
            let bucket = buckets.iter().position(|bucket| {
                below += bucket;
                below > 0 && below * 100 >= count * percent
            });
            bucket.map_or(Duration::ZERO, |bucket| Duration::from_micros(1 << bucket))
        };
        Latency {
            count,
            total: Duration::from_micros(self.store_microseconds.load(Relaxed)),
            p50: percentile(50),
            p99: percentile(99),
        }
    }
}
