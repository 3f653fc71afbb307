//! A result to store.

use std::collections::HashSet;
use std::sync::Once;

use super::nested::Inherited;
use crate::Reason;
use crate::store::entry::{Content, Lifetime, Vary};
use crate::store::key::Key;
use crate::store::labels::Labels;
use crate::store::scope::{MAX_SCOPES, Scope};

pub(crate) struct Draft {
    /// Its labels are made from `tags`.
    pub(crate) content: Content,
    pub(crate) lifetime: Lifetime,
    /// The scopes that the handler declared.
    pub(crate) declared: Vec<Scope>,
    /// The names of all its tags.
    pub(crate) tags: Vec<String>,
    pub(crate) variant: Option<Variant>,
}

/// Where a response with `Vary` goes.
#[derive(Clone)]
pub(crate) struct Variant {
    /// The request fields that choose between the key's variants.
    pub(crate) names: Vary,
    pub(crate) key: Key,
    /// Set if the directory has all of `names`, and this response varies by only some of them. The
    /// directory is then not rewritten, so it expires, and a name that no response uses is forgotten.
    pub(crate) skips_directory_write: bool,
}

impl Draft {
    /// Adds what the fill inherited. Returns all the entry's scopes, starting with `known`.
    pub(super) fn complete(
        &mut self,
        known: &[Scope],
        inherited: &Inherited,
    ) -> Result<Vec<Scope>, Reason> {
        let mut scopes = known.to_vec();
        let mut distinct: HashSet<Scope> = known.iter().copied().collect();
        let more = self.declared.iter().copied().chain(inherited.scopes());
        scopes.extend(more.filter(|scope| distinct.insert(*scope)));
        if scopes.len().max(inherited.sources().len()) > MAX_SCOPES {
            if inherited.scopes().count() > MAX_SCOPES / 2 {
                advise_reading_untracked();
            }
            return Err(Reason::TooManyTags);
        }
        self.content.labels = Labels::new(&inherited.added_to(&self.tags));
        self.content.extra.add_sources(inherited.sources());
        Ok(scopes)
    }
}

fn advise_reading_untracked() {
    static ADVISED: Once = Once::new();
    ADVISED.call_once(|| {
        tracing::warn!(
            "a page or a value read too many cached values to be stored; read them inside \
             `untracked`, and give it a tag that their writes invalidate"
        );
    });
}
