//! What can be said about a value only once it is loaded.

use std::time::Duration;

/// The tags and TTL of one loaded value, for [`CachedValue::declare`](crate::CachedValue::declare).
#[derive(Debug)]
pub struct Declared {
    pub(super) tags: Vec<String>,
    pub(super) ttl: Duration,
    /// Whether the closure has set `ttl`.
    pub(super) has_own_ttl: bool,
}

impl Declared {
    /// Adds a tag.
    pub fn tag(&mut self, tag: impl AsRef<str>) -> &mut Self {
        self.tags.push(tag.as_ref().to_owned());
        self
    }

    /// Sets the TTL. Zero keeps the value out of the cache. A page or a value that is built from this
    /// one ends no later, so use it for what expires by itself, such as a signed link.
    pub fn ttl(&mut self, ttl: Duration) -> &mut Self {
        (self.ttl, self.has_own_ttl) = (ttl, true);
        self
    }
}

/// A closure given to [`CachedValue::declare`](crate::CachedValue::declare), or `()` for none.
pub trait Declare<T>: sealed::Declares<T> {}

impl<T, D: sealed::Declares<T>> Declare<T> for D {}

mod sealed {
    use super::Declared;

    pub trait Declares<T> {
        fn declare(&self, value: &T, declared: &mut Declared);
    }

    impl<T> Declares<T> for () {
        fn declare(&self, _: &T, _: &mut Declared) {}
    }

    impl<T, F: Fn(&T, &mut Declared)> Declares<T> for F {
        fn declare(&self, value: &T, declared: &mut Declared) {
            self(value, declared);
        }
    }
}
