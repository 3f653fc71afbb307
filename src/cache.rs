//! [`Cache`], the handle that everything else goes through.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, HeaderMap};

use crate::engine::{Change, Engine, HotCopies, PendingWrite, nested, request};
use crate::http::prepared::PreparedResponse;
use crate::http::target;
use crate::policy::checks::Checks;
use crate::policy::credentials::Credentials;
#[cfg(feature = "admin")]
use crate::policy::registry::Policies;
use crate::policy::target::outdated_path;
use crate::store::entry::Edition;
use crate::store::key::KeyHasher;
use crate::store::outdated::{Ending, Outdated};
use crate::store::scope::Scope;
use crate::telemetry::mistakes::{NO_WILDCARDS, looks_like_a_pattern};
use crate::{CacheBuilder, Error, Stats};

const NO_REQUEST: &str = "`invalidate_after_request` was called outside a request under a `CacheLayer`, so it \
    invalidates at once, maybe before the write; call `invalidate_tag` after the commit, or spawn under `tracked`";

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
///
/// The window opens at the first purge, and a second doesn't prolong it. The stale response says
/// `no-store`, so that a CDN doesn't keep it, and a handler loads a purged value again. Under
/// [`from_headers`](crate::CachePolicy::from_headers), an entry with a validator is revalidated.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

/// Aligned, so that threads that count references to it don't slow those that read it.
#[repr(align(64))]
struct Shared {
    engine: Arc<Engine>,
    /// A hash of the text.
    version: Option<[u8; 8]>,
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
    #[doc(alias("purge", "evict", "revalidate_tag", "delete"))]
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
    #[doc(alias("flush", "invalidate_all"))]
    pub async fn clear(&self) -> Result<(), Error> {
        self.0.engine.invalidate(vec![Outdated::all()]).await
    }

    /// A [soft purge](Self#soft-purges) of every entry with this tag.
    ///
    /// # Errors
    ///
    /// If the store fails.
    #[doc(alias("soft_purge"))]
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

    /// Tags the page or value that is being made, from any depth below its handler or loader: the function
    /// that reads a row, or the extractor that finds the tenant. Outside a fill it does nothing.
    ///
    /// ```
    /// use tower_output_cache::Cache;
    ///
    /// async fn price_of(cache: &Cache, id: u32) -> u32 {
    ///     cache.depends_on(format!("product:{id}")); // on every page that calls this
    ///     1250 // your query
    /// }
    /// ```
    ///
    /// The tag is plain text. A layer outside the policy runs before the fill, and a spawned task is in it
    /// only under `tracked`.
    #[doc(alias = "tag", alias = "add_tag")]
    pub fn depends_on(&self, tag: impl AsRef<str>) {
        if nested::is_inside_fill() {
            self.0.engine.complaints().check_plain(tag.as_ref());
            nested::depend_on(&[Scope::tag(tag.as_ref())], &[tag.as_ref().to_owned()]);
        }
    }

    /// Invalidates a tag when the running request ends, however it ends: with an error, a panic, or without
    /// its client. That is once every layer inside the [`CacheLayer`](crate::CacheLayer) is done, and before
    /// the response leaves. So call it before the write, from any depth.
    ///
    /// ```
    /// use tower_output_cache::Cache;
    ///
    /// async fn set_price(cache: &Cache, id: u32, price: u32) {
    ///     cache.invalidate_after_request(format!("product:{id}"));
    ///     // your update
    /// }
    /// ```
    ///
    /// From the call on, a POST, PUT, PATCH or DELETE goes on for up to a minute if its client hangs up. Nothing
    /// that the request makes is stored. A failure is logged, counted and retried.
    ///
    /// Outside a request it invalidates at once, which may be before your commit, and logs a warning. That
    /// goes for a streamed body too, and for a spawned task unless it is under `tracked`.
    pub fn invalidate_after_request(&self, tag: impl AsRef<str>) {
        let (engine, outdated) = (&self.0.engine, Vec::from_iter(self.tags([tag])));
        nested::note_write();
        if !request::promise(engine, &outdated) {
            if engine.complaints().is_news(NO_REQUEST) {
                tracing::warn!("{NO_REQUEST}");
            }
            drop(PendingWrite::new(Arc::clone(engine), outdated));
        }
    }

