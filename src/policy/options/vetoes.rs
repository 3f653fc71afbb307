use std::sync::Arc;

use http::{request, response};

use crate::CachePolicy;

/// # Exceptions
///
/// Each can be called again, and any one closure keeps a request or a response out of the cache.
/// A closure that panics fails its own request, as a handler that panics does, and no other.
impl CachePolicy {
    /// Sends a request straight to the handler if the closure returns `true`. Nothing is looked up
    /// or stored. Inside a nested router, the URI lacks the router's prefix.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .bypass_if(|request| request.headers.contains_key("x-preview"));
    /// ```
    #[doc(alias("skip"))]
    pub fn bypass_if(
        self,
        bypasses: impl Fn(&request::Parts) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(|rules| rules.vetoes.requests.push(Arc::new(bypasses)))
    }

    /// [`bypass_if`](Self::bypass_if) by the body of a POST under [`key_body`](Self::key_body), such
    /// as a GraphQL mutation. The closure gets the body without its `Content-Encoding`.
    pub fn bypass_if_body(self, bypasses: impl Fn(&[u8]) -> bool + Send + Sync + 'static) -> Self {
        self.with(|rules| rules.vetoes.bodies.push(Arc::new(bypasses)))
    }

    /// Stores a response only if the closure returns `true` for its head and its whole body: for
    /// an error inside a 200. It is asked last, about responses that would otherwise be stored. A
    /// compressed response is shown to it decoded.
    ///
    /// A response that it refuses goes to its own client alone, and each waiter runs the handler.
    /// [`cache_control`](Self::cache_control) is sent only with responses that it has accepted.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .store_if(|_head, body| !body.starts_with(br#"{"error""#));
    /// ```
    pub fn store_if(
        self,
        stores: impl Fn(&response::Parts, &[u8]) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.part_of_key("store_if", "", |rules| rules.vetoes.responses.push(Arc::new(stores)))
    }
}
