//! Telling the user of a mistake in their code, with its fix.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash};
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

/// The advice for a name that [`looks_like_a_template`].
pub(crate) const NO_TEMPLATES: &str = "a name with `{braces}` is plain text here, since only `CachePolicy` \
    and `Invalidates` fill in templates; put the value in with `format!`";

/// Whether it has the name of a parameter in braces, as `product:{id}` has.
pub(crate) fn looks_like_a_template(name: &str) -> bool {
    let is_parameter = |text: &str| {
        let text = text.trim().trim_start_matches(['?', '*']);
        text.starts_with(|first: char| first.is_alphabetic() || first == '_')
            && text.chars().all(|character| character.is_alphanumeric() || character == '_')
    };
    name.split('{').skip(1).any(|rest| rest.split_once('}').is_some_and(|it| is_parameter(it.0)))
}

/// Warns of a setting that works, but hardly as it was meant, and says where it was made.
#[track_caller]
pub(crate) fn advise(applies: bool, advice: &str) {
    if applies {
        let at = Location::caller();
        tracing::warn!(%at, "{advice}");
    }
}

/// Logs each mistake once for each place, however many requests meet it.
#[derive(Debug, Default)]
pub(crate) struct Complaints(Mutex<HashSet<u64>>);

impl Complaints {
    pub(crate) fn log(&self, route: Option<&str>, effect: &str, mistake: &str) {
        if self.is_news((route, mistake)) {
            tracing::error!(route, "{effect}: {mistake}");
        }
    }

    /// Warns of a plain name that was meant as a template. The name may be a client's, and isn't logged.
    pub(crate) fn check_plain(&self, name: &str) {
        if looks_like_a_template(name) && self.is_news(NO_TEMPLATES) {
            tracing::warn!("{NO_TEMPLATES}");
        }
    }

    /// `true` the first time that it is asked about `complaint`.
    pub(crate) fn is_news(&self, complaint: impl Hash) -> bool {
        let mut logged = lock(&self.0);
        let complaint = logged.hasher().hash_one(complaint);
        logged.len() < MAX_COMPLAINTS && logged.insert(complaint)
    }
}
