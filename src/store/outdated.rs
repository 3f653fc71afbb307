//! What a write has made outdated: by its scopes for the store, and by its name for a CDN.

use super::scope::Scope;
use crate::telemetry::invalidations::Named;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Outdated {
    pub(crate) name: Name,
    pub(crate) scopes: Vec<Scope>,
    pub(crate) ending: Ending,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Name {
    All,
    Tag(String),
    Namespace(String),
    Path(String),
    /// A value's key is known only by its hash.
    #[cfg(feature = "values")]
    Value,
}

/// What becomes of the entries that it covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Ending {
    #[default]
    Invalidated,
    /// A soft purge: they are stale from now on.
    Expired,
}

impl Outdated {
    pub(crate) fn new(name: Name, scopes: Vec<Scope>) -> Self {
        Self { name, scopes, ending: Ending::Invalidated }
    }

    pub(crate) fn all() -> Self {
        Self::new(Name::All, vec![Scope::ALL])
    }

    pub(crate) fn tag(tag: &str) -> Self {
        Self::new(Name::Tag(tag.to_owned()), vec![Scope::tag(tag)])
    }

    pub(crate) fn namespace(namespace: &str) -> Self {
        Self::new(Name::Namespace(namespace.to_owned()), vec![Scope::namespace(namespace)])
    }

    pub(crate) fn ending(self, ending: Ending) -> Self {
        Self { ending, ..self }
    }

    pub(crate) fn describe(&self) -> Named<'_> {
        let (kind, name) = match &self.name {
            Name::All => ("everything", ""),
            Name::Tag(tag) => ("tag", &**tag),
            Name::Namespace(namespace) => ("namespace", &**namespace),
            Name::Path(path) => ("path", &**path),
            #[cfg(feature = "values")]
            Name::Value => ("value", ""),
        };
        Named { kind, name, is_soft: self.ending == Ending::Expired }
    }

    /// The distinct scopes of them all. They are only expired if that is enough for each.
    pub(crate) fn merge(all: &[Self]) -> (Vec<Scope>, Ending) {
        let mut scopes: Vec<Scope> = all.iter().flat_map(|one| &one.scopes).copied().collect();
        scopes.sort_unstable();
        scopes.dedup();
        let is_soft = all.iter().all(|one| one.ending == Ending::Expired);
        (scopes, if is_soft { Ending::Expired } else { Ending::Invalidated })
    }
}
