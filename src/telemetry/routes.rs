//! The counters of each route pattern. Finding and counting take no lock and allocate nothing,
//! once a route has been seen.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use quick_cache::DefaultHashBuilder;

use super::findings::Findings;
use super::histogram::Histogram;
use super::outcome::{Outcome, Tier};
use super::stats::{FillQueue, Requests};
use crate::Reason;
use crate::util::{lock, thread_number};

const MAX_ROUTES: usize = 512;
/// At most half are used, so a search always ends.
const SLOTS: usize = 2 * MAX_ROUTES;
/// Threads count in different cache lines, so that they don't slow each other down.
const STRIPES: usize = 8;

/// A place in [`Routes`].
#[derive(Clone, Copy)]
pub(crate) struct RouteId(usize);

impl RouteId {
    const OTHER: Self = Self(SLOTS);

    pub(crate) fn number(self) -> u64 {
        self.0 as u64
    }
}

pub(super) struct Routes {
    /// An open-addressed table that only grows, and then the slot of everything else.
    slots: Box<[OnceLock<Box<Route>>]>,
    used: AtomicUsize,
    hasher: DefaultHashBuilder,
}

pub(super) struct Route {
    pub(super) pattern: Box<str>,
    stripes: [Stripe; STRIPES],
    reasons: [AtomicU64; Reason::ALL.len()],
    /// When each was last given, in milliseconds of Unix time.
    #[cfg(feature = "admin")]
    reasons_seen: [AtomicU64; Reason::ALL.len()],
    queue_length: AtomicU64,
    /// Zero stands for none.
    fill_limit: AtomicU64,
    queue_waits: Histogram,
    shadowed: AtomicU64,
    findings: Mutex<Findings>,
    #[cfg(feature = "semantic")]
    semantic: Mutex<super::semantic::SemanticRecord>,
    #[cfg(feature = "metrics")]
    pub(super) exported: super::metrics::RouteMetrics,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    local_hits: AtomicU64,
    shared_hits: AtomicU64,
    stale: AtomicU64,
    coalesced: AtomicU64,
    misses: AtomicU64,
    bypasses: AtomicU64,
    microseconds_saved: AtomicU64,
}

impl Routes {
    pub(super) fn new() -> Self {
        let slots = (0..=SLOTS).map(|_| OnceLock::new()).collect();
        Self { slots, used: AtomicUsize::new(0), hasher: DefaultHashBuilder::default() }
    }

    pub(super) fn find(&self, pattern: Option<&str>) -> RouteId {
        let Some(pattern) = pattern else { return RouteId::OTHER };
        let first = self.hasher.hash_one(pattern) as usize % SLOTS;
        for index in (first..SLOTS).chain(0..first) {
            let slot = &self.slots[index];
            if slot.get().is_none() && self.used.load(Relaxed) >= MAX_ROUTES {
                break;
            }
            let route = slot.get_or_init(|| {
                self.used.fetch_add(1, Relaxed);
                Route::new(pattern)
            });
            if *route.pattern == *pattern {
                return RouteId(index);
            }
        }
        RouteId::OTHER
    }

    pub(super) fn get(&self, id: RouteId) -> &Route {
        self.slots[id.0].get_or_init(|| Route::new(crate::route::OTHER))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Route> {
        self.slots.iter().filter_map(|slot| slot.get().map(Box::as_ref))
    }
}

impl Route {
    fn new(pattern: &str) -> Box<Self> {
        Box::new(Self {
            pattern: pattern.into(),
            stripes: Default::default(),
            reasons: std::array::from_fn(|_| AtomicU64::new(0)),
            #[cfg(feature = "admin")]
            reasons_seen: std::array::from_fn(|_| AtomicU64::new(0)),
            queue_length: AtomicU64::new(0),
            fill_limit: AtomicU64::new(0),
            queue_waits: Histogram::default(),
            shadowed: AtomicU64::new(0),
            findings: Mutex::default(),
            #[cfg(feature = "semantic")]
            semantic: Mutex::default(),
            #[cfg(feature = "metrics")]
            exported: super::metrics::RouteMetrics::new(),
        })
    }

