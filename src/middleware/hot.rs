//! Hot copies: each thread's own ready answers for the few entries that it serves most.
//!
//! Threads that serve one entry would all write to its lock and its reference counts. A copy
//! shares only reads with them, and is found by the text of its key, which spares the SHA-256.
//! It says nothing of whether the entry is still valid: each use asks the engine.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::time::Duration;

use bytes::Bytes;
use http::header::AGE;
use http::{HeaderMap, HeaderValue};
use quick_cache::DefaultHashBuilder;
use tokio::time::Instant;

use crate::engine::Found;
use crate::store::entry::Entry;
use crate::store::memory::Memory;
use crate::util::thread_number;

/// More threads than this share their copies, and one that finds them in use does without.
const STRIPES: usize = 16;
const SLOTS: usize = 64;
/// How many hits in a row win a slot.
const STREAK: u8 = 8;
/// How often a hit looks its entry up all the same, so that eviction knows it to be in use.
const LOOK_UP_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct HotCopies {
    stripes: Box<[Stripe; STRIPES]>,
    hasher: DefaultHashBuilder,
    /// The heaviest entry that is copied. A copy keeps its entry in memory until it loses its slot.
    heaviest: u64,
}

/// Empty until its first use.
#[derive(Default)]
#[repr(align(64))]
struct Stripe(Mutex<Vec<Slot>>);

#[derive(Default)]
struct Slot {
    copy: Option<Box<HotCopy>>,
    /// The hash of the last key to hit here without a copy, and how often in a row it has.
    challenger: (u64, u8),
}

pub(super) struct HotCopy {
    key_text: Box<[u8]>,
    /// Until then the entry is fresh, and its `Age` is the one in `headers`.
    next_look_up: Instant,
    pub(super) found: Found,
    pub(super) headers: HeaderMap,
    pub(super) body: Bytes,
}

/// This thread's slot for one key.
pub(super) struct Seat<'a> {
    slots: MutexGuard<'a, Vec<Slot>>,
    key_text: &'a [u8],
    hash: u64,
    heaviest: u64,
}

impl HotCopies {
    /// The entries that they keep in memory weigh at most a quarter of `capacity`.
    pub(crate) fn new(capacity: u64) -> Self {
        let heaviest = capacity / (4 * STRIPES * SLOTS) as u64;
        Self { stripes: Box::default(), hasher: DefaultHashBuilder::default(), heaviest }
    }

    #[inline]
    pub(super) fn seat<'a>(&'a self, key_text: &'a [u8]) -> Option<Seat<'a>> {
        let heaviest = Some(self.heaviest).filter(|&heaviest| heaviest > 0)?;
        // Nobody waits for this lock, so it may be held while a subscriber logs the hit.
        let mut slots = match self.stripes[thread_number() % STRIPES].0.try_lock() {
            Ok(slots) => slots,
            Err(TryLockError::Poisoned(slots)) => slots.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        if slots.is_empty() {
            slots.resize_with(SLOTS, Slot::default);
        }
        Some(Seat { slots, key_text, hash: self.hasher.hash_one(key_text), heaviest })
    }
}

impl Seat<'_> {
    #[inline]
    pub(super) fn copy(&mut self, now: Instant) -> Option<&HotCopy> {
        let Slot { copy, challenger } = &mut self.slots[self.hash as usize % SLOTS];
        let copy = copy.as_deref().filter(|copy| *copy.key_text == *self.key_text)?;
        *challenger = (self.hash, 0);
        (now < copy.next_look_up).then_some(copy)
    }

    /// Notes a hit that looked its entry up, and was answered with `headers`.
    pub(super) fn note(mut self, found: &Found, headers: &HeaderMap, now: Instant) {
        let Slot { copy, challenger } = &mut self.slots[self.hash as usize % SLOTS];
        if let Some(copy) = copy.as_mut().filter(|copy| *copy.key_text == *self.key_text) {
            if Arc::ptr_eq(&copy.found.entry, &found.entry) {
                copy.next_look_up = next_look_up(&found.entry, now);
                copy.headers.extend(headers.get(AGE).map(|age| (Some(AGE), age.clone())));
                return;
            }
        } else {
            let streak = if challenger.0 == self.hash { challenger.1.saturating_add(1) } else { 1 };
            *challenger = (self.hash, streak);
            if streak < STREAK {
                return;
            }
        }
        *copy = (Memory::weight(&found.entry) <= self.heaviest).then(|| {
            Box::new(HotCopy {
                key_text: self.key_text.into(),
                next_look_up: next_look_up(&found.entry, now),
                found: found.clone(),
                headers: with_own_counts(headers),
                body: Bytes::from_owner(found.entry.content.body.clone()),
            })
        });
    }
}

fn next_look_up(entry: &Entry, now: Instant) -> Instant {
    let fresh_for = entry.lifetime.fresh.saturating_sub(entry.elapsed(now));
    let into_second = Duration::from_nanos(entry.age(now).subsec_nanos().into());
    now + LOOK_UP_INTERVAL.min(fresh_for).min(Duration::from_secs(1) - into_second)
}

/// A clone whose values have reference counts of their own.
fn with_own_counts(headers: &HeaderMap) -> HeaderMap {
    let mut headers = headers.clone();
    for value in headers.values_mut() {
        if let Ok(own) = HeaderValue::from_maybe_shared(Bytes::from_owner(value.clone())) {
            *value = own;
        }
    }
    headers
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Tier;
    use crate::store::entry::{Content, Lifetime};
    use crate::store::format::encode_entry;
    use crate::store::key::KeyHasher;
    use crate::store::scope::Scope;

    /// How many hits it takes until there is a copy, of at most 100.
    fn hits_to_a_copy(copies: &HotCopies, size: usize, now: Instant) -> Option<usize> {
        let content = Content { body: vec![0; size].into(), ..Content::default() };
        let lifetime = Lifetime { fresh: Duration::from_secs(60), ..Lifetime::default() };
        let key = KeyHasher::new("").finish();
        let (_, entry) = encode_entry(&key, &content, &lifetime, &[Scope::ALL])?;
        let found = Found { entry, tier: Tier::Memory };
        (1..=100).find(|_| {
            copies.seat(b"key").unwrap().note(&found, &HeaderMap::new(), now);
            copies.seat(b"key").unwrap().copy(now).is_some()
        })
    }

    #[test]
    fn a_small_entry_is_copied_after_a_streak_and_looked_up_again_after_a_while() {
        let (copies, now) = (HotCopies::new(64 << 20), Instant::now());
        assert_eq!(hits_to_a_copy(&copies, 10 * (16 << 10), now), None);
        let copies = HotCopies::new(64 << 20);
        assert_eq!(hits_to_a_copy(&copies, 14_000, now), Some(8));
        assert!(copies.seat(b"key").unwrap().copy(now + LOOK_UP_INTERVAL).is_none());
    }
}
