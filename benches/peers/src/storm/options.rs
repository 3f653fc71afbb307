//! What the contender "options" sets, and "defaults" doesn't.

use std::time::Duration;

use tower_output_cache::{CacheBuilder, CachePolicy, CachedValue, Capped, Inline};

/// How many misses one instance runs at once, for the contenders that have a limit.
pub const MAX_FILLS: usize = 16;
/// Longer than any of the outages.
const STALE_WINDOW: Duration = Duration::from_secs(30);

pub fn on_cache(builder: CacheBuilder) -> CacheBuilder {
    builder.keep_after_restart(true)
}

pub fn on_policy(policy: CachePolicy) -> CachePolicy {
    policy.max_concurrent_fills(MAX_FILLS).stale_if_store_down(STALE_WINDOW)
}

pub fn on_value(value: CachedValue) -> CachedValue<Inline, (), Capped> {
    value.max_concurrent_fills(MAX_FILLS).stale_if_store_down(STALE_WINDOW)
}
