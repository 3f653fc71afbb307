//! How a fill ends, as its front door judges the handler's result.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::DefaultHashBuilder;

use super::nested::Inherited;
use crate::Reason;
use crate::store::entry::{Content, Edition, Entry, Lifetime, Variant};
use crate::store::labels::Labels;
use crate::store::reuse::Failure;
use crate::store::scope::{MAX_SCOPES, Scope};

pub(crate) enum Verdict {
    /// Store it unless an invalidation covers it, and give it to the waiters who may have it.
    Store(NewEntry),
    /// No other request may have it, and probably not the key's next result either. It ends the entry
    /// that it would have replaced, and for a while requests for the key don't wait for each other.
    Unshareable(Reason),
    /// No other request may have it, but it says nothing about the key's next result.
    Inconclusive(Reason),
    /// The handler failed or was too busy, so the old entry stays. The waiters get that if it covers
    /// the failure. Otherwise one of them tries again for them all.
    Failed(Reason, Option<Failure>),
}

/// A result to store.
pub(crate) struct Draft {
    /// Its labels are made from `tags`.
    pub(crate) content: Content,
    pub(crate) lifetime: Lifetime,
    /// The scopes that the handler declared.
    pub(crate) declared: Vec<Scope>,
    /// The names of all its tags.
    pub(crate) tags: Vec<String>,
    pub(crate) variant: Option<Variant>,
    /// Whether whoever asks for it on another instance waits for this fill's lock. If so, the request
    /// can be answered before the entry is in the shared store.
    pub(crate) is_awaited_elsewhere: bool,
}

/// A draft with all that its fill has inherited.
pub(crate) struct NewEntry {
    pub(super) entry: Arc<Entry>,
    /// Set if it is for a shared store.
    pub(super) record: Option<Bytes>,
    pub(super) variant: Option<Variant>,
    pub(super) is_awaited_elsewhere: bool,
}

impl NewEntry {
    /// A large body is the entry's own copy, so that the caller needn't keep another.
    pub(crate) fn content(&self) -> &Content {
        &self.entry.content
    }

    pub(crate) fn edition(&self) -> Edition {
        self.entry.edition
    }
}

impl Draft {
    /// Takes its content for an entry, whose scopes start with `known`.
    pub(super) fn take_entry(
        &mut self,
        known: &Arc<[Scope]>,
        inherited: &Inherited,
    ) -> Result<Entry, Reason> {
        let limited = inherited.limit(self.lifetime);
        if limited.is_some_and(|lifetime| lifetime.keep.is_zero()) {
            return Err(Reason::NoLifetime);
        } else if inherited.has_written() {
            return Err(Reason::Wrote);
        }
        let mut more = self.declared.iter().copied().chain(inherited.scopes()).peekable();
        let mut scopes = Arc::clone(known);
        if more.peek().is_some() {
            let mut distinct: HashSet<Scope, DefaultHashBuilder> = known.iter().copied().collect();
            scopes =
                known.iter().copied().chain(more.filter(|scope| distinct.insert(*scope))).collect();
        }
        if scopes.len().max(inherited.sources().len()) > MAX_SCOPES {
            return Err(Reason::TooManyTags);
        }
        let mut content = std::mem::take(&mut self.content);
        content.labels = Labels::new(&inherited.added_to(&self.tags));
        content.extra.add_sources(inherited.sources());
        if limited.is_some() {
            content.extra.mark_binding();
        }
        Ok(Entry::new(content, limited.unwrap_or(self.lifetime), scopes))
    }

    /// Whether most of an entry's room for scopes has gone on the cached values that its handler read.
    pub(super) fn has_read_too_much(&self, inherited: &Inherited) -> bool {
        let declared: HashSet<&Scope> = self.declared.iter().collect();
        inherited.scopes().filter(|scope| !declared.contains(scope)).count() > MAX_SCOPES / 2
    }
}
