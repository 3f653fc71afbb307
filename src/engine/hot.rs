//! Hot copies: each thread's own ready answers for the few entries that it serves most.
//!
//! Threads that serve one entry would all write to its lock and its reference counts. A copy
//! shares only reads with them, and is found by the text of its key, which spares the SHA-256.
//! It says nothing of whether the entry is still valid: each use asks for that.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::time::Duration;

use quick_cache::DefaultHashBuilder;
use tokio::time::Instant;

use crate::store::memory::LocalEntry;
use crate::util::thread_number;

/// More threads than this share their copies, and one that finds them in use does without.
const STRIPES: usize = 16;
const SLOTS: usize = 64;
/// How many hits in a row win a slot.
const STREAK: u8 = 8;
/// How often a hit looks its entry up all the same, so that eviction knows it to be in use.
const LOOK_UP_INTERVAL: Duration = Duration::from_millis(10);
/// What a copy takes with the longest text of a key, and for each line in its header map.
const COPY_BYTES: usize = 512;
const HEADER_LINE_BYTES: usize = 200;

/// `T` is a front door's ready answer.
pub(crate) struct HotCopies<T> {
    stripes: Box<[Stripe<T>; STRIPES]>,
    hasher: DefaultHashBuilder,
    /// The heaviest entry that is copied. A copy keeps its entry in memory until it loses its slot.
    heaviest: u64,
}

/// Empty until its first use.
#[repr(align(64))]
struct Stripe<T>(Mutex<Vec<Slot<T>>>);

struct Slot<T> {
    copy: Option<Box<HotCopy<T>>>,
    /// The hash of the last key to hit here without a copy, and how often in a row it has.
    challenger: (u64, u8),
}

struct HotCopy<T> {
    key_text: Box<[u8]>,
    /// Until then the entry is fresh, and its age in whole seconds is the one in `answer`.
    next_look_up: Instant,
    local: Arc<LocalEntry>,
    answer: T,
}

/// This thread's slot for one key.
pub(crate) struct HotSlot<'a, T> {
    slots: MutexGuard<'a, Vec<Slot<T>>>,
    key_text: &'a [u8],
    hash: u64,
    heaviest: u64,
}

impl<T> HotCopies<T> {
    /// With the entries that they keep in memory, they weigh at most a quarter of `capacity`.
    pub(crate) fn new(capacity: u64) -> Self {
        Self {
            stripes: Box::new(std::array::from_fn(|_| Stripe(Mutex::default()))),
            hasher: DefaultHashBuilder::default(),
            heaviest: capacity / (4 * STRIPES * SLOTS) as u64,
        }
    }

    #[inline]
    pub(crate) fn slot<'a>(&'a self, key_text: &'a [u8]) -> Option<HotSlot<'a, T>> {
        let heaviest = Some(self.heaviest).filter(|&heaviest| heaviest > 0)?;
        // Nobody waits for this lock, so it may be held while a subscriber logs the hit.
        let mut slots = match self.stripes[thread_number() % STRIPES].0.try_lock() {
            Ok(slots) => slots,
            Err(TryLockError::Poisoned(slots)) => slots.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        if slots.is_empty() {
            slots.resize_with(SLOTS, || Slot { copy: None, challenger: (0, 0) });
        }
        Some(HotSlot { slots, key_text, hash: self.hasher.hash_one(key_text), heaviest })
    }
}

impl<T> HotSlot<'_, T> {
    /// The key's copy, with the entry that it was made from.
    #[inline]
    pub(crate) fn copy(&mut self, now: Instant) -> Option<(&LocalEntry, &T)> {
        let Slot { copy, challenger } = &mut self.slots[self.hash as usize % SLOTS];
        let copy = copy.as_deref().filter(|copy| *copy.key_text == *self.key_text)?;
        *challenger = (self.hash, 0);
        (now < copy.next_look_up).then_some((&copy.local, &copy.answer))
    }

    /// Notes a hit that looked its entry up. That may `make` a copy, or `update_age` in one.
    pub(crate) fn note_hit(
        mut self,
        local: &Arc<LocalEntry>,
        now: Instant,
        make: impl FnOnce() -> T,
        update_age: impl FnOnce(&mut T),
    ) {
        let Slot { copy, challenger } = &mut self.slots[self.hash as usize % SLOTS];
        if let Some(copy) = copy.as_mut().filter(|copy| *copy.key_text == *self.key_text) {
            if Arc::ptr_eq(&copy.local, local) {
                copy.next_look_up = next_look_up(local, now);
                return update_age(&mut copy.answer);
            }
        } else {
            let streak = if challenger.0 == self.hash { challenger.1.saturating_add(1) } else { 1 };
            *challenger = (self.hash, streak);
            if streak < STREAK {
                return;
            }
        }
        *copy = (weight_with_copy(local) <= self.heaviest).then(|| {
            Box::new(HotCopy {
                key_text: self.key_text.into(),
                next_look_up: next_look_up(local, now),
                local: Arc::clone(local),
                answer: make(),
            })
        });
    }
}

/// What a copy takes and keeps alive. A hit adds about three header lines to the entry's.
fn weight_with_copy(local: &LocalEntry) -> u64 {
    (local.weight() + COPY_BYTES + (local.header_lines() + 3) * HEADER_LINE_BYTES) as u64
}

fn next_look_up(local: &LocalEntry, now: Instant) -> Instant {
    let (lifetime, elapsed) = (local.lifetime(), local.elapsed(now));
    let fresh_for = lifetime.fresh.saturating_sub(elapsed);
    let into_second = Duration::from_nanos((lifetime.initial_age + elapsed).subsec_nanos().into());
    now + LOOK_UP_INTERVAL.min(fresh_for).min(Duration::from_secs(1) - into_second)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::entry::{Ageing, Content, Entry, Item};
    use crate::store::key::KeyHasher;
    use crate::store::memory::Memory;
    use crate::store::scope::Scope;

    /// How many hits it takes until there is a copy, of at most 100.
    fn hits_to_a_copy(copies: &HotCopies<()>, size: usize, now: Instant) -> Option<usize> {
        let content = Content { body: vec![0; size].into(), ..Content::default() };
        let lifetime = Ageing::default().lifetime(Duration::from_secs(60), false);
        let key = KeyHasher::new("").finish();
        let entry = Entry::new(content, lifetime, [Scope::ALL].into());
        let memory = Memory::new(64 << 20);
        memory.admit(key, &entry, &memory.watch(&[])).unwrap();
        let Some(Item::Entry(local)) = memory.get(&key, now) else { panic!("it was admitted") };
        (1..=100).find(|_| {
            copies.slot(b"key").unwrap().note_hit(&local, now, || (), |()| ());
            copies.slot(b"key").unwrap().copy(now).is_some()
        })
    }

    #[test]
    fn a_small_entry_is_copied_after_a_streak_and_looked_up_again_after_a_while() {
        let (copies, now) = (HotCopies::new(64 << 20), Instant::now());
        assert_eq!(hits_to_a_copy(&copies, 10 * (16 << 10), now), None);
        assert_eq!(hits_to_a_copy(&HotCopies::new(2 << 20), 0, now), None);
        let copies = HotCopies::new(64 << 20);
        assert_eq!(hits_to_a_copy(&copies, 14_000, now), Some(8));
        assert!(copies.slot(b"key").unwrap().copy(now + LOOK_UP_INTERVAL).is_none());
    }
}
