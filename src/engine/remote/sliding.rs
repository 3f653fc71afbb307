//! Sliding expiry in a shared store. An entry's TTL there is its idle time plus a renewal
//! interval, and each instance renews it once in that interval at most.

use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::store::entry::{Edition, Entry};
use crate::store::key::Key;

const MAX_KEYS: usize = 32_768;

/// How old each entry was when this instance last renewed it. Forgetting one costs a renewal.
pub(super) struct Renewals(Cache<Key, (Edition, Duration)>);

impl Renewals {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_KEYS))
    }

    /// Notes a hit on an entry that has just been read. Returns its new TTL if a renewal is due.
    pub(super) fn note_hit(&self, key: Key, entry: &Entry) -> Option<Duration> {
        let lifetime = &entry.lifetime;
        if lifetime.idle.is_zero() {
            return None;
        }
        if let Some((_, renewed)) =
            self.0.get(&key).filter(|(edition, _)| *edition == entry.edition)
        {
            entry.renew(renewed);
        }
        let now = Instant::now();
        if entry.unrenewed(now) < lifetime.renewal_interval() {
            return None;
        }
        let elapsed = entry.elapsed(now);
        entry.renew(elapsed);
        self.0.insert(key, (entry.edition, elapsed));
        Some(lifetime.store_ttl(elapsed))
    }
}
