//! What lets a team trust the cache in production: audits, shadow mode, soft purges and a CDN's purges.
//! `src/suite/soft_purges.rs` has the soft purges that every store must pass.

mod audits;
mod causes;
mod purge_hook;
mod shadow;
mod soft_purges;
mod varnish;

use std::time::Duration;

use tower_output_cache::{Cache, CachePolicy, Stats};

use crate::support::{HOUR, eventually};

const SECOND: Duration = Duration::from_secs(1);
const STALE: &str = "hit; detail=stale-while-revalidate";

fn hourly() -> CachePolicy {
    CachePolicy::ttl(HOUR).tag("tag")
}

/// The statistics, once every audit has its verdict.
async fn verdicts(cache: &Cache) -> Stats {
    eventually("the audits end", || async { cache.stats().pending_audits == 0 }).await;
    cache.stats()
}

/// How many hits were checked, and how many of them were wrong.
async fn tally(cache: &Cache) -> (u64, u64) {
    let stats = verdicts(cache).await;
    (stats.audits, stats.audit_mismatches)
}
