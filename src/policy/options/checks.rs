use std::sync::Arc;

use crate::CachePolicy;

/// # Finding mistakes
///
/// The cache is right only if its keys and tags are. These settings compare entries with their
/// handler's answers. A *mismatch* shows in [`Stats`](crate::Stats), the metrics, the log and the admin
/// page, with its likely cause. Changing them keeps the entries that are cached already.
impl CachePolicy {
    /// Checks this share of the hits, from 0 to 1. The client gets its hit at once, and the handler
    /// runs in the background with that client's request. Another status or body is a mismatch.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).tag("product:{id}").audit(0.01);
    /// ```
    ///
    #[doc = include_str!("../../manual/items/audit.md")]
    pub fn audit(self, fraction: f64) -> Self {
        self.with(|rules| {
            if let Err(mistake) = rules.checks.set_audit(fraction) {
                rules.mistake.get_or_insert(mistake);
            }
        })
    }

    /// Serves nothing from the cache. Every request goes to the handler as it came, and its client
    /// gets the handler's own response, with only `Cache-Status` added.
    ///
    /// The cache still looks each request up and stores its response, apart from the entries that are
    /// served. [`Stats`](crate::Stats) then has the hits and the time that it would have saved, and
    /// each such hit is compared with the handler's response, as under [`audit`](Self::audit).
    ///
    #[doc = include_str!("../../manual/items/shadow.md")]
    #[doc(alias("dry_run"))]
    pub fn shadow(self) -> Self {
        self.with(|rules| rules.checks.shadow = true)
    }

    /// Tells [`audit`](Self::audit) and [`shadow`](Self::shadow) which differences don't count. The
    /// closure gets the cached body and the handler's, if they differ, and says whether they are alike.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// fn without_footer(body: &[u8]) -> Option<&str> {
    ///     str::from_utf8(body).ok()?.split("Rendered at").next()
    /// }
    ///
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .audit(0.01)
    ///     .compare_with(|cached, fresh| without_footer(cached) == without_footer(fresh));
    /// ```
    pub fn compare_with(
        self,
        are_alike: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.with(|rules| rules.comparison.0 = Some(Arc::new(are_alike)))
    }
}
