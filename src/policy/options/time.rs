use std::time::Duration;

use http::StatusCode;

use crate::CachePolicy;
use crate::policy::millis;
use crate::policy::response::is_never_stored;
use crate::policy::rules::Mode;
use crate::store::entry::MAX_TTL;
use crate::telemetry::mistakes::advise;

/// # Time
///
/// An invalidated entry is never served, stale or otherwise.
impl CachePolicy {
    /// Caches another status, for its own TTL. 1xx, 206 and 304 are never stored. Under
    /// [`from_headers`](Self::from_headers) it applies where the response states no lifetime.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .status_ttl(http::StatusCode::NOT_FOUND, Duration::from_secs(5))
    ///     .tag("product:{id}"); // so that making the product ends the 404
    /// ```
    #[doc(alias("negative_caching", "404"))]
    #[track_caller]
    pub fn status_ttl(self, status: StatusCode, ttl: Duration) -> Self {
        advise(
            is_never_stored(status),
            "1xx, 206 and 304 are never stored; remove this `status_ttl`",
        );
        let value = format!("{} {}", status.as_str(), millis(ttl));
        self.part_of_key("status_ttl", value, |rules| {
            rules.status_ttls.push((status, ttl.min(MAX_TTL)))
        })
    }

    /// Caches gRPC calls that end with this status code, for its own TTL: `5` for `NOT_FOUND`, or
    /// `tonic::Code::NotFound.into()`. By default only those that end with OK are stored.
    pub fn grpc_status_ttl(self, code: i32, ttl: Duration) -> Self {
        self.part_of_key("grpc_status_ttl", format!("{code} {}", millis(ttl)), |rules| {
            match u64::try_from(code) {
                Ok(code @ 1..) => rules.grpc_status_ttls.push((code, ttl.min(MAX_TTL))),
                _ => {
                    let mistake = format!("{code} is not the code of a gRPC error; pass 1 or more");
                    rules.mistake.get_or_insert(mistake);
                }
            }
        })
    }

    /// Shortens each TTL by a random share of up to `fraction`, from 0 to 1, so that entries
    /// made together don't expire together.
    pub fn jitter(self, fraction: f64) -> Self {
        self.with(|rules| match fraction {
            0.0..=1.0 => rules.ageing.jitter = fraction,
            _ => {
                _ = rules.mistake.get_or_insert(format!(
                    "a jitter of {fraction} is not from 0 to 1; 0.1 means a tenth"
                ))
            }
        })
    }

    /// Makes each hit renew the TTL of a 200, until the entry is `max_age` old.
    ///
    /// A shared store is written at most four times in a TTL for each instance, so there an entry
    /// may outlast its last hit by a quarter more than the TTL.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// // Kept while it is read every 20 minutes, and for 12 hours at most.
    /// let policy = CachePolicy::ttl(Duration::from_secs(20 * 60)).sliding(Duration::from_secs(12 * 3600));
    /// ```
    #[doc(alias("time_to_idle", "tti"))]
    #[track_caller]
    pub fn sliding(self, max_age: Duration) -> Self {
        advise(
            matches!(self.rules.mode, Mode::Ttl(ttl) if max_age < ttl),
            "`sliding` takes the maximum age, and this one cuts the TTL short; pass the idle time to `ttl`",
        );
        self.part_of_key("sliding", millis(max_age), |rules| match rules.mode {
            Mode::FromHeaders => {
                _ = rules
                    .mistake
                    .get_or_insert("`sliding` needs `ttl()`, not `from_headers()`".to_owned())
            }
            _ => rules.ageing.sliding = Some(max_age.min(MAX_TTL)),
        })
    }

    /// For `window` after an entry expires, answers from it at once and refreshes it in the
    /// background, once for the fleet.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// // Fresh for a minute. For 30 s more, nobody waits for the handler.
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).stale_while_revalidate(Duration::from_secs(30));
    /// ```
    #[doc(alias("swr", "grace"))]
    pub fn stale_while_revalidate(self, window: Duration) -> Self {
        self.part_of_key("stale_while_revalidate", millis(window), |rules| {
            rules.ageing.stale_while_revalidate = window.min(MAX_TTL)
        })
    }

    /// For `window` after an entry expires, answers from it if the handler gives a 5xx, returns
    /// an error, or passes the [`soft_timeout`](Self::soft_timeout).
    pub fn stale_if_error(self, window: Duration) -> Self {
        self.part_of_key("stale_if_error", millis(window), |rules| {
            rules.ageing.stale_if_error = window.min(MAX_TTL)
        })
    }

    /// How long to wait for the handler when [`stale_if_error`](Self::stale_if_error) has an entry
    /// to offer. The handler then goes on in the background, and its response is stored.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// // For an hour after its TTL, the entry answers if the handler fails or takes half a second.
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .stale_if_error(Duration::from_secs(3600))
    ///     .soft_timeout(Duration::from_millis(500));
    /// ```
    pub fn soft_timeout(self, timeout: Duration) -> Self {
        self.with(|rules| rules.fill.soft_timeout = Some(timeout))
    }

    /// Refreshes an entry in the background when it is hit within `window` of expiring, and in
    /// the second half of its life.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// // A hit in the last 10 s starts a fill, so a page that is read often never misses.
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).refresh_ahead(Duration::from_secs(10));
    /// ```
    pub fn refresh_ahead(self, window: Duration) -> Self {
        self.with(|rules| rules.ageing.refresh_ahead = window)
    }

    /// Under [`from_headers`](Self::from_headers), how long a stale entry is kept for
    /// revalidation and for when the upstream can't be reached: an hour by default.
    #[track_caller]
    pub fn keep_stale(self, window: Duration) -> Self {
        advise(
            matches!(self.rules.mode, Mode::Ttl(_)),
            "`keep_stale` does nothing without `from_headers()`; use `stale_if_error`",
        );
        self.part_of_key("keep_stale", millis(window), |rules| {
            rules.keep_stale = window.min(MAX_TTL)
        })
    }
}
