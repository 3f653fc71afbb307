//! Keys whose last response was unshareable, so that requests for them don't queue.

use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::Reason;
use crate::store::PASS_TTL;
use crate::store::key::Key;

const MAX_KEYS: usize = 8192;
/// How long after a failed fill no refresh of that key starts.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Passes(Cache<Key, (Instant, Mark)>);

#[derive(Clone, Copy)]
enum Mark {
    Unshareable(Reason),
    Failed,
}

impl Passes {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_KEYS))
    }

    pub(super) fn remember(&self, key: Key, reason: Reason) {
        self.0.insert(key, (Instant::now() + PASS_TTL, Mark::Unshareable(reason)));
    }

    pub(super) fn remember_failure(&self, key: Key) {
        self.0.insert(key, (Instant::now() + REFRESH_PAUSE, Mark::Failed));
    }

    pub(super) fn forget(&self, key: &Key) {
        self.0.remove(key);
    }

    pub(super) fn reason(&self, key: &Key) -> Option<Reason> {
        match self.get(key)? {
            Mark::Unshareable(reason) => Some(reason),
            Mark::Failed => None,
        }
    }

    pub(super) fn just_failed(&self, key: &Key) -> bool {
        matches!(self.get(key), Some(Mark::Failed))
    }

    fn get(&self, key: &Key) -> Option<Mark> {
        self.0.get(key).filter(|(until, _)| Instant::now() < *until).map(|(_, mark)| mark)
    }
}
