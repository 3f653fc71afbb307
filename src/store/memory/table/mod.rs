//! A concurrent map that is bounded in bytes, and evicts what is least used.
//!
//! The crate's other small caches are quick_cache's. That one can't be walked a few steps at a time
//! to find dead entries, and keeps a whole key for each that it has evicted. With a list of our own
//! to walk, it would take about twice the [`SLOT_BYTES`] of this one.

mod ghosts;
mod queues;
mod shard;

use std::hash::BuildHasher;
use std::num::NonZero;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use quick_cache::DefaultHashBuilder;
use tokio::time::Instant;

use self::shard::Shard;
use crate::store::key::Key;

/// What a full table spends on a value, with spare room: 72 bytes for its node, 12 in the index and
/// 4 among the ghosts. It gives room back once three quarters of its values have gone.
const SLOT_BYTES: usize = 88;
/// So many that two threads seldom want the same one, as long as each has enough values to judge by.
const SHARDS_FOR_A_CORE: u64 = 4;
const MOST_SHARDS: u64 = 256;
const LEAST_SHARD_BYTES: u64 = 2 << 20;
/// A value may take a 32nd of the capacity, or this much if that is less than nine tenths.
const LARGE_VALUE_BYTES: u64 = 32 << 20;

pub(super) trait Value: Clone {
    /// The bytes that it keeps alive outside the table.
    fn weight(&self) -> usize;

    /// Whether it will never be of use again.
    fn is_dead(&self, now: Instant) -> bool;

    /// Called as it leaves the table, before any reader can see that it has.
    fn note_removed(&self);
}

/// The shards share the capacity, so a value may be far larger than a shard's part of it.
pub(super) struct Table<V> {
    /// Their number is a power of two.
    shards: Box<[RwLock<Shard<V>>]>,
    capacity: u64,
    usage: Box<Usage>,
    /// Seeded, so that a client can't choose keys that crowd one shard.
    hasher: DefaultHashBuilder,
}

/// What writers change, apart from what readers need.
#[derive(Default)]
#[repr(align(64))]
struct Usage {
    weight: AtomicU64,
    evictions: AtomicUsize,
}

impl<V: Value> Table<V> {
    pub(super) fn new(capacity: u64) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get) as u64;
        let wanted = (cores * SHARDS_FOR_A_CORE).next_power_of_two().min(MOST_SHARDS);
        let count = 1 << (capacity / LEAST_SHARD_BYTES).clamp(1, wanted).ilog2();
        let shards = (0..count).map(|_| RwLock::new(Shard::new())).collect();
        Self { shards, capacity, usage: Box::default(), hasher: DefaultHashBuilder::default() }
    }

    /// Counts as a use of the value.
    #[inline]
    pub(super) fn get(&self, key: &Key) -> Option<V> {
        read(&self.shards[self.home(key)]).get(key).cloned()
    }

    /// Says whether the value fits. One that doesn't still removes the key's old value.
    pub(super) fn insert(&self, key: Key, value: V) -> bool {
        let largest = (self.capacity / 32).max(LARGE_VALUE_BYTES).min(self.capacity / 10 * 9);
        let fits = |weight: &u32| u64::from(*weight) <= largest;
        let Some(weight) = u32::try_from(value.weight() + SLOT_BYTES).ok().filter(fits) else {
            self.remove_if(&key, |_| true);
            return false;
        };
        let home = self.home(&key);
        self.change(home, |shard| shard.sweep(Instant::now()));
        let growth = weight.saturating_sub(read(&self.shards[home]).weight_of(&key));
        self.evict_down_to(self.capacity - u64::from(growth), home);
        self.change(home, |shard| shard.insert(key, value, weight));
        // Another thread may have taken the same room.
        self.evict_down_to(self.capacity, home);
        true
    }

    pub(super) fn remove_if(&self, key: &Key, is_meant: impl FnOnce(&V) -> bool) {
        self.change(self.home(key), |shard| shard.remove_if(key, is_meant));
    }

    pub(super) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(super) fn weight(&self) -> u64 {
        self.usage.weight.load(Relaxed).min(self.capacity)
    }

    /// Each value goes from `home` or from the shard whose turn it is, whichever has more. That keeps
    /// the shards level, and spreads the room that a large value needs.
    fn evict_down_to(&self, weight: u64, home: usize) {
        while self.usage.weight.load(Relaxed) > weight {
            let other = self.usage.evictions.fetch_add(1, Relaxed) & (self.shards.len() - 1);
            let [at_home, in_other] = [home, other].map(|shard| read(&self.shards[shard]).len());
            self.change(if in_other > at_home { other } else { home }, Shard::evict);
        }
    }

    /// `change` returns what it has removed, which is freed once readers can go on.
    fn change<Removed>(&self, shard: usize, change: impl FnOnce(&mut Shard<V>) -> Removed) {
        let mut shard = self.shards[shard].write().unwrap_or_else(PoisonError::into_inner);
        let before = shard.weight();
        let removed = change(&mut shard);
        self.usage.weight.fetch_add(shard.weight().wrapping_sub(before), Relaxed);
        drop(shard);
        drop(removed);
    }

    #[inline]
    fn home(&self, key: &Key) -> usize {
        self.hasher.hash_one(key) as usize & (self.shards.len() - 1)
    }
}

#[inline]
fn read<V>(shard: &RwLock<Shard<V>>) -> RwLockReadGuard<'_, Shard<V>> {
    shard.read().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests;
