//! The entries in this process, and when they may be served: always if they are the store itself,
//! and under a lease if they are a near tier.

use std::sync::{Arc, OnceLock};

use tokio::time::Instant;

use super::barrier::Barrier;
use super::near::Near;
use crate::Reason;
use crate::store::entry::{Edition, Entry, Item, VariantOf, Vary};
use crate::store::key::Key;
use crate::store::memory::{LocalEntry, Memory, Watch};
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::telemetry::{Counters, Tier};

pub(crate) struct Local {
    memory: Arc<Memory>,
    role: LocalRole,
    barrier: OnceLock<Arc<Barrier>>,
    counters: Arc<Counters>,
}

pub(super) enum LocalRole {
    /// There is no shared store.
    Store,
    NearTier(Near),
    /// There is a shared store, and nothing is kept here.
    Off,
}

impl Local {
    pub(super) fn new(memory: Arc<Memory>, role: LocalRole, counters: Arc<Counters>) -> Self {
        Self { memory, role, barrier: OnceLock::new(), counters }
    }

    /// From now on, every look-up has to pass it.
    #[cfg(feature = "postgres")]
    pub(crate) fn put_up_barrier(&self) -> Arc<Barrier> {
        Arc::clone(self.barrier.get_or_init(|| Arc::new(Barrier::new())))
    }

    pub(super) fn barrier(&self) -> Option<&Barrier> {
        self.barrier.get().map(|barrier| &**barrier)
    }

    pub(super) fn near(&self) -> Option<&Near> {
        if let LocalRole::NearTier(near) = &self.role { Some(near) } else { None }
    }

    /// What a hit here is reported as.
    #[inline]
    pub(crate) fn tier(&self) -> Tier {
        if matches!(self.role, LocalRole::Store) { Tier::Memory } else { Tier::Near }
    }

    /// The key that a request's entry would be under, and a valid entry there, fresh or not.
    pub(crate) fn get(
        &self,
        key: &Key,
        variant_of: VariantOf<'_>,
        now: Instant,
    ) -> (Key, Option<Arc<LocalEntry>>) {
        if !self.may_serve(now) {
            return (*key, None);
        }
        let (slot, local) = self.get_unchecked(key, variant_of, now);
        (slot, local.filter(|local| self.is_usable(local, now)))
    }

    /// Whether [`Self::get`] would find the same fresh entry again.
    #[inline]
    pub(crate) fn still_has(&self, local: &LocalEntry, now: Instant) -> bool {
        self.may_serve(now) && local.is_valid() && slide(local, self.tier(), now)
    }

    /// [`Self::get`] without a lease, and with what was filled during the outage. Only this
    /// instance's own invalidations are sure to have reached these.
    pub(super) fn get_while_store_is_down(
        &self,
        key: &Key,
        variant_of: VariantOf<'_>,
        now: Instant,
    ) -> (Key, Option<Arc<LocalEntry>>) {
        let (slot, local) = self.get_unchecked(key, variant_of, now);
        (slot, local.filter(|local| slide(local, Tier::Memory, now)))
    }

    /// Whether `slot` holds something other than the editions that a look-up has `seen`. Unless this
    /// process `stands_alone`, that has to be an entry that may be served.
    pub(super) fn has_changed(
        &self,
        slot: &Key,
        seen: [Option<Edition>; 2],
        stands_alone: bool,
        now: Instant,
    ) -> bool {
        let stands_alone = stands_alone && self.barrier().is_none_or(Barrier::is_open);
        match (stands_alone || self.may_serve(now)).then(|| self.memory.get(slot, now)).flatten() {
            Some(Item::Entry(local)) if !seen.contains(&Some(local.edition)) => {
                match stands_alone {
                    true => !local.has_idled_out(now),
                    false => self.is_usable(&local, now) && local.is_servable(now),
                }
            }
            Some(Item::Directory(_)) => stands_alone,
            _ => false,
        }
    }

    /// Whether every invalidation that has returned, on any instance, has been applied here.
    pub(super) fn is_leased(&self) -> bool {
        self.near().is_some_and(|near| near.is_leased(Instant::now()))
    }

    #[inline]
    fn is_usable(&self, local: &LocalEntry, now: Instant) -> bool {
        !local.is_provisional() && slide(local, self.tier(), now)
    }

    /// Ask this before looking at an entry. Otherwise an invalidation could be applied and the
    /// lease renewed in between, and the invalidated entry be served under the new lease.
    #[inline]
    fn may_serve(&self, now: Instant) -> bool {
        let is_current = match &self.role {
            LocalRole::Store => true,
            LocalRole::NearTier(near) => near.is_leased(now),
            LocalRole::Off => false,
        };
        is_current && self.barrier().is_none_or(Barrier::admits)
    }

    #[inline]
    fn get_unchecked(
        &self,
        key: &Key,
        variant_of: VariantOf<'_>,
        now: Instant,
    ) -> (Key, Option<Arc<LocalEntry>>) {
        let (slot, item) = match self.memory.get(key, now) {
            Some(Item::Directory(vary)) => {
                let slot = variant_of(&vary);
                (slot, self.memory.get(&slot, now))
            }
            item => (*key, item),
        };
        (slot, if let Some(Item::Entry(local)) = item { Some(local) } else { None })
    }

    /// Starts watching for invalidations, before the work whose result may be kept here.
    pub(super) fn watch(&self, scopes: &[Scope]) -> Watch {
        self.memory.watch(scopes)
    }

    /// Whether this process has heard of an invalidation that covers `watch` or `declared`.
    pub(super) fn is_overtaken(&self, watch: &Watch, declared: &[Scope]) -> bool {
        self.memory.is_overtaken(watch, declared)
    }

    /// The names that a key is known here to vary by.
    pub(super) fn directory(&self, key: &Key, now: Instant) -> Option<Vary> {
        if let Item::Directory(vary) = self.memory.get(key, now)? { Some(vary) } else { None }
    }

    /// Keeps an entry unless it was invalidated since `watch` began. A `provisional` one lasts
    /// only until the store is back.
    pub(super) fn admit(
        &self,
        key: Key,
        entry: &Entry,
        watch: &Watch,
        provisional: bool,
    ) -> Result<(), Reason> {
        match (&self.role, provisional) {
            (LocalRole::Off, _) => return Ok(()),
            (_, true) => self.memory.admit_provisional(key, entry, watch)?,
            (_, false) => self.memory.admit(key, entry, watch)?,
        }
        self.counters.local_bytes(|| self.memory.bytes());
        Ok(())
    }

    pub(super) fn admit_directory(&self, key: Key, vary: Vary) {
        if !matches!(self.role, LocalRole::Off) {
            self.memory.admit_directory(key, vary);
        }
    }

    pub(super) fn discard(&self, key: &Key, edition: Edition) {
        self.memory.discard(key, edition);
    }

    pub(super) fn end(&self, scopes: &[Scope], ending: Ending) {
        self.memory.end(scopes, ending);
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.memory.capacity()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.memory.bytes()
    }
}

/// Applies sliding expiry to a hit, and says whether it may be served. In the memory store each
/// hit renews the entry. A near copy that is due for renewal is not served, so that the shared
/// store is asked whether the entry has idled out.
#[inline]
fn slide(local: &LocalEntry, tier: Tier, now: Instant) -> bool {
    if !local.slides() {
        return true;
    }
    if tier != Tier::Memory {
        return local.unrenewed(now) < local.lifetime().renewal_interval();
    }
    let is_alive = !local.has_idled_out(now);
    if is_alive {
        local.renew(now);
    }
    is_alive
}
