//! What a key's entry last needed besides itself, so that one read can ask for all of it.
//! A wrong hint costs a second round trip and nothing else.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::store::entry::Vary;
use crate::store::key::Key;
use crate::store::scope::Scope;

const CAPACITY: u64 = 8 << 20;
const HINT_OVERHEAD: usize = 192;

pub(super) struct Hints(Cache<Key, Hint, Scale>);

#[derive(Clone)]
enum Hint {
    Vary(Vary),
    Scopes(Arc<[Scope]>),
}

impl Hints {
    pub(super) fn new() -> Self {
        Self(Cache::with_weighter(CAPACITY as usize / 256, CAPACITY, Scale))
    }

    pub(super) fn vary(&self, key: &Key) -> Option<Vary> {
        if let Hint::Vary(vary) = self.0.get(key)? { Some(vary) } else { None }
    }

    pub(super) fn scopes(&self, key: &Key) -> Option<Arc<[Scope]>> {
        if let Hint::Scopes(scopes) = self.0.get(key)? { Some(scopes) } else { None }
    }

    pub(super) fn note_vary(&self, key: Key, vary: Vary) {
        self.0.insert(key, Hint::Vary(vary));
    }

    /// Notes an entry's scopes, unless they are those that a request knows anyway.
    pub(super) fn note_scopes(&self, key: Key, scopes: &Arc<[Scope]>, known: &[Scope]) {
        if **scopes == *known {
            self.0.remove(&key);
        } else {
            self.0.insert(key, Hint::Scopes(Arc::clone(scopes)));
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
