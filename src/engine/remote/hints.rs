//! What a key's entry last needed besides itself, so that one read can ask for all of it.
//! A wrong hint costs a second round trip and nothing else.

use std::sync::{Arc, Mutex};

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::store::entry::Vary;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::lock;

const CAPACITY: u64 = 8 << 20;
const HINT_OVERHEAD: usize = 192;

pub(super) struct Hints {
    by_key: Cache<Key, Hint, Scale>,
    /// Most keys vary by the same names, so they share one list.
    last_vary: Mutex<Vary>,
}

#[derive(Clone)]
enum Hint {
    Vary(Vary),
    Scopes(Arc<[Scope]>),
}

impl Hints {
    pub(super) fn new() -> Self {
        let by_key = Cache::with_weighter(CAPACITY as usize / 256, CAPACITY, Scale);
        Self { by_key, last_vary: Mutex::default() }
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
