//! Why a response was not cached.

use std::fmt;

macro_rules! reasons {
    ($(#[doc = $doc:literal] $([$hidden:ident])? $variant:ident = $name:literal,)+) => {
        /// Why a request bypassed the cache, or why its response was not stored.
        ///
        /// The same words appear as `detail` in `Cache-Status`, in logs and in
        /// [`Stats`](crate::Stats).
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Reason {
            $(#[doc = $doc] $(#[doc($hidden)])? $variant,)+
        }

        impl Reason {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            #[cfg(feature = "admin")]
            pub(crate) fn explanation(self) -> &'static str {
                match self {
                    $(Self::$variant => $doc.trim(),)+
                }
            }

            /// The reason as `Cache-Status` spells it, such as `set-cookie`.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)+
                }
            }
        }
    };
}

reasons! {
    /// The policy is `never()`.
    Never = "never",
    /// The method is not GET or HEAD, nor POST under `key_body()`.
    Method = "method",
    /// The request has credentials, and the policy is neither `per_user()` nor `public()`.
    Credentials = "credentials",
    /// The policy is per user, and the request names no user.
    NoUser = "no-user",
    /// The request asks for a protocol upgrade.
    Upgrade = "upgrade",
    /// The request has `If-Match` or `If-Unmodified-Since`, which only the handler can judge.
    Precondition = "precondition",
    /// The request says `no-store` or `only-if-cached`, and the policy lets clients say so.
    ClientDirective = "client-directive",
    /// The request's body can't be part of a key: it is a GET's, too large, too slow or broken.
    RequestBody = "request-body",
    /// A path parameter that a tag or namespace needs is not UTF-8.
    BadPath = "bad-path",
    /// The policy or `Invalidates` can't work as written. The log says how to fix it.
    Misconfigured = "misconfigured",
    /// No `CacheLayer` is above the policy.
    NoCacheLayer = "no-cache-layer",
    /// A HEAD request missed, and its answer has no body to store.
    Head = "head",
    /// A range request went to the handler, and a part of a body is not stored.
    Range = "range",
    /// The policy doesn't store this status.
    Status = "status",
    /// The response sets a cookie, or its handler changed the session.
    SetCookie = "set-cookie",
    /// The response says `no-store`, or the handler returned `NoStore`.
    NoStore = "no-store",
    /// The response says `no-cache`.
    NoCache = "no-cache",
    /// The response says `private`, and the policy is not per user.
    Private = "private",
    /// The response says `Vary: *`, or its `Vary` is malformed or too long.
    Vary = "vary",
    /// The TTL is zero, a value that it read has ended, or under `from_headers()` the response gives no lifetime.
    NoLifetime = "no-lifetime",
    /// The response is a stream of server-sent events.
    EventStream = "event-stream",
    /// The response is larger than the policy or the store allows.
    TooLarge = "too-large",
    /// The entry would have more tags and namespace levels than the limit.
    TooManyTags = "too-many-tags",
    /// The body has trailers, and is not the answer to a unary gRPC call.
    Trailers = "trailers",
    /// The body failed, or its length was not the declared one.
    BrokenBody = "broken-body",
    /// The body was still streaming at its deadline.
    SlowBody = "slow-body",
    /// The inner service or a value's loader returned an error.
    ServiceError = "service-error",
    /// An invalidation covered the response while the handler ran, or the log can't rule one out.
    Invalidated = "invalidated",
    /// The store is down, slow or full.
    StoreError = "store-error",
    /// A value doesn't come back from serialization as it was.
    Encoding = "encoding",
    /// A value was read with `get`, which has nothing to fill it with.
    NoLoader = "no-loader",
    /// A policy further in decides for this route. It is never reported.
    [hidden] InnerPolicy = "inner-policy",
    /// The request waited `max_wait` for a place under `max_concurrent_fills`, and got none.
    Overloaded = "overloaded",
    /// The cache is `Cache::disabled()`, or its URL is `off:`.
    Disabled = "disabled",
    /// The policy's `bypass_if` or `bypass_if_body` chose this request.
    BypassIf = "bypass-if",
    /// The policy's `store_if` refused the response.
    StoreIf = "store-if",
    /// The gRPC status is not OK, and the policy has no `grpc_status_ttl` for it.
    GrpcStatus = "grpc-status",
    /// The response has a nonce for a content security policy, and the policy lacks `replay_csp_nonces()`.
    CspNonce = "csp-nonce",
    /// The body is empty, and the response has an extension that `keep_extension` doesn't name.
    Extension = "extension",
    /// The route has `InvalidateTags`, `invalidate_after_request` or `Invalidates::on_reads`, so it writes, which a hit wouldn't do.
    Wrote = "wrote",
    /// `Invalidates` did nothing, since the method is a read. `on_reads()` changes that.
    ReadNotInvalidating = "read-not-invalidating",
    /// A veto or the check for nonces has to read the body, which can't be decoded from its `Content-Encoding`.
    ContentEncoding = "content-encoding",
    /// The stream reports an error in one of its events, as a language model's does after its 200.
    ErrorEvent = "error-event",
    /// The route, or the whole cache, is paused.
    Paused = "paused",
}

impl Reason {
    /// Whether it is this cache's own limit or failure, and no cause for a CDN not to keep the response.
    pub(crate) fn is_own_limit(self) -> bool {
        use Reason::{BrokenBody, SlowBody, StoreError, TooLarge, TooManyTags, Trailers};
        matches!(self, BrokenBody | SlowBody | StoreError | TooLarge | TooManyTags | Trailers)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
