use std::time::Duration;

use crate::CachePolicy;
use crate::store::FILL_WINDOW;
use crate::store::entry::MAX_TTL;

/// # Load and outages
///
/// A *fill* is a run of the handler whose response may be stored. Changing one of these settings
/// keeps the entries that are cached already.
impl CachePolicy {
    /// How long a request waits for another's fill, or for its own turn in the
    /// [`fill_queue`](Self::fill_queue): up to 10 minutes. Set it above the handler's slowest
    /// healthy time.
    ///
    /// A handler that hasn't answered by then is joined by one more call. A body that hasn't
    /// ended by then sends each waiter to its own call. The default is 10 s, and 2 s for a body
    /// of unknown length, which may be endless.
    #[doc(alias("stampede", "single_flight", "coalescing", "thundering_herd", "dogpile"))]
    pub fn max_wait(self, limit: Duration) -> Self {
        let limit = limit.min(FILL_WINDOW);
        self.with(|rules| (rules.fill.max_wait, rules.stream_wait) = (limit, limit))
    }

    /// Whether a fill takes a lock in the shared store, so that one instance runs the handler
    /// for all. It does by default. Without it, each instance still coalesces its own requests.
    pub fn fleet_lock(self, enabled: bool) -> Self {
        self.with(|rules| rules.fill.fleet_lock = enabled)
    }

    /// Whether misses queue in front of a handler that is overloaded, as they do by default.
    ///
    /// Each route has its own queue. It holds nothing back until the route's fills are both much
    /// slower than usual and being lost to clients that hang up, or until they keep the runtime's
    /// threads busy. Then the most wanted and the newest keys go first, so that the fills that
    /// start also finish, and the cache warms. It refuses nobody: a request that has waited
    /// [`max_wait`](Self::max_wait) runs anyway.
    pub fn fill_queue(self, enabled: bool) -> Self {
        self.with(|rules| rules.fill.fill_queue = enabled)
    }

    /// Lets at most `limit` misses run their handlers at once in this process.
    ///
    /// A request that has waited [`max_wait`](Self::max_wait) for its turn gets a stale entry if
    /// [`stale_if_error`](Self::stale_if_error) allows one, and otherwise a 503 with `Retry-After`.
    /// Requests that are never looked up, such as writes, are not counted. Nor is a request that a
    /// handler under this limit makes from its own task: it shares that handler's place.
    ///
    /// All the routes under this policy and its clones share the limit, on one [`Cache`](crate::Cache).
    /// A clone that is changed afterwards is another policy, with a limit of its own.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(300))
    ///     .max_concurrent_fills(16) // about twice the size of the handler's pool
    ///     .stale_if_error(Duration::from_secs(3600));
    /// ```
    pub fn max_concurrent_fills(self, limit: usize) -> Self {
        self.with(|rules| match limit {
            0 => {
                let mistake = "`max_concurrent_fills(0)` would let no handler run; pass 1 or more";
                rules.mistake.get_or_insert(mistake.to_owned());
            }
            _ => rules.fill.max_concurrent_fills = Some(limit),
        })
    }

    /// Whether a fill is finished in the background when its client has hung up and no other
    /// request in this process waits for it. By default it is dropped.
    ///
    /// Turn it on for a handler that takes longer than clients wait, whose response would
    /// otherwise never be stored. The rest of the handler then runs for up to a minute or
    /// [`max_wait`](Self::max_wait), and 64 such run at once. It has only the task-locals that
    /// [`background_context`](crate::CacheBuilder::background_context) carries. A streamed body is
    /// read on for as long as waiters would wait for it.
    pub fn finish_abandoned_fills(self, enabled: bool) -> Self {
        self.with(|rules| rules.fill.finish_abandoned_fills = enabled)
    }

    /// Makes only the requests that reach the inner service wait until it is ready.
    ///
    /// By default the policy is ready when the service inside it is, so a hit waits for a permit of
    /// a concurrency limit there. With this, a hit waits for nothing. But the policy is then always
    /// ready, so a load-shedding layer has to be inside it to see that limit.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// // In a tuple of layers, the first is the outermost. Only misses take one of the 8 permits.
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).ready_on_miss();
    /// let layers = (policy, tower::limit::GlobalConcurrencyLimitLayer::new(8));
    /// ```
    pub fn ready_on_miss(self) -> Self {
        self.with(|rules| rules.ready_on_miss = true)
    }

    /// For `window` after Redis is lost, goes on serving the near tier, and stores new responses
    /// there. Those are dropped when Redis is back. It needs the near tier.
    ///
    /// **This weakens the promise that an invalidation is final.** This instance's own
    /// invalidations still hold, but it doesn't hear of other instances', and those may have
    /// succeeded if only this one is cut off. So a response can be out of date by up to `window`.
    /// `Cache-Status` says `stale-if-store-down` on each such response.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).stale_if_store_down(Duration::from_secs(30));
    /// ```
    ///
    /// A page that is built from such a value is not stored in Redis. On Memcached or with
    /// `near_capacity(0)` this does nothing, and the policy logs that.
    pub fn stale_if_store_down(self, window: Duration) -> Self {
        self.with(|rules| rules.fill.stale_if_store_down = window.min(MAX_TTL))
    }
}
