//! What a handler can say about its own response.
//!
//! With axum these go in the response tuple. Elsewhere, insert them into the response's extensions.

use std::time::Duration;

/// Adds tags to this response, for those that only the handler knows.
///
/// ```
/// # #[cfg(feature = "axum")] {
/// use axum::response::IntoResponse;
/// use tower_output_cache::CacheTags;
///
/// async fn list() -> impl IntoResponse {
///     let ids = [1, 2, 3];
///     (CacheTags::new(ids.iter().map(|id| format!("product:{id}"))), "three products")
/// }
/// # }
/// ```
///
/// They are plain text, not templates. Several `CacheTags` in one tuple add up, and a layer
/// can [`extend`](Extend::extend) those in a response's extensions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct CacheTags(pub(crate) Vec<String>);

impl CacheTags {
    /// One tag, or any list of them.
    pub fn new<Kind>(tags: impl IntoTags<Kind>) -> Self {
        Self(tags.into_tags())
    }
}

/// One tag as a `&str` or a `String`, or anything that iterates over strings. `Kind` tells which, and is inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is neither a tag nor a list of tags",
    note = "give a string, or a list of strings; make a tag from an id with `format!(\"product:{{id}}\")`"
)]
pub trait IntoTags<Kind>: sealed::Tags<Kind> {}

impl<I: IntoIterator<Item: AsRef<str>>> IntoTags<sealed::Many> for I {}
impl IntoTags<sealed::One> for &str {}
impl IntoTags<sealed::One> for String {}
impl IntoTags<sealed::One> for &String {}

#[allow(
    missing_debug_implementations,
    unnameable_types,
    reason = "they only choose an implementation"
)]
mod sealed {
    pub enum One {}
    pub enum Many {}

    pub trait Tags<Kind> {
        fn into_tags(self) -> Vec<String>;
    }

    impl<I: IntoIterator<Item: AsRef<str>>> Tags<Many> for I {
        fn into_tags(self) -> Vec<String> {
            self.into_iter().map(|tag| tag.as_ref().to_owned()).collect()
        }
    }

    impl<T: Into<String>> Tags<One> for T {
        fn into_tags(self) -> Vec<String> {
            vec![self.into()]
        }
    }
}

impl<T: AsRef<str>> Extend<T> for CacheTags {
    fn extend<I: IntoIterator<Item = T>>(&mut self, tags: I) {
        self.0.append(&mut Self::new(tags).0);
    }
}

/// Sets this response's TTL in place of the policy's. Zero keeps it out of the cache.
///
/// It doesn't make a response storable that the policy refuses, such as one with another status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct CacheTtl(pub Duration);

/// Keeps this response out of the cache and from waiters. Browsers are told nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct NoStore;

/// Invalidates tags once every layer inside the [`CacheLayer`](crate::CacheLayer) is done, and
/// before the response leaves. It is for a write that is not committed when its handler returns,
/// as when a layer around the handler owns the transaction.
///
/// ```
/// # #[cfg(feature = "axum")] {
/// use axum::extract::Path;
/// use axum::response::IntoResponse;
/// use tower_output_cache::InvalidateTags;
///
/// async fn rename(Path(id): Path<u32>) -> impl IntoResponse {
///     // ... write to the request's transaction ...
///     (InvalidateTags::new([format!("product:{id}")]), "renamed")
/// }
/// # }
/// ```
///
/// - The tags are plain text, and several `InvalidateTags` in one tuple add up.
/// - The response's status doesn't matter, and the response is never stored.
/// - If the client hangs up after the handler of a POST, PUT, PATCH or DELETE has returned them as
///   an axum response part, the layers go on for up to a minute, and the invalidation follows.
///   A handler that commits by itself also needs
///   [`finish_abandoned_writes`](crate::CacheLayer::finish_abandoned_writes).
/// - A failure is logged, counted and retried, as for [`Invalidates`](crate::Invalidates).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct InvalidateTags(pub(crate) Vec<String>);

impl InvalidateTags {
    /// One tag, or any list of them.
    pub fn new<Kind>(tags: impl IntoTags<Kind>) -> Self {
        Self(tags.into_tags())
    }
}

impl<T: AsRef<str>> Extend<T> for InvalidateTags {
    fn extend<I: IntoIterator<Item = T>>(&mut self, tags: I) {
        self.0.append(&mut Self::new(tags).0);
    }
}
