//! The setters of [`CachedValue`].

use std::marker::PhantomData;
use std::panic::Location;
use std::time::Duration;

use super::spec::Spec;
use super::{Background, CachedValue, Capped, Declared};
use crate::store::FILL_WINDOW;
use crate::store::entry::MAX_TTL;

/// # Options
///
/// They mean what those of [`CachePolicy`](crate::CachePolicy) do, but a value has no way to be
/// misconfigured: a number out of range is held to its range.
impl<M, D, C> CachedValue<M, D, C> {
    /// How long the value is fresh: five minutes by default, up to a year.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.with(|spec| spec.ttl = ttl)
    }

    /// The TTL where the value is `None`: usually shorter, for what doesn't exist yet.
    pub fn ttl_if_none(self, ttl: Duration) -> Self {
        self.with(|spec| spec.ttl_if_none = Some(ttl))
    }

    /// Shortens the TTL by a random share of up to `fraction`, which is held to between 0 and 1.
    pub fn jitter(self, fraction: f64) -> Self {
        self.with(|spec| spec.ageing.jitter = if fraction > 0.0 { fraction.min(1.0) } else { 0.0 })
    }

    /// Makes each hit renew the TTL, until the value is `max_age` old. A `None` with a TTL of its
    /// own doesn't slide.
    pub fn sliding(self, max_age: Duration) -> Self {
        self.with(|spec| spec.ageing.sliding = Some(max_age.min(MAX_TTL)))
    }

    /// Adds a tag. It is plain text, and shared with responses.
    pub fn tag(self, tag: impl AsRef<str>) -> Self {
        self.with(|spec| spec.add_tag(tag.as_ref().to_owned()))
    }

    /// Puts the value in a namespace of up to 16 levels, separated by `:`. It is for
    /// invalidation, and no part of the key: a read under another namespace is a miss, and replaces it.
    pub fn namespace(self, namespace: impl AsRef<str>) -> Self {
        self.with(|spec| spec.add_namespace(namespace.as_ref()))
    }

    /// Adds tags or sets the TTL from the value that was loaded.
    ///
    /// ```
    /// # #[tokio::main] async fn main() {
    /// # let cache = tower_output_cache::Cache::memory();
    /// let ids = cache
    ///     .value("bestsellers")
    ///     .declare(|ids: &Vec<u32>, entry| {
    ///         for id in ids {
    ///             entry.tag(format!("product:{id}"));
    ///         }
    ///     })
    ///     .get_or_insert_with(|| async { vec![7, 3] })
    ///     .await;
    /// # assert_eq!(ids, [7, 3]);
    /// # }
    /// ```
    pub fn declare<T, F: Fn(&T, &mut Declared)>(self, declare: F) -> CachedValue<M, F, C> {
        CachedValue { spec: self.spec, declare, mode: PhantomData }
    }

    /// For `window` after the value expires, returns it if the loader fails or passes the
    /// [`soft_timeout`](Self::soft_timeout).
    pub fn stale_if_error(self, window: Duration) -> Self {
        self.with(|spec| spec.ageing.stale_if_error = window.min(MAX_TTL))
    }

    /// For `window` after the value expires, returns it at once and loads it in the background.
    pub fn stale_while_revalidate(self, window: Duration) -> CachedValue<Background, D, C> {
        self.with(|spec| spec.ageing.stale_while_revalidate = window.min(MAX_TTL))
    }

    /// Loads the value in the background when it is read within `window` of expiring, and in the
    /// second half of its life.
    pub fn refresh_ahead(self, window: Duration) -> CachedValue<Background, D, C> {
        self.with(|spec| spec.ageing.refresh_ahead = window)
    }

    /// How long to wait for the loader when [`stale_if_error`](Self::stale_if_error) has a value
    /// to offer. The loader then goes on in the background.
    pub fn soft_timeout(self, timeout: Duration) -> CachedValue<Background, D, C> {
        self.with(|spec| spec.fill.soft_timeout = Some(timeout.min(MAX_TTL)))
    }

    /// How long a read waits for another's loader before one more runs, or for its own turn in the
    /// fill queue: 10 s by default, up to 10 minutes.
    pub fn max_wait(self, limit: Duration) -> Self {
        self.with(|spec| spec.fill.max_wait = limit.min(FILL_WINDOW))
    }

    /// Whether one instance loads for the whole fleet, as it does by default.
    pub fn fleet_lock(self, enabled: bool) -> Self {
        self.with(|spec| spec.fill.fleet_lock = enabled)
    }

    /// Whether loads queue when the loader is overloaded, as they do by default. Each call of
    /// [`Cache::value`](crate::Cache::value) in your source has its own queue for each type.
    pub fn fill_queue(self, enabled: bool) -> Self {
        self.with(|spec| spec.fill.fill_queue = enabled)
    }

    /// Lets at most `limit` loaders run at once in this process, of all the values that pass
    /// through this call in your source. To share a limit, set it in one function.
    ///
    /// A read that has waited [`max_wait`](Self::max_wait) for its turn gets a stale value if
    /// [`stale_if_error`](Self::stale_if_error) allows one. Otherwise `try_get_or_insert_with`
    /// returns [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded), so its error must implement
    /// `From<Error>`. `get_or_insert_with` can't fail, so it then runs its loader all the same.
    #[track_caller]
    pub fn max_concurrent_fills(self, limit: usize) -> CachedValue<M, D, Capped> {
        let site = Location::caller();
        self.with(|spec| {
            (spec.fill.max_concurrent_fills, spec.cap_site) = (Some(limit.max(1)), site)
        })
    }

    /// Whether a loader is finished in the background when its caller has gone and no other read
    /// in this process waits for it. With either argument, a read that does wait carries it on.
    pub fn finish_abandoned_fills(self, enabled: bool) -> CachedValue<Background, D, C> {
        self.with(|spec| spec.fill.finish_abandoned_fills = enabled)
    }

    /// For `window` after Redis is lost, goes on reading and filling the near tier.
    ///
    /// **This weakens the promise that an invalidation is final**, in the way that
    /// [`CachePolicy::stale_if_store_down`](crate::CachePolicy::stale_if_store_down) describes.
    pub fn stale_if_store_down(self, window: Duration) -> Self {
        self.with(|spec| spec.fill.stale_if_store_down = window.min(MAX_TTL))
    }

    /// The largest encoded value that is stored: 4 MiB by default, and at most 256 MiB.
    pub fn max_size(self, bytes: usize) -> Self {
        self.with(|spec| spec.max_size = bytes.min(crate::store::entry::LARGEST_BODY))
    }

    fn with<N, K>(mut self, change: impl FnOnce(&mut Spec)) -> CachedValue<N, D, K> {
        change(&mut self.spec);
        CachedValue { spec: self.spec, declare: self.declare, mode: PhantomData }
    }
}
