//! What the user chose for a route, and the decisions that follow from it.

pub(crate) mod body;
pub(crate) mod checks;
pub(crate) mod credentials;
pub(crate) mod dependencies;
pub(crate) mod downstream;
mod extensions;
pub(crate) mod learned;
mod options;
mod parts;
#[cfg(feature = "admin")]
pub(crate) mod registry;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod reuse;
pub(crate) mod rules;
pub(crate) mod target;
pub(crate) mod template;
pub(crate) mod ttl_override;
pub(crate) mod unkeyed;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use self::parts::{CacheTags, CacheTtl, IntoTags, InvalidateTags, NoStore};
use self::rules::{Derived, Mode, Rules};
use crate::store::entry::MAX_TTL;
use crate::telemetry::mistakes::advise;

/// How a route is cached. It is a [`Layer`](tower::Layer) for a route or a sub-router, under a
/// [`CacheLayer`](crate::CacheLayer).
///
/// ```
/// # #[cfg(feature = "axum")] {
/// use std::time::Duration;
///
/// use axum::{Router, routing::get};
/// use tower_output_cache::{Cache, CacheLayer, CachePolicy};
///
/// let policy = CachePolicy::ttl(Duration::from_secs(60)).tag("product:{id}");
/// let app: Router = Router::new()
///     .route("/products/{id}", get(|| async { "a product" }).route_layer(policy))
///     .layer(CacheLayer::new(Cache::memory()));
/// # }
/// ```
///
/// Caching happens where the policy sits: layers outside it run on every request, and layers
/// inside it only on a miss. Where policies nest, the innermost decides, and keeps the tags and
/// namespaces of the others.
///
/// A setting that can't work, such as a template that names no path parameter, never panics. The
/// route goes uncached with `detail=misconfigured`, and the fix is logged through `tracing`, once
/// for each route.
///
/// | To choose | See |
/// | --- | --- |
/// | Who gets the same entry | [Who shares a response](#who-shares-a-response), [keys](#keys) |
/// | When an entry ends | [Invalidation](#invalidation), [time](#time) |
/// | Which responses are kept | [What is stored](#what-is-stored), [exceptions](#exceptions) |
/// | What other caches do | [What browsers and CDNs are told](#what-browsers-and-cdns-are-told) |
/// | What happens under stress | [Load and outages](#load-and-outages) |
/// | How to check all that | [Finding mistakes](#finding-mistakes) |
#[derive(Clone)]
#[must_use]
pub struct CachePolicy {
    pub(crate) rules: Arc<Rules>,
}

impl CachePolicy {
    /// Caches 200 responses to GET for `ttl`, which counts in milliseconds, up to a year.
    #[doc(alias("expiry", "max_age", "time_to_live"))]
    #[track_caller]
    pub fn ttl(ttl: Duration) -> Self {
        advise(
            ttl.is_zero(),
            "a TTL of zero stores nothing unless the handler returns `CacheTtl`; to exempt a route, use `CachePolicy::never()`",
        );
        advise(
            !ttl.is_zero() && ttl.as_millis() == 0,
            "this TTL is under a millisecond; check its unit",
        );
        advise(ttl > MAX_TTL, "this TTL is cut to a year; check its unit, or pass a year or less");
        let ttl = ttl.min(MAX_TTL);
        Self::new(Mode::Ttl(ttl)).part_of_key("ttl", millis(ttl), |_| {})
    }

    /// Caches as a shared HTTP cache does, by RFC 9111, 5861 and 9213: the response's headers
    /// say whether and for how long, and there is no default TTL.
    ///
    #[doc = include_str!("../manual/items/from_headers.md")]
    #[doc(alias("rfc9111", "proxy"))]
    pub fn from_headers() -> Self {
        Self::new(Mode::FromHeaders).part_of_key("from_headers", "", |_| {})
    }

    /// Caches nothing: exempts a route from a default policy or from its router's.
    pub fn never() -> Self {
        Self::new(Mode::Never)
    }

    fn new(mode: Mode) -> Self {
        Self { rules: Arc::new(Rules::new(mode)) }
    }

    /// Changes a setting that has no bearing on what an entry holds.
    fn with(mut self, change: impl FnOnce(&mut Rules)) -> Self {
        let rules = Arc::make_mut(&mut self.rules);
        rules.for_anonymous = Derived::default();
        change(rules);
        self
    }

    /// Changes a setting that shapes entries, and with it every key. `name` and `value` are part
    /// of the stored format.
    fn part_of_key(
        self,
        name: &str,
        value: impl AsRef<[u8]>,
        change: impl FnOnce(&mut Rules),
    ) -> Self {
        self.with(|rules| {
            rules.add_to_fingerprint(name, value.as_ref());
            change(rules);
        })
    }

    /// [`Self::part_of_key`] for a value that has to be parsed.
    fn parsed<T>(
        self,
        name: &str,
        text: &str,
        parsed: Result<T, String>,
        change: impl FnOnce(&mut Rules, T),
    ) -> Self {
        self.part_of_key(name, text, |rules| match parsed {
            Ok(value) => change(rules, value),
            Err(mistake) => _ = rules.mistake.get_or_insert(mistake),
        })
    }
}

fn millis(time: Duration) -> String {
    time.as_millis().to_string()
}

impl fmt::Debug for CachePolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Rules { mode, tags, namespaces, .. } = &*self.rules;
        f.debug_struct("CachePolicy")
            .field("mode", mode)
            .field("tags", tags)
            .field("namespaces", namespaces)
            .finish_non_exhaustive()
    }
}
