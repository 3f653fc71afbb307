//! Sliding expiry. In memory each hit renews the entry. In a shared store its TTL is the idle
//! time plus a renewal interval, and each instance renews it once in that interval at most.

use std::sync::Arc;
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::Tier;
use super::remote::Remote;
use crate::store::entry::{Edition, Entry};
use crate::store::key::Key;
use crate::util::detach;

const MAX_KEYS: usize = 32_768;

/// How old each entry was when this instance last renewed it. Forgetting one costs a renewal.
pub(super) struct Renewals(Cache<Key, (Edition, Duration)>);

impl Renewals {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_KEYS))
    }
}

/// Whether an entry in this process may be used. A near copy that is due for renewal may not,
/// so that the store is asked whether the entry has idled out.
pub(super) fn use_local(entry: &Entry, tier: Tier, now: Instant) -> bool {
    let lifetime = &entry.lifetime;
    if lifetime.idle.is_zero() {
        return true;
    }
    if tier != Tier::Memory {
        return entry.unrenewed(now) < lifetime.renewal_interval();
    }
    let alive = entry.unrenewed(now) < lifetime.idle;
    if alive {
        entry.renew(entry.elapsed(now));
    }
    alive
}

impl Remote {
    /// Renews an entry that has just been read, if that is due.
    pub(super) fn slide(self: &Arc<Self>, partition: usize, key: Key, entry: &Entry) {
        let (lifetime, now) = (&entry.lifetime, Instant::now());
        if lifetime.idle.is_zero() {
            return;
        }
        if let Some((_, renewed)) =
            self.renewals.0.get(&key).filter(|(edition, _)| *edition == entry.edition)
        {
            entry.renew(renewed);
        }
        if entry.unrenewed(now) >= lifetime.renewal_interval() {
            let elapsed = entry.elapsed(now);
            entry.renew(elapsed);
            self.renewals.0.insert(key, (entry.edition, elapsed));
            let (remote, ttl) = (Arc::clone(self), lifetime.store_ttl(elapsed));
            detach(async move {
                let _ = remote
                    .call(partition, &mut remote.full_budget(), |store| store.touch(&key, ttl))
                    .await;
            });
        }
    }
}
