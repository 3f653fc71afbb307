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

pub(super) struct LastFills(Cache<Key, (Instant, LastFill)>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LastFill {
    /// Its response was for its own request alone, so the next requests shouldn't wait for one.
    Unshareable(Reason),
    /// Its handler failed, so the next refresh should hold off.
    Failed,
    /// An invalidation overtook it, so the next request should not count on another instance's.
    Invalidated,
}

impl LastFills {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_KEYS))
    }

    pub(super) fn remember(&self, key: Key, how: LastFill) {
        let lasts = if how == LastFill::Failed { REFRESH_PAUSE } else { UNSHAREABLE_TTL };
        self.0.insert(key, (Instant::now() + lasts, how));
    }

    pub(super) fn forget(&self, key: &Key) {
        self.0.remove(key);
    }

    pub(super) fn get(&self, key: &Key) -> Option<LastFill> {
        self.0.get(key).filter(|(until, _)| Instant::now() < *until).map(|(_, how)| how)
    }
}
