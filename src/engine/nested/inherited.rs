//! What one fill has inherited from the entries that it read.

use std::collections::{BTreeSet, HashSet};

use super::ends::Ends;
use crate::store::entry::{Entry, Lifetime};
use crate::store::extra::Source;
use crate::store::scope::{MAX_SCOPES, Scope};

/// Each set stops growing just past [`MAX_SCOPES`], where nothing is stored anyway.
#[derive(Default)]
pub(crate) struct Inherited {
    scopes: BTreeSet<Scope>,
    tags: BTreeSet<String>,
    /// An entry keeps the names of only so many of its tags.
    lacks_tag_names: bool,
    sources: HashSet<Source>,
    is_unconfirmed: bool,
    ends: Ends,
    has_written: bool,
}

impl Inherited {
    pub(crate) fn scopes(&self) -> impl Iterator<Item = Scope> {
        self.scopes.iter().copied()
    }

    /// `own`, and then the inherited tags that are not among them.
    pub(crate) fn added_to(&self, own: &[String]) -> Vec<String> {
        let known: HashSet<&String> = own.iter().filter(|tag| self.tags.contains(*tag)).collect();
        own.iter().chain(self.tags.iter().filter(|tag| !known.contains(tag))).cloned().collect()
    }

    /// Whether it may have tags whose names are unknown.
    pub(crate) fn lacks_tag_names(&self) -> bool {
        self.lacks_tag_names || self.tags.len() > MAX_SCOPES
    }

    pub(in crate::engine) fn sources(&self) -> impl ExactSizeIterator<Item = Source> {
        self.sources.iter().copied()
    }

    /// Whether it read a copy under `stale_if_store_down`, which may have been invalidated.
    pub(in crate::engine) fn is_unconfirmed(&self) -> bool {
        self.is_unconfirmed
    }

    /// `lifetime`, as far as what it read allows. `None` if that sets no limit.
    pub(in crate::engine) fn limit(&self, lifetime: Lifetime) -> Option<Lifetime> {
        self.ends.limit(lifetime)
    }

    pub(in crate::engine) fn has_written(&self) -> bool {
        self.has_written
    }

    pub(super) fn note_write(&mut self) {
        self.has_written = true;
    }

    pub(super) fn add_ends(&mut self, ends: Ends) {
        self.ends = self.ends.earliest(ends);
    }

    pub(super) fn add(&mut self, scopes: &[Scope], tags: &[impl AsRef<str>]) {
        for scope in scopes {
            if self.scopes.len() <= MAX_SCOPES {
                self.scopes.insert(*scope);
            }
        }
        for tag in tags.iter().map(AsRef::as_ref) {
            if self.tags.len() <= MAX_SCOPES && !self.tags.contains(tag) {
                self.tags.insert(tag.to_owned());
            }
        }
    }

    pub(super) fn add_entry(&mut self, entry: &Entry, is_unconfirmed: bool) {
        let labels = &entry.content.labels;
        self.add(&entry.scopes, &labels.iter().collect::<Vec<_>>());
        self.lacks_tag_names |= !labels.are_whole();
        self.is_unconfirmed |= is_unconfirmed;
        self.add_ends(Ends::of_read(entry));
    }

    pub(super) fn add_sources(&mut self, sources: impl Iterator<Item = Source>) {
        for source in sources {
            if self.sources.len() <= MAX_SCOPES {
                self.sources.insert(source);
            }
        }
    }
}
