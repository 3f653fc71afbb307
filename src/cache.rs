//! [`Cache`], the handle that everything else goes through.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{Extensions, HeaderMap};

use crate::engine::{Engine, HotCopies};
use crate::http::prepared::PreparedResponse;
use crate::http::target;
use crate::policy::checks::Checks;
use crate::policy::credentials::Credentials;
#[cfg(feature = "admin")]
use crate::policy::registry::Policies;
use crate::policy::target::outdated_path;
use crate::store::entry::Edition;
use crate::store::outdated::{Ending, Outdated};
use crate::telemetry::mistakes::{NO_WILDCARDS, looks_like_a_pattern};
use crate::{CacheBuilder, Error, Stats};

/// A handle on a cache. Clones are cheap and share everything. With axum it is also an extractor.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
/// use tower_output_cache::Cache;
///
/// let cache = Cache::memory(); // or Cache::connect("redis://127.0.0.1").await?
/// cache.invalidate_tag("product:7").await?;
/// # Ok(()) }
/// ```
///
/// # Invalidation
///
/// Once an invalidation has returned `Ok`, no request that starts afterwards, on any instance,
/// gets a covered response whose handler began before the call. So call it after the write has
/// committed. Its cost doesn't depend on how many entries it covers.
///
/// If the store fails, it returns `Err`, but still takes effect on this instance at once, and is
/// sent to the store again before this instance reads from it. Once polled, it runs to its end
/// even if its future is dropped.
///
/// # Soft purges
///
/// The `expire_` methods make entries stale as of now, as if their TTL had just run out. Under
/// [`stale_while_revalidate`](crate::CachePolicy::stale_while_revalidate) one refresh then runs and
/// nobody waits, and under [`stale_if_error`](crate::CachePolicy::stale_if_error) the entry still
/// stands in for a failure. An entry with neither window is a miss.
///
/// **So the old response may be served until its window closes.** Invalidate what must not be seen
/// again. A soft purge costs what an invalidation does, keeps a running fill from being stored, and
/// never brings back what was invalidated. If the store fails, it becomes an invalidation.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

/// Aligned, so that threads that count references to it don't slow those that read it.
#[repr(align(64))]
struct Shared {
    engine: Arc<Engine>,
    credentials: Credentials,
    checks: Checks,
    sends_status: bool,
    is_disabled: bool,
    /// What the bodies that are being recorded, or played back, hold in all.
    recorded_bytes: Arc<AtomicUsize>,
    #[cfg(feature = "admin")]
    policies: Policies,
    hot_copies: HotCopies<PreparedResponse>,
    marker: OnceLock<Marker>,
}

/// Makes extensions for each answer from an entry, out of its edition, its fields and its whole body.
/// So an addition can know the entry behind a 304 or a HEAD too.
type Marker = fn(Edition, &HeaderMap, &Bytes) -> Extensions;

impl Cache {
    /// A cache of 64 MiB in this process.
    pub fn memory() -> Self {
        Self::builder().in_memory()
    }

    /// A cache that keeps nothing: every request reaches its handler, every value is loaded, and
    /// invalidations return `Ok`. It is for tests and for turning caching off, as is the URL `off:`.
    pub fn disabled() -> Self {
        Self::builder().disabled()
    }