    pub(super) fn count(&self, outcome: Outcome) {
        let stripe = &self.stripes[thread_number() % STRIPES];
        let counter = match outcome {
            Outcome::Hit(Tier::Shared, _) => &stripe.shared_hits,
            Outcome::Hit(..) => &stripe.local_hits,
            Outcome::Stale(_) => &stripe.stale,
            Outcome::Coalesced { .. } => &stripe.coalesced,
            Outcome::Miss(_) => &stripe.misses,
            Outcome::Bypass(_) => &stripe.bypasses,
        };
        counter.fetch_add(1, Relaxed);
        if let Outcome::Hit(_, saved) | Outcome::Coalesced { saved, .. } = outcome {
            stripe.microseconds_saved.fetch_add(saved.as_micros() as u64, Relaxed);
        }
        if let Some(reason) = outcome.reason() {
            self.reasons[reason as usize].fetch_add(1, Relaxed);
            #[cfg(feature = "admin")]
            self.reasons_seen[reason as usize].store(unix_millis(), Relaxed);
        }
    }

    #[cfg(feature = "admin")]
    pub(super) fn time_since(&self, reason: Reason) -> Duration {
        Duration::from_millis(
            unix_millis().saturating_sub(self.reasons_seen[reason as usize].load(Relaxed)),
        )
    }

    pub(super) fn count_shadowed(&self) {
        self.shadowed.fetch_add(1, Relaxed);
    }

    pub(super) fn findings(&self) -> MutexGuard<'_, Findings> {
        lock(&self.findings)
    }

    #[cfg(feature = "semantic")]
    pub(super) fn semantic(&self) -> MutexGuard<'_, super::semantic::SemanticRecord> {
        lock(&self.semantic)
    }

    /// Returns the queue's length, as does the next.
    pub(super) fn join_queue(&self) -> u64 {
        self.queue_length.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn leave_queue(&self, waited: Duration) -> u64 {
        self.queue_waits.record(waited);
        self.queue_length.fetch_sub(1, Relaxed) - 1
    }

    #[cfg(feature = "metrics")]
    pub(super) fn fill_limit(&self) -> u64 {
        self.fill_limit.load(Relaxed)
    }

    /// Returns `true` if it has changed.
    pub(super) fn set_fill_limit(&self, limit: u64) -> bool {
        self.fill_limit.load(Relaxed) != limit && self.fill_limit.swap(limit, Relaxed) != limit
    }

    pub(super) fn queue_snapshot(&self) -> FillQueue {
        FillQueue {
            length: self.queue_length.load(Relaxed),
            limit: Some(self.fill_limit.load(Relaxed)).filter(|&limit| limit > 0),
            waits: self.queue_waits.snapshot(),
        }
    }

    pub(super) fn snapshot(&self) -> Requests {
        let sum = |counter: fn(&Stripe) -> &AtomicU64| {
            self.stripes
                .iter()
                .map(|stripe| counter(stripe).load(Relaxed))
                .fold(0, u64::saturating_add)
        };
        let (local_hits, shared_hits) =
            (sum(|stripe| &stripe.local_hits), sum(|stripe| &stripe.shared_hits));
        let reasons = Reason::ALL
            .iter()
            .zip(&self.reasons)
            .map(|(reason, count)| (*reason, count.load(Relaxed)));
        Requests {
            hits: local_hits + shared_hits,
            local_hits,
            shared_hits,
            stale: sum(|stripe| &stripe.stale),
            coalesced: sum(|stripe| &stripe.coalesced),
            misses: sum(|stripe| &stripe.misses),
            bypasses: sum(|stripe| &stripe.bypasses),
            shadowed: self.shadowed.load(Relaxed),
            reasons: reasons.filter(|(_, count)| *count > 0).collect(),
            time_saved: Duration::from_micros(sum(|stripe| &stripe.microseconds_saved)),
        }
    }
}

#[cfg(feature = "admin")]
fn unix_millis() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
