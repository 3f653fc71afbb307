//! Whether a partition is trusted, and the invalidations that it has yet to receive.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::store::scope::Scope;
use crate::util::lock;

/// The most scopes that wait to be replayed. More than that collapse into the whole cache.
const MAX_BACKLOG: usize = 4096;

/// Opens at the first failure, and closes only with an empty backlog.
#[derive(Default)]
pub(super) struct Breaker {
    /// Written only under the backlog's lock.
    open: AtomicBool,
    /// Whether a backlog is on its way. New invalidations then go to the partition and not to the
    /// next backlog, or a steady stream of them would keep the breaker open for good.
    replaying: AtomicBool,
    backlog: Mutex<HashSet<Scope>>,
}

impl Breaker {
    pub(super) fn is_open(&self) -> bool {
        self.open.load(Ordering::SeqCst)
    }

    /// Whether there is a backlog, or one is being replayed.
    pub(super) fn owes(&self) -> bool {
        let backlog = lock(&self.backlog);
        !backlog.is_empty() || self.is_replaying()
    }

    pub(super) fn is_replaying(&self) -> bool {
        self.replaying.load(Ordering::SeqCst)
    }

    /// Takes back a backlog whose replay has failed.
    pub(super) fn put_back(&self, backlog: &[Scope]) {
        // In this order, so that it is owed throughout.
        self.trip(backlog);
        self.replaying.store(false, Ordering::SeqCst);
    }

    /// Opens it, with scopes to replay. Returns `true` if it was closed.
    pub(super) fn trip(&self, undelivered: &[Scope]) -> bool {
        let mut backlog = lock(&self.backlog);
        for &scope in undelivered {
            if backlog.contains(&Scope::ALL) {
                break;
            } else if scope == Scope::ALL || (backlog.insert(scope) && backlog.len() > MAX_BACKLOG)
            {
                *backlog = HashSet::from([Scope::ALL]);
            }
        }
        !self.open.swap(true, Ordering::SeqCst)
    }

    /// Takes the backlog, or closes the breaker if there is none.
    pub(super) fn take_backlog_or_close(&self) -> Option<Vec<Scope>> {
        let mut backlog = lock(&self.backlog);
        if backlog.is_empty() {
            self.open.store(false, Ordering::SeqCst);
        }
        self.replaying.store(!backlog.is_empty(), Ordering::SeqCst);
        (!backlog.is_empty()).then(|| backlog.drain().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_closes_only_after_the_backlog_is_taken() {
        let breaker = Breaker::default();
        assert!(breaker.trip(&[Scope(1)]));
        assert!(!breaker.trip(&[Scope(1)]));
        assert_eq!(breaker.take_backlog_or_close(), Some(vec![Scope(1)]));
        assert!(breaker.is_open());
        assert_eq!(breaker.take_backlog_or_close(), None);
        assert!(!breaker.is_open());
    }

    #[test]
    fn a_long_backlog_collapses_into_the_whole_cache() {
        let breaker = Breaker::default();
        breaker.trip(&(1..=10 * MAX_BACKLOG as u64).map(Scope).collect::<Vec<_>>());
        assert_eq!(breaker.take_backlog_or_close(), Some(vec![Scope::ALL]));
    }
}
