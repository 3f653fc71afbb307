//! What the cache has done, as a snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::audits::Audits;
use crate::Reason;

/// What this instance's cache has done since it was made, from [`Cache::stats`](crate::Cache::stats).
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The requests of all routes.
    pub total: Requests,
    /// The requests of each route pattern, such as `/products/{id}`. Values count under
    /// `(values)`, and requests that matched no pattern under `(other)`, as do all patterns
    /// after the first 512.
    pub routes: BTreeMap<String, Requests>,
    /// Whether everything is [paused](crate::Cache::pause_all). Like the next two, it is the whole fleet's, as this
    /// instance last heard it. One without requests doesn't ask.
    pub is_paused: bool,
    /// The routes that are [paused](crate::Cache::pause) by name.
    pub paused_routes: BTreeSet<String>,
    /// The routes whose TTL is [overridden](crate::Cache::override_ttl).
    pub ttl_overrides: BTreeMap<String, Duration>,
    /// Invalidations that succeeded.
    pub invalidations: u64,
    /// Invalidations that failed, those of [`Invalidates`](crate::Invalidates) included.
    pub failed_invalidations: u64,
    /// Calls to the shared store that failed or timed out.
    pub store_errors: u64,
    /// How long the calls to the shared store took.
    pub store_latency: Latency,
    /// `false` while a breaker keeps requests away from any part of the store.
    pub store_available: bool,
    /// The bytes that the memory store or the near tier holds.
    pub local_bytes: u64,
    /// Requests that are waiting for another request's fill right now.
    pub waiters: u64,
    /// Fills that are waiting in a fill queue right now.
    pub queued_fills: u64,
    /// The fill queue of each route pattern that has a limit, or has ever made a fill wait.
    pub fill_queues: BTreeMap<String, FillQueue>,
    /// Hits that were checked against their handler, under
    /// [`audit`](crate::CachePolicy::audit) or [`shadow`](crate::CachePolicy::shadow).
    pub audits: u64,
    /// Those of them that were wrong.
    pub audit_mismatches: u64,
    /// Audits that have yet to reach their verdict.
    pub pending_audits: u64,
    /// What the audits of each route pattern have found.
    pub audited_routes: BTreeMap<String, Audits>,
    /// Batches that the hook of [`purge_with`](crate::CacheBuilder::purge_with) has purged.
    pub purges: u64,
    /// Its calls that failed, from the fifth in a row. Their purges are kept, and tried again.
    pub failed_purges: u64,
    /// Hits that came from a similar prompt, under [`semantic`](crate::CachePolicy::semantic).
    #[cfg(feature = "semantic")]
    pub semantic_hits: u64,
    /// Those of each route pattern, with their scores.
    #[cfg(feature = "semantic")]
    pub semantic_routes: BTreeMap<String, super::semantic::SemanticHits>,
    /// Each [write-behind](crate::Cache::write_behind) queue that this instance has started, by name.
    #[cfg(feature = "write-behind")]
    pub write_queues: BTreeMap<String, super::write_queues::WriteQueue>,
    /// Set if the cache [follows](crate::CacheBuilder::follow) PostgreSQL.
    #[cfg(feature = "postgres")]
    pub postgres: Option<PostgresStats>,
}

/// How well a cache keeps up with the database that it follows.
#[cfg(feature = "postgres")]
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PostgresStats {
    /// How long ago it was last known that every commit had been invalidated. It is zero for an idle
    /// cache, which catches up before it answers.
    pub lag: Duration,
    /// How long a commit has been waiting for the slowest [standby](crate::Postgres::replica).
    pub standby_lag: Duration,
    /// Why the last attempt to catch up failed, and each watch that a migration has broken.
    pub problems: Vec<String>,
}

/// The queue in which a route's misses wait when its handler is overloaded. See
/// [`CachePolicy::fill_queue`](crate::CachePolicy::fill_queue).
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FillQueue {
    /// Fills that are waiting right now.
    pub length: u64,
    /// How many fills could run at once when the last one started: the limit that the queue has
    /// found, or `max_concurrent_fills` if that is lower. `None` if there was no limit.
    pub limit: Option<u64>,
    /// How long fills have waited, of those that had to.
    pub waits: Latency,
}

/// Requests by outcome. Each counts under one of `hits`, `stale`, `coalesced`, `misses` and
/// `bypasses`.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Requests {
    /// Answered from a fresh entry.
    pub hits: u64,
    /// The hits from this process: from the memory store or the near tier.
    pub local_hits: u64,
    /// The hits from the shared store.
    pub shared_hits: u64,
    /// Answered from a stale entry.
    pub stale: u64,
    /// Answered by another request's fill.
    pub coalesced: u64,
    /// Looked up, and then answered by the handler.
    pub misses: u64,
    /// Answered by the handler without regard to the cache.
    pub bypasses: u64,
    /// The requests under [`shadow`](crate::CachePolicy::shadow). The handler answered each, and the
    /// other counts say what the cache would have done.
    pub shadowed: u64,
    /// The bypasses, and the misses that weren't stored, by reason.
    pub reasons: BTreeMap<Reason, u64>,
    /// How long the handlers would have taken for the hits and the coalesced requests.
    pub time_saved: Duration,
}

/// The durations of calls, or of waits.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Latency {
    /// How many there were.
    pub count: u64,
    /// Their sum.
    pub total: Duration,
    /// A bound on the median, at most twice the true one.
    pub p50: Duration,
    /// A bound on the 99th percentile, at most twice the true one.
    pub p99: Duration,
}

impl Requests {
    /// How many requests there were.
    pub fn count(&self) -> u64 {
        self.hits + self.stale + self.coalesced + self.misses + self.bypasses
    }

    /// The share of requests that the cache answered, from 0 to 1.
    pub fn hit_ratio(&self) -> f64 {
        (self.hits + self.stale + self.coalesced) as f64 / self.count().max(1) as f64
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.hits += other.hits;
        self.local_hits += other.local_hits;
        self.shared_hits += other.shared_hits;
        self.stale += other.stale;
        self.coalesced += other.coalesced;
        self.misses += other.misses;
        self.bypasses += other.bypasses;
        self.shadowed += other.shadowed;
        self.time_saved = self.time_saved.saturating_add(other.time_saved);
        for (reason, count) in &other.reasons {
            *self.reasons.entry(*reason).or_default() += count;
        }
    }
}
