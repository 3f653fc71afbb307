//! Counters of what the cache has done.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Reason;
use crate::outcome::Outcome;

/// What this instance's cache has done since it was made, from [`Cache::stats`](crate::Cache::stats).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Requests answered from a fresh entry.
    pub hits: u64,
    /// Requests answered from a stale entry.
    pub stale: u64,
    /// Requests answered by another request's fill.
    pub coalesced: u64,
    /// Requests that were looked up and then ran the handler.
    pub misses: u64,
    /// Requests that weren't looked up.
    pub bypasses: u64,
    /// The bypasses, and the misses that weren't stored, by reason.
    pub reasons: BTreeMap<Reason, u64>,
    /// Invalidations that succeeded.
    pub invalidations: u64,
    /// Invalidations that failed, those of [`Invalidates`](crate::Invalidates) included.
    pub failed_invalidations: u64,
    /// Calls to the store that failed or timed out.
    pub store_errors: u64,
    /// `false` while the breaker keeps requests away from any part of the store.
    pub store_available: bool,
    /// The bytes that the memory store or the near tier holds.
    pub local_bytes: u64,
    /// Requests that are waiting for another request's fill right now.
    pub waiters: u64,
}

#[derive(Default)]
pub(crate) struct Counters {
    hits: AtomicU64,
    stale: AtomicU64,
    coalesced: AtomicU64,
    misses: AtomicU64,
    bypasses: AtomicU64,
    reasons: [AtomicU64; Reason::ALL.len()],
    invalidations: AtomicU64,
    failed_invalidations: AtomicU64,
    store_errors: AtomicU64,
}

impl Counters {
    pub(crate) fn request(&self, outcome: Outcome) {
        add(match outcome {
            Outcome::Hit(_) => &self.hits,
            Outcome::Stale(_) => &self.stale,
            Outcome::Coalesced => &self.coalesced,
            Outcome::Miss(_) => &self.misses,
            Outcome::Bypass(_) => &self.bypasses,
        });
        if let Some(reason) = outcome.reason() {
            add(&self.reasons[reason as usize]);
        }
    }

    pub(crate) fn invalidation(&self, succeeded: bool) {
        add(if succeeded { &self.invalidations } else { &self.failed_invalidations });
    }

    pub(crate) fn store_error(&self) {
        add(&self.store_errors);
    }

    pub(crate) fn snapshot(&self) -> Stats {
        let read = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let reasons = Reason::ALL.iter().copied().zip(self.reasons.iter().map(read));
        Stats {
            hits: read(&self.hits),
            stale: read(&self.stale),
            coalesced: read(&self.coalesced),
            misses: read(&self.misses),
            bypasses: read(&self.bypasses),
            reasons: reasons.filter(|(_, count)| *count > 0).collect(),
            invalidations: read(&self.invalidations),
            failed_invalidations: read(&self.failed_invalidations),
            store_errors: read(&self.store_errors),
            ..Stats::default()
        }
    }
}

fn add(counter: &AtomicU64) {
    counter.fetch_add(1, Ordering::Relaxed);
}
