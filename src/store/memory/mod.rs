//! Entries in this process, bounded in bytes. This is both the memory store and the near tier.

mod stamps;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::time::Instant;

pub(super) use self::stamps::Stamp;
use self::stamps::Stamps;
pub(crate) use self::stamps::Watch;
use super::entry::{Edition, Entry, Item, Vary};
use super::key::Key;
use super::scope::Scope;
use crate::Reason;

/// What an item costs beyond its encoded bytes: its structs, its table slot and allocator slack.
const ITEM_OVERHEAD: usize = 640;
const HEADER_OVERHEAD: usize = 112;
/// Each entry is charged for all its stamps, as if it shared none.
const STAMP_OVERHEAD: usize = 128;
/// An entry must fit in one shard, so shards are few and large.
const SHARD_BYTES: u64 = 16 << 20;

pub(crate) struct Memory {
    items: Cache<Key, Listing, Scale>,
    stamps: Stamps,
}

/// An item in the table.
#[derive(Clone)]
struct Listing(Item, #[expect(dead_code, reason = "it acts when it is dropped")] Delist);

/// Marks an entry for those who hold on to it, however its listing leaves the table.
struct Delist(Option<Arc<Entry>>);

impl Memory {
    pub(crate) fn new(capacity: u64) -> Self {
        // The log takes at most a sixteenth of the capacity.
        let log_length = (capacity / 16 / size_of::<Scope>() as u64).clamp(16, 1 << 17);
        let capacity = capacity.saturating_sub(log_length * size_of::<Scope>() as u64);
        let shards = 1 << (capacity / SHARD_BYTES).clamp(1, 64).ilog2();
        let expected_items = (capacity / 4096).clamp(64, 1 << 22) as usize;
        let options = OptionsBuilder::new()
            .shards(shards)
            .weight_capacity(capacity)
            .estimated_items_capacity(expected_items)
            .build();
        let items = match options {
            Ok(options) => Cache::with_options(
                options,
                Scale,
                DefaultHashBuilder::default(),
                DefaultLifecycle::default(),
            ),
            Err(_) => Cache::with_weighter(expected_items, capacity, Scale),
        };
        Self { items, stamps: Stamps::new(log_length as usize) }
    }

    /// What a key holds, unless it has been invalidated or is past keeping.
    pub(crate) fn get(&self, key: &Key, now: Instant) -> Option<Item> {
        let Listing(item, _) = self.items.get(key)?;
        if let Item::Entry(entry) = &item
            && !(Self::stamps_hold(entry) && entry.is_kept(now))
        {
            self.discard(key, entry.edition);
            return None;
        }
        Some(item)
    }

    /// Whether a key takes up room, whatever it holds.
    pub(crate) fn lists(&self, key: &Key) -> bool {
        self.items.contains_key(key)
    }

    /// Whether [`Self::get`] would still return a fresh entry that it once did.
    #[inline]
    pub(crate) fn still_has(entry: &Entry) -> bool {
        !entry.delisted.load(Ordering::SeqCst) && Self::stamps_hold(entry)
    }

    #[inline]
    fn stamps_hold(entry: &Entry) -> bool {
        entry.local_stamps.get().is_some_and(|stamps| stamps.iter().all(|stamp| stamp.holds()))
    }

    /// Starts watching for invalidations, before the work whose result may be admitted.
    /// `scopes` are those known by now: no amount of other invalidations counts against them.
    pub(crate) fn watch(&self, scopes: &[Scope]) -> Watch {
        self.stamps.watch(scopes)
    }

    /// Stores an entry unless one of its scopes was invalidated since `watch` began. The entry's
    /// scopes start with those of the watch.
    pub(crate) fn admit(&self, key: Key, entry: &Arc<Entry>, watch: &Watch) -> Result<(), Reason> {
        let stamps = self.stamps.confirm(watch, &entry.scopes).ok_or(Reason::Invalidated)?;
        entry.local_stamps.get_or_init(|| stamps.into());
        let item = Listing(Item::Entry(Arc::clone(entry)), Delist(Some(Arc::clone(entry))));
        if Self::weight(entry) > self.items.shard_capacity() / 10 * 9 {
            self.items.remove(&key);
            return Err(Reason::TooLarge);
        }
        self.items.insert(key, item);
        Ok(())
    }

    /// A directory needs no stamps: it only leads to entries, and each has its own.
    pub(crate) fn admit_directory(&self, key: Key, vary: Vary) {
        self.items.insert(key, Listing(Item::Directory(vary), Delist(None)));
    }

    pub(crate) fn remove(&self, key: &Key) {
        self.items.remove(key);
    }

    /// Removes an entry if it is still this edition.
    pub(crate) fn discard(&self, key: &Key, edition: Edition) {
        self.items.remove_if(
            key,
            |Listing(item, _)| matches!(item, Item::Entry(entry) if entry.edition == edition),
        );
    }

    pub(crate) fn invalidate(&self, scopes: &[Scope]) {
        self.stamps.invalidate(scopes);
    }

    /// The bytes that an entry is charged.
    pub(crate) fn weight(entry: &Entry) -> u64 {
        // With the copy that hits use, which has up to three more.
        let headers = &entry.content.headers;
        let headers = (headers.capacity() + headers.len() + 3) * HEADER_OVERHEAD;
        (entry.size + headers + entry.scopes.len() * STAMP_OVERHEAD + ITEM_OVERHEAD) as u64
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.items.capacity()
    }

    /// The bytes that the items are charged.
    pub(crate) fn bytes(&self) -> u64 {
        self.items.weight()
    }
}

/// A clone is only what a reader gets.
impl Clone for Delist {
    fn clone(&self) -> Self {
        Self(None)
    }
}

impl Drop for Delist {
    fn drop(&mut self) {
        self.0.iter().for_each(|entry| entry.delisted.store(true, Ordering::SeqCst));
    }
}

#[derive(Clone)]
struct Scale;

impl Weighter<Key, Listing> for Scale {
    fn weight(&self, _: &Key, Listing(item, _): &Listing) -> u64 {
        match item {
            Item::Entry(entry) => Memory::weight(entry),
            Item::Directory(vary) => {
                let names: usize = vary.iter().map(|name| name.len() + HEADER_OVERHEAD).sum();
                (names + ITEM_OVERHEAD) as u64
            }
        }
    }
}