    /// Stops serving and storing one route, on every instance within 2 s. Its handler then reads no cached
    /// value either. Invalidations go on, so [resuming](Self::resume) is safe.
    ///
    /// `route` is a pattern as [`Stats::routes`] has it, such as `/products/{id}`, `(values)` or `(other)`.
    /// A pause outlasts [`clear`](Self::clear), and a restart of the store while any instance runs.
    /// Instances of a release without this method ignore it.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
    /// let cache = tower_output_cache::Cache::memory();
    /// cache.pause("/products/{id}").await?;
    /// assert!(cache.stats().paused_routes.contains("/products/{id}"));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If `route` is no pattern, or 256 pauses and overrides are on already. Also if the store fails: it then
    /// applies to this instance at once, and is sent again each second.
    #[doc(alias = "disable", alias = "kill_switch")]
    pub async fn pause(&self, route: impl AsRef<str>) -> Result<(), Error> {
        self.warn_of_unknown_route(route.as_ref());
        self.0.engine.controls().change(Change::Pause(Some(route.as_ref()))).await
    }

    /// Ends a route's [`pause`](Self::pause). It stays paused while everything is.
    ///
    /// # Errors
    ///
    /// As for [`pause`](Self::pause).
    pub async fn resume(&self, route: impl AsRef<str>) -> Result<(), Error> {
        self.0.engine.controls().change(Change::Resume(Some(route.as_ref()))).await
    }

    /// [`pause`](Self::pause) for every route and value.
    ///
    /// # Errors
    ///
    /// As for [`pause`](Self::pause).
    pub async fn pause_all(&self) -> Result<(), Error> {
        self.0.engine.controls().change(Change::Pause(None)).await
    }

    /// Ends every pause: that of [`pause_all`](Self::pause_all), and each route's own.
    ///
    /// # Errors
    ///
    /// If the store fails, as for [`pause`](Self::pause).
    pub async fn resume_all(&self) -> Result<(), Error> {
        self.0.engine.controls().change(Change::Resume(None)).await
    }

    /// Gives a route another TTL on every instance, as [`pause`](Self::pause) reaches them, and without
    /// emptying it. `None` brings back its own, for the entries that were made meanwhile too.
    ///
    /// A shorter TTL applies to the entries that exist, and a longer one to new entries. Only the TTL of
    /// [`CachePolicy::ttl`](crate::CachePolicy::ttl) is made longer: not that of an error, a `CacheTtl` or a
    /// response's own headers.
    ///
    /// # Errors
    ///
    /// As for [`pause`](Self::pause).
    pub async fn override_ttl(
        &self,
        route: impl AsRef<str>,
        ttl: Option<Duration>,
    ) -> Result<(), Error> {
        self.warn_of_unknown_route(route.as_ref());
        self.0.engine.controls().change(Change::Ttl(route.as_ref(), ttl)).await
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

    /// A pattern that this instance has served, if `route` is none itself and is one of its paths.
    pub(crate) fn pattern_of_path(&self, route: &str) -> Option<String> {
        let (known, route) = (self.stats().routes, route.trim());
        let is_known = known.keys().any(|pattern| crate::route::are_same(pattern, route));
        known
            .into_keys()
            .find(|pattern| !is_known && crate::route::parameters(pattern, route).is_some())
    }

    fn warn_of_unknown_route(&self, route: &str) {
        if let Some(pattern) = self.pattern_of_path(route) {
            tracing::warn!(
                pattern,
                "a pause or a TTL seems to name a path, and applies only to a route's pattern"
            );
        }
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
        version: &str,
        credentials: Credentials,
        checks: Checks,
        sends_status: bool,
        is_disabled: bool,
    ) -> Self {
        Self(Arc::new(Shared {
            hot_copies: HotCopies::new(engine.local().capacity()),
            engine: Arc::new(engine),
            version: (!version.is_empty())
                .then(|| KeyHasher::new("version").part(version).finish().short().to_be_bytes()),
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

    #[inline]
    pub(crate) fn version(&self) -> Option<&[u8; 8]> {
        self.0.version.as_ref()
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
