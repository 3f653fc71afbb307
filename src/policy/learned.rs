//! What a policy finds out while it runs. A changed copy of the policy starts afresh.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{OnceLock, PoisonError, RwLock};

use quick_cache::sync::Cache;

use crate::http::fragments::Fragment;
use crate::store::key::Key;
use crate::telemetry::mistakes::Complaints;
use crate::util::random;

/// The most paths or keys in each of the sets.
const MAX_REMEMBERED: usize = 65_536;

pub(crate) struct Learned {
    /// Tells this policy and its clones from all others, even from one with the same settings.
    pub(crate) id: u64,
    pub(crate) complaints: Complaints,
    /// A response had to be read, and was in a coding that this build can't decode.
    met_unknown_coding: AtomicBool,
    serves_fragments: AtomicBool,
    has_met_turbo: AtomicBool,
    has_inner_policies: AtomicBool,
    /// By route pattern, where the policy has another further in. One policy may sit at several
    /// depths of a route.
    inner_policies: RwLock<HashMap<Box<str>, Vec<Place>>>,
    /// The same by host and path, for requests that have no pattern, as in `nest_service`.
    inner_policy_paths: RecentSet,
    /// The keys whose last response said that it may be shared with requests that have credentials.
    public_keys: RecentSet,
}

/// Where in an app a request meets the policy.
#[derive(Clone, Copy)]
pub(crate) enum Site<'a> {
    Route(&'a str, Place),
    /// From [`Learned::path_site`].
    Path(u64),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Place {
    pub(crate) depth: u8,
    /// A route's POST handler has layers of its own.
    pub(crate) post: bool,
}

/// A bounded set of hashes, which takes no memory until it is used.
#[derive(Default)]
struct RecentSet(OnceLock<Cache<u64, ()>>, RandomState);

impl Learned {
    pub(crate) fn has_met_unknown_coding(&self) -> bool {
        self.met_unknown_coding.load(Ordering::Relaxed)
    }

    pub(crate) fn note_unknown_coding(&self) {
        self.met_unknown_coding.store(true, Ordering::Relaxed);
    }

    /// What a response has to vary by, if this request or an earlier one has asked for a fragment.
    #[inline]
    pub(crate) fn note_fragment(&self, asked: Fragment) -> Option<Fragment> {
        // Read first, so that hits on many threads don't all write to it.
        let note = |flag: &AtomicBool, is_shown: bool| {
            if is_shown && !flag.load(Ordering::Relaxed) {
                flag.store(true, Ordering::Relaxed);
            }
            flag.load(Ordering::Relaxed)
        };
        note(&self.serves_fragments, asked.is_asked_for())
            .then(|| asked.with_turbo_if(note(&self.has_met_turbo, asked.is_turbo())))
    }

    #[inline]
    pub(crate) fn has_inner_policies(&self) -> bool {
        self.has_inner_policies.load(Ordering::Relaxed)
    }

    pub(crate) fn path_site(&self, host: &str, path: &str, place: Place) -> Site<'static> {
        Site::Path(self.inner_policy_paths.hash((host, path, place)))
    }

    pub(crate) fn has_inner_policy(&self, site: Site<'_>) -> bool {
        match site {
            Site::Route(route, place) => {
                let routes = self.inner_policies.read().unwrap_or_else(PoisonError::into_inner);
                routes.get(route).is_some_and(|places| places.contains(&place))
            }
            Site::Path(path) => self.inner_policy_paths.contains(path),
        }
    }

    pub(crate) fn note_inner_policy(&self, site: Site<'_>) {
        match site {
            Site::Route(route, place) => {
                let mut routes =
                    self.inner_policies.write().unwrap_or_else(PoisonError::into_inner);
                let places = routes.entry(route.into()).or_default();
                if !places.contains(&place) {
                    places.push(place);
                }
            }
            Site::Path(path) => self.inner_policy_paths.set(path, true),
        }
        self.has_inner_policies.store(true, Ordering::Relaxed);
    }

    /// A path has turned out to have no inner policy after all.
    pub(crate) fn forget_inner_policy(&self, path: u64) {
        self.inner_policy_paths.set(path, false);
    }

    pub(crate) fn is_public(&self, key: &Key) -> bool {
        self.public_keys.contains(key.short())
    }

    pub(crate) fn note_public(&self, key: &Key, is_public: bool) {
        self.public_keys.set(key.short(), is_public);
    }
}

impl Default for Learned {
    fn default() -> Self {
        Self {
            id: random(),
            complaints: Complaints::default(),
            met_unknown_coding: AtomicBool::new(false),
            serves_fragments: AtomicBool::new(false),
            has_met_turbo: AtomicBool::new(false),
            has_inner_policies: AtomicBool::new(false),
            inner_policies: RwLock::default(),
            inner_policy_paths: RecentSet::default(),
            public_keys: RecentSet::default(),
        }
    }
}

impl Clone for Learned {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl RecentSet {
    fn hash(&self, item: impl Hash) -> u64 {
        self.1.hash_one(item)
    }

    fn contains(&self, hash: u64) -> bool {
        self.0.get().is_some_and(|set| set.get(&hash).is_some())
    }

    fn set(&self, hash: u64, is_member: bool) {
        match (self.contains(hash), is_member) {
            (false, true) => self.0.get_or_init(|| Cache::new(MAX_REMEMBERED)).insert(hash, ()),
            (true, false) => _ = self.0.get().map(|set| set.remove(&hash)),
            _ => {}
        }
    }
}