    /// A cache at `url`, with default settings. See [`CacheBuilder::connect`].
    ///
    /// Apps that share a store share their entries, unless each has its own
    /// [`prefix`](CacheBuilder::prefix).
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or the store turns down its credentials.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::builder().connect(url).await
    }

    /// A cache with other settings.
    pub fn builder() -> CacheBuilder {
        CacheBuilder::default()
    }

    /// Invalidates every entry with this tag.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn invalidate_tag(&self, tag: impl AsRef<str>) -> Result<(), Error> {
        self.invalidate_tags([tag]).await
    }

    /// Invalidates every entry with any of these tags.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub fn invalidate_tags<I: IntoIterator<Item: AsRef<str>>>(
        &self,
        tags: I,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<'_, I> {
        // Collected first, so that the future doesn't hold the iterator.
        self.0.engine.invalidate(self.tags(tags).collect())
    }

    /// Invalidates a namespace and those inside it: `shop` covers `shop:catalog`, not `shopping`.
    /// There are no wildcards.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn invalidate_namespace(&self, namespace: impl AsRef<str>) -> Result<(), Error> {
        self.0.engine.invalidate(vec![Outdated::namespace(self.plain(namespace.as_ref()))]).await
    }

    /// Invalidates a full path such as `/products/7`, on every host and with every query. It may
    /// be percent-encoded or not. Of a URL, only the path counts.
    ///
    /// It covers the spellings that applications often take for the same path: with trailing or
    /// doubled slashes, dot segments, another case, `;parameters`, `007` for `7`, or `index.html`.
    ///
    /// # Errors
    ///
    /// If `path` is neither a path that starts with `/` nor a URL, or if the store fails.
    pub async fn invalidate_path(&self, path: impl AsRef<str>) -> Result<(), Error> {
        self.0.engine.invalidate(vec![parse_path(self.plain(path.as_ref()))?]).await
    }

    /// Invalidates everything under this cache's prefix. The store frees the space as the
    /// entries expire or are evicted.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn clear(&self) -> Result<(), Error> {
        self.0.engine.invalidate(vec![Outdated::all()]).await
    }

    /// A [soft purge](Self#soft-purges) of every entry with this tag.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn expire_tag(&self, tag: impl AsRef<str>) -> Result<(), Error> {
        self.expire_tags([tag]).await
    }

    /// A [soft purge](Self#soft-purges) of every entry with any of these tags.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub fn expire_tags<I: IntoIterator<Item: AsRef<str>>>(
        &self,
        tags: I,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<'_, I> {
        self.0.engine.invalidate(self.tags(tags).map(|tag| tag.ending(Ending::Expired)).collect())
    }

    /// A [soft purge](Self#soft-purges) of what [`invalidate_namespace`](Self::invalidate_namespace) covers.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn expire_namespace(&self, namespace: impl AsRef<str>) -> Result<(), Error> {
        self.expire(Outdated::namespace(self.plain(namespace.as_ref()))).await
    }

    /// A [soft purge](Self#soft-purges) of what [`invalidate_path`](Self::invalidate_path) covers.
    ///
    /// # Errors
    ///
    /// If `path` is neither a path that starts with `/` nor a URL, or if the store fails.
    pub async fn expire_path(&self, path: impl AsRef<str>) -> Result<(), Error> {
        self.expire(parse_path(self.plain(path.as_ref()))?).await
    }

    /// A [soft purge](Self#soft-purges) of everything under this cache's prefix.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn expire_all(&self) -> Result<(), Error> {
        self.expire(Outdated::all()).await
    }

    /// Waits until the hook of [`purge_with`](CacheBuilder::purge_with) has purged the CDN of every
    /// invalidation that has returned on this instance. Without a hook it returns at once.
    ///
    /// # Errors
    ///
    /// If the hook has failed five times in a row, or after a minute. The purges go on all the same.
    pub async fn purged(&self) -> Result<(), Error> {
        self.0.engine.purged().await
    }

    /// What this instance's cache has done so far.
    pub fn stats(&self) -> Stats {
        self.0.engine.stats()
    }

    /// Turns the near tier off, takes this instance off the fleet's member list, and waits for
    /// the invalidations that it still owes. Call it before the process exits, or those may be
    /// lost, and the fleet's next invalidation may wait one lease for this instance.
    ///
    /// It waits for invalidations that are on their way or have failed, and for writes under
    /// [`Invalidates`](crate::Invalidates) that are still running. The cache still works
    /// afterwards, straight from the store. Under [`replica_lag`](CacheBuilder::replica_lag) it first
    /// waits for that window. Dropping the last handle does the same in the
    /// background, for as long as the process lives.
    ///
    /// # Errors
    ///
    /// If an invalidation that was owed at the call still hasn't reached the store after two
    /// seconds, or the CDN two seconds after its purge was due. It is lost when the process exits, so
    /// call this again or `clear` later. Also if a write-behind queue, which is shut down first,
    /// still holds writes.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.0.engine.shutdown().await
    }

    async fn expire(&self, outdated: Outdated) -> Result<(), Error> {
        self.0.engine.invalidate(vec![outdated.ending(Ending::Expired)]).await
    }

    pub(crate) fn tags(
        &self,
        tags: impl IntoIterator<Item: AsRef<str>>,
    ) -> impl Iterator<Item = Outdated> {
        tags.into_iter().map(|tag| Outdated::tag(self.plain(tag.as_ref())))
    }

    /// Warns, once, if a name to invalidate was meant as a pattern or a template.
    fn plain<'a>(&self, name: &'a str) -> &'a str {
        let complaints = self.0.engine.complaints();
        if looks_like_a_pattern(name) && complaints.is_news(NO_WILDCARDS) {
            tracing::warn!("{NO_WILDCARDS}");
        }
        complaints.check_plain(name);
        name
    }

    pub(crate) fn new(
        engine: Engine,
        credentials: Credentials,
        checks: Checks,
        sends_status: bool,
        is_disabled: bool,
    ) -> Self {
        Self(Arc::new(Shared {
            hot_copies: HotCopies::new(engine.local().capacity()),
            engine: Arc::new(engine),
            credentials,
            checks,
            sends_status,
            is_disabled,
            recorded_bytes: Arc::default(),
            marker: OnceLock::new(),
            #[cfg(feature = "admin")]
            policies: Policies::default(),
        }))
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.0.engine
    }

    pub(crate) fn credentials(&self) -> &Credentials {
        &self.0.credentials
    }

    #[cfg(feature = "admin")]
    pub(crate) fn policies(&self) -> &Policies {
        &self.0.policies
    }

    pub(crate) fn recorded_bytes(&self) -> &Arc<AtomicUsize> {
        &self.0.recorded_bytes
    }

    pub(crate) fn hot_copies(&self) -> &HotCopies<PreparedResponse> {
        &self.0.hot_copies
    }

    #[cfg(feature = "precompress")]
    pub(crate) fn mark_answers_with(&self, marker: Marker) {
        self.0.marker.get_or_init(|| marker);
    }

    #[inline]
    pub(crate) fn marks(&self, edition: Edition, fields: &HeaderMap, body: &Bytes) -> Extensions {
        self.0.marker.get().map_or_else(Extensions::new, |marker| marker(edition, fields, body))
    }

    #[inline]
    pub(crate) fn is_disabled(&self) -> bool {
        self.0.is_disabled
    }

    #[inline]
    pub(crate) fn checks(&self) -> Checks {
        self.0.checks
    }

    pub(crate) fn sends_status(&self) -> bool {
        self.0.sends_status
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").finish_non_exhaustive()
    }
}

pub(crate) fn parse_path(path: &str) -> Result<Outdated, Error> {
    let path = target::path_of(path).ok_or_else(|| {
        Error::invalid("a path to invalidate must start with `/`, or be a whole URL")
    })?;
    Ok(outdated_path(path))
}
