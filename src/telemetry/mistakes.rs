//! Telling the user of a mistake in their code, with its fix.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::panic::Location;
use std::sync::Mutex;

use crate::util::lock;

const MAX_COMPLAINTS: usize = 512;

/// The advice for a name that [`looks_like_a_pattern`].
pub(crate) const NO_WILDCARDS: &str = "a name that ends in `*` or `:` matches only itself, since \
    there are no wildcards; to cover `user:42:orders` and its siblings, put them in namespaces \
    and invalidate `user:42`";

/// Such a name is still invalidated as it is: a client may have chosen it.
pub(crate) fn looks_like_a_pattern(name: &str) -> bool {
    name.ends_with(['*', ':'])
}

/// Warns of a setting that works, but hardly as it was meant, and says where it was made.
#[track_caller]
pub(crate) fn advise(applies: bool, advice: &str) {
    if applies {
        let at = Location::caller();
        tracing::warn!(%at, "{advice}");
    }
}

/// Logs each of a layer's mistakes once for each route, however many requests meet it.
#[derive(Debug, Default)]
pub(crate) struct Complaints(Mutex<HashSet<u64>>);

impl Complaints {
    pub(crate) fn log(&self, route: Option<&str>, effect: &str, mistake: &str) {
        let mut logged = lock(&self.0);
        let complaint = logged.hasher().hash_one((route, mistake));
        let is_news = logged.len() < MAX_COMPLAINTS && logged.insert(complaint);
        drop(logged);
        if is_news {
            tracing::error!(route, "{effect}: {mistake}");
        }
    }
}
