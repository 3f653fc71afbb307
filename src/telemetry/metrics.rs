//! The same counts through the `metrics` crate.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::outcome::{Outcome, Tier};
use super::series::{Metric, Series};
use crate::Reason;

macro_rules! metrics {
    ($($(#[$only:meta])? $constant:ident: $kind:ident $name:literal $description:literal)+) => {
        $($(#[$only])? const $constant: Metric = Metric::$kind(concat!("output_cache_", $name), $description);)+
        const ALL: &[Metric] = &[$($(#[$only])? $constant),+];
    };
}

metrics! {
    REQUESTS: Counter "requests_total" "Requests under a cache policy, by route and outcome"
    UNCACHED: Counter "uncached_total" "Bypasses, and misses that were not stored, by route and reason"
    SAVED: Counter "saved_seconds_total" "Handler time that hits and coalesced requests saved"
    INVALIDATIONS: Counter "invalidations_total" "Invalidations, by result"
    STORE_ERRORS: Counter "store_errors_total" "Calls to the shared store that failed or timed out"
    STORE_DURATION: Histogram "store_duration_seconds" "Duration of calls to the shared store"
    STORE_UP: Gauge "store_up" "0 while a breaker keeps requests away from any part of the store"
    LOCAL_BYTES: Gauge "local_bytes" "Size of the memory store or the near tier"
    PAUSES: Gauge "pauses" "Routes that are paused, with one for a pause of everything"
    QUEUE_LENGTH: Gauge "fill_queue_length" "Fills that wait in the fill queue, by route"
    QUEUE_WAIT: Histogram "fill_queue_wait_seconds" "Waits in the fill queue, by route"
    FILL_LIMIT: Gauge "fill_limit" "How many fills may run at once, by route, or 0 for no limit"
    AUDITS: Counter "audits_total" "Hits that were checked against their handler, by route and result"
    SHADOWED: Counter "shadowed_total" "Requests that the handler answered in shadow mode, by route"
    PURGES: Counter "purges_total" "Batches for the hook that purges a CDN, by result"
    #[cfg(feature = "semantic")]
    SEMANTIC: Counter "semantic_searches_total" "Searches for a similar prompt, by route and result"
    #[cfg(feature = "semantic")]
    SEMANTIC_SCORE: Histogram "semantic_score" "Scores of semantic hits, by route"
}

pub(super) struct CacheMetrics {
    /// The `cache` label.
    name: String,
    /// The first of each pair is for failures.
    invalidations: [Series; 2],
    purges: [Series; 2],
    store_errors: Series,
    store_duration: Series,
    store_up: (Series, AtomicBool),
    local_bytes: (Series, AtomicU64),
    pauses: Series,
}

pub(super) struct RouteMetrics {
    requests: [OnceLock<Box<Series>>; 6],
    reasons: [OnceLock<Box<Series>>; Reason::ALL.len()],
    saved: OnceLock<Series>,
    /// A counter takes whole numbers, so the fractions of a second add up here.
    microseconds_saved: AtomicU64,
}

impl RouteMetrics {
    pub(super) fn new() -> Self {
        let reasons = std::array::from_fn(|_| OnceLock::new());
        Self {
            requests: Default::default(),
            reasons,
            saved: OnceLock::new(),
            microseconds_saved: AtomicU64::new(0),
        }
    }
}

impl CacheMetrics {
    pub(super) fn new(name: &str) -> Self {
        ALL.iter().for_each(|metric| metric.describe());
        let plain = |metric: Metric| metric.series(&[("cache", name)]);
        let by_result = |metric: Metric| {
            ["failed", "ok"].map(|result| metric.series(&[("cache", name), ("result", result)]))
        };
        let metrics = Self {
            name: name.to_owned(),
            invalidations: by_result(INVALIDATIONS),
            purges: by_result(PURGES),
            store_errors: plain(STORE_ERRORS),
            store_duration: plain(STORE_DURATION),
            store_up: (plain(STORE_UP), AtomicBool::new(true)),
            local_bytes: (plain(LOCAL_BYTES), AtomicU64::new(0)),
            pauses: plain(PAUSES),
        };
        metrics.renew(0);
        metrics
    }

    /// Alerts need these series to exist before their first event, and while they don't change.
    pub(super) fn renew(&self, pauses: usize) {
        for counter in [&self.invalidations[0], &self.purges[0], &self.store_errors] {
            counter.add(0);
        }
        self.store_up.0.set(self.store_up.1.load(Relaxed).into());
        self.local_bytes.0.set(self.local_bytes.1.load(Relaxed) as f64);
        self.pauses.set(pauses as f64);
    }

    pub(super) fn request(&self, route: &str, series: &RouteMetrics, outcome: Outcome) {
        let (index, name) = match outcome {
            Outcome::Hit(Tier::Shared, _) => (0, "shared_hit"),
            Outcome::Hit(..) => (1, "local_hit"),
            Outcome::Stale(_) => (2, "stale"),
            Outcome::Coalesced { .. } => (3, "coalesced"),
            Outcome::Miss(_) => (4, "miss"),
            Outcome::Bypass(_) => (5, "bypass"),
        };
        series.requests[index]
            .get_or_init(|| self.labelled(REQUESTS, route, ("outcome", name)).into())
            .add(1);
        if let Some(reason) = outcome.reason() {
            let new = || self.labelled(UNCACHED, route, ("reason", reason.as_str())).into();
            series.reasons[reason as usize].get_or_init(new).add(1);
        }
        if let Outcome::Hit(_, saved) | Outcome::Coalesced { saved, .. } = outcome {
            let saved = saved.as_micros() as u64;
            let fraction = series.microseconds_saved.fetch_add(saved, Relaxed) % 1_000_000;
            let seconds = fraction.saturating_add(saved) / 1_000_000;
            if seconds > 0 || series.saved.get().is_none() {
                series.saved.get_or_init(|| self.of_route(SAVED, route)).add(seconds);
            }
        }
    }

    /// [`Self::renew`] for one route.
    pub(super) fn renew_route(&self, route: &str, series: &RouteMetrics, fill_limit: u64) {
        if let Some(saved) = series.saved.get() {
            saved.add(0);
        }
        if fill_limit > 0 {
            self.fill_limit(route, fill_limit);
        }
    }

    pub(super) fn shadowed(&self, route: &str) {
        self.of_route(SHADOWED, route).add(1);
    }

    pub(super) fn audit(&self, route: &str, result: &'static str) {
        // Alerts need this series to exist before its first event.
        self.labelled(AUDITS, route, ("result", "mismatch")).add(0);
        self.labelled(AUDITS, route, ("result", result)).add(1);
    }

    #[cfg(feature = "semantic")]
    pub(super) fn semantic(&self, route: &str, outcome: super::semantic::SemanticOutcome) {
        use super::semantic::SemanticOutcome::{Hit, Miss};
        let result = match outcome {
            Hit { score, .. } => {
                self.of_route(SEMANTIC_SCORE, route).record(score.into());
                "hit"
            }
            Miss(reason) => reason.as_str(),
        };
        self.labelled(SEMANTIC, route, ("result", result)).add(1);
    }

    pub(super) fn purge(&self, succeeded: bool) {
        self.purges[usize::from(succeeded)].add(1);
    }

    /// `waited` is set if a fill has just left it.
    pub(super) fn queue(&self, route: &str, length: u64, waited: Option<Duration>) {
        self.of_route(QUEUE_LENGTH, route).set(length as f64);
        if let Some(waited) = waited {
            self.of_route(QUEUE_WAIT, route).record(waited.as_secs_f64());
        }
    }

    pub(super) fn fill_limit(&self, route: &str, limit: u64) {
        self.of_route(FILL_LIMIT, route).set(limit as f64);
    }

    pub(super) fn invalidation(&self, succeeded: bool) {
        self.invalidations[usize::from(succeeded)].add(1);
    }

    pub(super) fn store_call(&self, took: Duration, succeeded: bool) {
        self.store_duration.record(took.as_secs_f64());
        if !succeeded {
            self.store_errors.add(1);
        }
    }

    pub(super) fn store_availability(&self, available: bool) {
        self.store_up.1.store(available, Relaxed);
        self.store_up.0.set(available.into());
    }

    pub(super) fn local_bytes(&self, bytes: u64) {
        self.local_bytes.1.store(bytes, Relaxed);
        self.local_bytes.0.set(bytes as f64);
    }

    fn of_route(&self, metric: Metric, route: &str) -> Series {
        metric.series(&[("cache", &self.name), ("route", route)])
    }

    fn labelled(&self, metric: Metric, route: &str, label: (&'static str, &str)) -> Series {
        metric.series(&[("cache", &self.name), ("route", route), label])
    }
}
