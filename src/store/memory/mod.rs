//! Entries in this process, bounded in bytes. This is both the memory store and the near tier.

mod local_entry;
mod packed;
mod stamps;
mod table;

use std::sync::Arc;

use tokio::time::Instant;

pub(crate) use self::local_entry::LocalEntry;
pub(crate) use self::stamps::Watch;
use self::stamps::{HeldStamps, Stamps};
use self::table::Table;
use super::entry::{Edition, Entry, Item, Vary};
use super::key::Key;
use super::outdated::Ending;
use super::scope::Scope;
use crate::Reason;

/// The log of invalidations takes at most one part in this many of the capacity.
const LOG_SHARE: u64 = 64;

pub(crate) struct Memory {
    items: Table<Item<LocalEntry>>,
    stamps: Arc<Stamps>,
}

impl Memory {
    pub(crate) fn new(capacity: u64) -> Self {
        let log_length = (capacity / LOG_SHARE / size_of::<Scope>() as u64).clamp(16, 1 << 17);
        let capacity = capacity.saturating_sub(log_length * size_of::<Scope>() as u64);
        Self { items: Table::new(capacity), stamps: Stamps::new(log_length as usize) }
    }

    /// What a key holds, unless it has been invalidated or is past keeping.
    #[inline]
    pub(crate) fn get(&self, key: &Key, now: Instant) -> Option<Item<LocalEntry>> {
        let item = self.items.get(key)?;
        if let Item::Entry(local) = &item
            && !(local.is_valid() && local.is_kept(now))
        {
            let purged = local.as_purged(now);
            if purged.is_none() {
                self.remove_entry_if(key, |held| std::ptr::eq(held, &**local));
            }
            return purged.map(|purged| Item::Entry(Arc::new(purged)));
        }
        Some(item)
    }

    /// Starts watching for invalidations, before the work whose result may be admitted.
    /// `scopes` are those known by now: no amount of other invalidations counts against them.
    pub(crate) fn watch(&self, scopes: &[Scope]) -> Watch {
        self.stamps.watch(scopes)
    }

    /// Whether an invalidation since `watch` began may cover it, or one of `declared`.
    pub(crate) fn is_overtaken(&self, watch: &Watch, declared: &[Scope]) -> bool {
        self.stamps.is_overtaken(watch, declared)
    }

    /// Stores an entry unless one of its scopes was invalidated since `watch` began. The entry's
    /// scopes start with those of the watch.
    pub(crate) fn admit(&self, key: Key, entry: &Entry, watch: &Watch) -> Result<(), Reason> {
        let stamps = self.stamps.confirm(watch, &entry.scopes).ok_or(Reason::Invalidated)?;
        self.insert(key, entry, stamps)
    }

    /// [`Self::admit`] for an entry that also ends when [`Scope::OUTAGE`] is invalidated.
    pub(crate) fn admit_provisional(
        &self,
        key: Key,
        entry: &Entry,
        watch: &Watch,
    ) -> Result<(), Reason> {
        let mut stamps = self.stamps.confirm(watch, &entry.scopes).ok_or(Reason::Invalidated)?;
        stamps.add(Scope::OUTAGE);
        self.insert(key, entry, stamps)
    }

    fn insert(&self, key: Key, entry: &Entry, stamps: HeldStamps) -> Result<(), Reason> {
        let local = Arc::new(LocalEntry::new(entry, stamps));
        self.items.insert(key, Item::Entry(local)).then_some(()).ok_or(Reason::TooLarge)
    }

    /// A directory needs no stamps: it only leads to entries, and each has its own.
    pub(crate) fn admit_directory(&self, key: Key, vary: Vary) {
        self.items.insert(key, Item::Directory(vary));
    }

    /// Removes an entry if it is still this edition.
    pub(crate) fn discard(&self, key: &Key, edition: Edition) {
        self.remove_entry_if(key, |local| local.edition == edition);
    }

    fn remove_entry_if(&self, key: &Key, is_meant: impl FnOnce(&LocalEntry) -> bool) {
        self.items.remove_if(key, |item| matches!(item, Item::Entry(local) if is_meant(local)));
    }

    pub(crate) fn invalidate(&self, scopes: &[Scope]) {
        self.end(scopes, Ending::Invalidated);
    }

    pub(crate) fn end(&self, scopes: &[Scope], ending: Ending) {
        self.stamps.end(scopes, ending);
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.items.capacity()
    }

    /// The bytes that the items are charged.
    pub(crate) fn bytes(&self) -> u64 {
        self.items.weight()
    }
}

impl table::Value for Item<LocalEntry> {
    fn weight(&self) -> usize {
        match self {
            Self::Entry(local) => local.weight(),
            Self::Directory(vary) => {
                let names: usize = vary.iter().map(|name| packed::allocated(name.capacity())).sum();
                names + packed::allocated_in_arc(size_of_val(&**vary))
            }
        }
    }

    fn is_dead(&self, now: Instant) -> bool {
        let Self::Entry(local) = self else { return false };
        let is_usable = (local.is_valid() && local.is_kept(now)) || local.as_purged(now).is_some();
        !is_usable || local.has_idled_out(now)
    }

    fn note_removed(&self) {
        if let Self::Entry(local) = self {
            local.mark_removed();
        }
    }
}
