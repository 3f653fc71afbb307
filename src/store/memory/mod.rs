//! Entries in this process, bounded in bytes. This is both the memory store and the near tier.

mod stamps;

use std::sync::Arc;

use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::time::Instant;

pub(crate) use self::stamps::Watch;
use self::stamps::{Stamp, Stamps};
use super::entry::{Edition, Entry, Item, Vary};
use super::key::Key;
use super::scope::Scope;
use crate::Reason;

/// What an item costs beyond its encoded bytes: its structs, its table slot and allocator slack.
const ITEM_OVERHEAD: usize = 640;
const HEADER_OVERHEAD: usize = 128;
/// Each entry is charged for all its stamps, as if it shared none.
const STAMP_OVERHEAD: usize = 128;
/// An entry must fit in one shard, so shards are few and large.
const SHARD_BYTES: u64 = 16 << 20;

pub(crate) struct Memory {
    items: Cache<Key, Held, Scale>,
    stamps: Stamps,
}

#[derive(Clone)]
enum Held {
    Entry(Arc<Stamped>),
    Directory(Vary),
}

struct Stamped {
    entry: Arc<Entry>,
    stamps: Vec<Arc<Stamp>>,
}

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
        match self.items.get(key)? {
            Held::Directory(vary) => Some(Item::Directory(vary)),
            Held::Entry(held) => {
                if held.stamps.iter().all(|stamp| stamp.holds()) && held.entry.is_kept(now) {
                    return Some(Item::Entry(Arc::clone(&held.entry)));
                }
                self.discard(key, held.entry.edition);
                None
            }
        }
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
        let held = Held::Entry(Arc::new(Stamped { entry: Arc::clone(entry), stamps }));
        if Scale.weight(&key, &held) > self.items.shard_capacity() / 10 * 9 {
            self.items.remove(&key);
            return Err(Reason::TooLarge);
        }
        self.items.insert(key, held);
        Ok(())
    }

    /// A directory needs no stamps: it only leads to entries, and each has its own.
    pub(crate) fn admit_directory(&self, key: Key, vary: Vary) {
        self.items.insert(key, Held::Directory(vary));
    }

    pub(crate) fn remove(&self, key: &Key) {
        self.items.remove(key);
    }

    /// Removes an entry if it is still this edition.
    pub(crate) fn discard(&self, key: &Key, edition: Edition) {
        self.items.remove_if(
            key,
            |held| matches!(held, Held::Entry(held) if held.entry.edition == edition),
        );
    }

    pub(crate) fn invalidate(&self, scopes: &[Scope]) {
        self.stamps.invalidate(scopes);
    }

    /// The bytes that the items are charged.
    pub(crate) fn bytes(&self) -> u64 {
        self.items.weight()
    }
}

#[derive(Clone)]
struct Scale;

impl Weighter<Key, Held> for Scale {
    fn weight(&self, _: &Key, held: &Held) -> u64 {
        let bytes = match held {
            Held::Directory(vary) => vary.iter().map(|name| name.len() + HEADER_OVERHEAD).sum(),
            Held::Entry(held) => {
                let headers = held.entry.content.headers.capacity() * HEADER_OVERHEAD;
                held.entry.size + headers + held.stamps.len() * STAMP_OVERHEAD
            }
        };
        (bytes + ITEM_OVERHEAD) as u64
    }
}
