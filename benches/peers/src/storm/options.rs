//! What the contender "options" sets, and "defaults" doesn't.

use tower_output_cache::{CacheBuilder, CachePolicy, CachedValue};

/// How many misses one instance runs at once, for the contenders that have a limit.
pub const MAX_FILLS: usize = 16;

pub fn on_cache(builder: CacheBuilder) -> CacheBuilder {
    builder.keep_after_restart(true)
}

pub fn on_policy(policy: CachePolicy) -> CachePolicy {
    policy
}

pub fn on_value(value: CachedValue) -> CachedValue {
    value
}
