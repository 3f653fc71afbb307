//! How each key's last fill went, where that changes what the next request should do.

use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::Reason;
use crate::store::UNSHAREABLE_TTL;
use crate::store::key::Key;

const MAX_KEYS: usize = 8192;
/// How long after a failed fill no refresh of that key starts.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct RecentFills(Cache<Key, (Instant, Setback)>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setback {
    /// Its response was for its own request alone, so the next requests shouldn't wait for one.
    Unshareable(Reason),
    /// Its handler failed, so the next refresh should hold off.
    Failed,
    /// An invalidation overtook it, so the next request should not count on another instance's.
    Invalidated,
}

impl RecentFills {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_KEYS))
    }

    pub(super) fn remember(&self, key: Key, setback: Setback) {
        let lasts = if setback == Setback::Failed { REFRESH_PAUSE } else { UNSHAREABLE_TTL };
        self.0.insert(key, (Instant::now() + lasts, setback));
    }

    pub(super) fn forget(&self, key: &Key) {
        self.0.remove(key);
    }

    pub(super) fn setback(&self, key: &Key) -> Option<Setback> {
        self.0.get(key).filter(|(until, _)| Instant::now() < *until).map(|(_, setback)| setback)
    }
}
