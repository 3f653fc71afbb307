//! Whether a partition is trusted, and the invalidations that it has yet to receive.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;

use crate::engine::backlog::{Backlog, Batch};
use crate::store::scope::Scope;
use crate::util::lock;

/// Opens at the first failure, and closes only with an empty backlog.
#[derive(Default)]
pub(super) struct Breaker {
    /// Whether the state has an `opened_at`, for readers who take no lock.
    open: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    opened_at: Option<Instant>,
    /// Whether the backlog is on its way. New invalidations then go to the partition and not to
    /// the backlog, or a steady stream of them would keep the breaker open for good.
    replaying: bool,
    backlog: Backlog<Scope>,
}

impl Breaker {
    pub(super) fn is_open(&self) -> bool {
        self.open.load(Ordering::SeqCst)
    }

    pub(super) fn opened_at(&self) -> Option<Instant> {
        lock(&self.state).opened_at
    }

    pub(super) fn has_backlog(&self) -> bool {
        !lock(&self.state).backlog.is_empty()
    }

    pub(super) fn is_replaying(&self) -> bool {
        lock(&self.state).replaying
    }

    /// Opens it, with scopes to replay. Returns `true` if it was closed.
    pub(super) fn open(&self, undelivered: &[Scope]) -> bool {
        let State { opened_at, backlog, .. } = &mut *lock(&self.state);
        backlog.add(undelivered.iter().copied());
        opened_at.get_or_insert_with(Instant::now);
        !self.open.swap(true, Ordering::SeqCst)
    }

    /// `None` if nothing is owed.
    pub(super) fn start_replay(&self) -> Option<Batch<Scope>> {
        let mut state = lock(&self.state);
        let replay = state.backlog.batch(|_| true)?;
        state.replaying = true;
        Some(replay)
    }

    /// The partition has received a replay.
    pub(super) fn settle(&self, replay: &Batch<Scope>) {
        lock(&self.state).backlog.settle(replay);
    }

    pub(super) fn give_up_replay(&self) {
        lock(&self.state).replaying = false;
    }

    /// Closes it unless something is owed. Returns `true` if this call closed it.
    pub(super) fn close(&self) -> bool {
        let mut state = lock(&self.state);
        if !state.backlog.is_empty() {
            return false;
        }
        (state.opened_at, state.replaying) = (None, false);
        self.open.swap(false, Ordering::SeqCst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_closes_only_after_the_latest_failure_is_replayed() {
        for scope in [Scope(1), Scope::ALL] {
            let breaker = Breaker::default();
            assert!(breaker.open(&[scope]));
            let overtaken = breaker.start_replay().unwrap();
            assert!(!breaker.open(&[Scope(1)]));
            breaker.settle(&overtaken);
            assert!(!breaker.close());

            let replay = breaker.start_replay().unwrap();
            assert_eq!(replay.items, [scope]);
            assert!(!breaker.close());
            breaker.settle(&replay);
            assert!(breaker.close() && !breaker.is_open());
        }
    }

    #[test]
    fn a_long_backlog_collapses_into_the_whole_cache() {
        let breaker = Breaker::default();
        breaker.open(&(1..=40_960).map(Scope).collect::<Vec<_>>());
        assert_eq!(breaker.start_replay().unwrap().items, [Scope::ALL]);
    }
}
