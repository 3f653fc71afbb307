//! What earlier reads suggest about the next: what a key's entry needs besides itself, how large a
//! handler's entries are, and whether they are there at all. A wrong hint costs time and nothing else.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::engine::handler_id::HandlerId;
use crate::store::entry::Vary;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::lock;

const CAPACITY: u64 = 8 << 20;
const HINT_OVERHEAD: usize = 192;
/// Handlers that share a slot only make each other's hints worse.
const HANDLER_SLOTS: usize = 1024;
const PRESENT_SLOTS: usize = 1 << 16;
/// A miss adds to a handler's score, and a hit takes from it. Two misses make the next one likely,
/// and three hits undo any number. It stays up while more than two reads in five miss.
const MISS_POINTS: u8 = 3;
const HIT_POINTS: u8 = 2;
const LIKELY_MISS_SCORE: u8 = 4;
const HIGHEST_SCORE: u8 = 9;

pub(super) struct Hints {
    by_key: Cache<Key, Hint, Scale>,
    /// Most keys vary by the same names, so they share one list.
    last_vary: Mutex<Vary>,
    by_handler: Box<[HandlerHints]>,
    /// A part of the key of entries that were there when last seen. Empty with a near tier, which
    /// serves those itself until they end.
    present: Box<[AtomicU32]>,
}

#[derive(Default)]
struct HandlerHints {
    /// Zero stands for no estimate.
    bytes: AtomicUsize,
    miss_score: AtomicU8,
}

#[derive(Clone)]
enum Hint {
    Vary(Vary),
    Scopes(Arc<[Scope]>),
}

impl Hints {
    pub(super) fn new(has_near_tier: bool) -> Self {
        let by_key = Cache::with_weighter(CAPACITY as usize / 256, CAPACITY, Scale);
        let by_handler = (0..HANDLER_SLOTS).map(|_| HandlerHints::default()).collect();
        let present = (0..if has_near_tier { 0 } else { PRESENT_SLOTS }).map(|_| AtomicU32::new(0));
        Self { by_key, last_vary: Mutex::default(), by_handler, present: present.collect() }
    }

    pub(super) fn expected_size(&self, handler: HandlerId) -> usize {
        match self.of(handler).bytes.load(Relaxed) {
            0 => handler.assumed_size,
            bytes => bytes,
        }
    }

    /// The estimate jumps up to a larger entry, and sinks slowly towards smaller ones.
    pub(super) fn note_size(&self, handler: HandlerId, bytes: usize) {
        let next = |old: usize| Some(bytes.max(old - old / 16).max(1)).filter(|new| *new != old);
        let _ = self.of(handler).bytes.fetch_update(Relaxed, Relaxed, next);
    }

    pub(super) fn is_miss_likely(&self, handler: HandlerId, slot: &Key) -> bool {
        self.of(handler).miss_score.load(Relaxed) >= LIKELY_MISS_SCORE
            && self.presence(slot).is_none_or(|(place, mark)| place.load(Relaxed) != mark)
    }

    pub(super) fn note_present(&self, slot: &Key, is_present: bool) {
        if let Some((place, mark)) = self.presence(slot)
            && (place.load(Relaxed) == mark) != is_present
        {
            place.store(if is_present { mark } else { 0 }, Relaxed);
        }
    }

    fn presence(&self, slot: &Key) -> Option<(&AtomicU32, u32)> {
        let bits = slot.short();
        Some((self.present.get(bits as usize % PRESENT_SLOTS)?, (bits >> 32) as u32))
    }

    pub(super) fn note_read(&self, handler: HandlerId, is_hit: bool) {
        let next = |old: u8| {
            let new = if is_hit { old.saturating_sub(HIT_POINTS) } else { old + MISS_POINTS };
            Some(new.min(HIGHEST_SCORE)).filter(|new| *new != old)
        };
        let _ = self.of(handler).miss_score.fetch_update(Relaxed, Relaxed, next);
    }

    fn of(&self, handler: HandlerId) -> &HandlerHints {
        &self.by_handler[handler.number as usize % HANDLER_SLOTS]
    }

    pub(super) fn vary(&self, key: &Key) -> Option<Vary> {
        if let Hint::Vary(vary) = self.by_key.get(key)? { Some(vary) } else { None }
    }

    pub(super) fn scopes(&self, key: &Key) -> Option<Arc<[Scope]>> {
        if let Hint::Scopes(scopes) = self.by_key.get(key)? { Some(scopes) } else { None }
    }

    /// Returns the list as it is kept.
    pub(super) fn note_vary(&self, key: Key, vary: Vary) -> Vary {
        let mut last = lock(&self.last_vary);
        if *last != vary {
            *last = vary;
        }
        self.by_key.insert(key, Hint::Vary(Arc::clone(&last)));
        Arc::clone(&last)
    }

    /// Notes an entry's scopes, unless they are those that a request knows anyway.
    pub(super) fn note_scopes(&self, key: Key, scopes: &Arc<[Scope]>, known: &[Scope]) {
        if **scopes == *known {
            self.by_key.remove(&key);
        } else {
            self.by_key.insert(key, Hint::Scopes(Arc::clone(scopes)));
        }
    }
}

#[derive(Clone)]
struct Scale;

impl Weighter<Key, Hint> for Scale {
    fn weight(&self, _: &Key, hint: &Hint) -> u64 {
        let bytes = match hint {
            Hint::Vary(vary) => vary.iter().map(|name| name.len() + 2 * size_of::<String>()).sum(),
            Hint::Scopes(scopes) => size_of_val(&**scopes),
        };
        (bytes + HINT_OVERHEAD) as u64
    }
}
