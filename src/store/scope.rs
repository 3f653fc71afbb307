//! Scopes: the things that can be invalidated.

use std::fmt;

use percent_encoding::percent_decode_str;

use super::key::KeyHasher;

/// The most scopes that one entry may depend on.
pub(crate) const MAX_SCOPES: usize = 4096;

/// The whole cache, a namespace, a path or a tag, by 64 bits of its hash. Two scopes that
/// collide are invalidated together, which costs a miss and nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Scope(pub(crate) u64);

impl Scope {
    /// Every entry depends on this one.
    pub(crate) const ALL: Self = Self(0);

    fn named(kind: &str, name: impl AsRef<[u8]>) -> Self {
        Self(KeyHasher::new(kind).part(name).finish().short())
    }

    pub(crate) fn tag(tag: &str) -> Self {
        Self::named("tag", tag)
    }

    /// Percent-encoded and plain spellings of a path are one scope.
    pub(crate) fn path(path: &str) -> Self {
        Self::named("path", std::borrow::Cow::from(percent_decode_str(path)))
    }

    pub(crate) fn namespace(namespace: &str) -> Self {
        Self::named("namespace", namespace)
    }

    /// `shop` and `shop:catalog` for `shop:catalog`.
    pub(crate) fn namespace_levels(namespace: &str) -> impl Iterator<Item = Self> {
        let parents = namespace.match_indices(':').map(|(end, _)| &namespace[..end]);
        parents.chain([namespace]).map(Self::namespace)
    }

    /// Parses scopes that stand one after another, each as it is displayed.
    pub(crate) fn parse_all(text: &[u8]) -> Option<Vec<Self>> {
        let parse = |hex: &[u8]| u64::from_str_radix(str::from_utf8(hex).ok()?, 16).ok();
        text.chunks(16).map(|hex| parse(hex).filter(|_| hex.len() == 16).map(Self)).collect()
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
