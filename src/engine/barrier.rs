//! Holds look-ups back while an addition may have invalidations to catch up on.

#![cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only an addition opens it"))]

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::timeout;

/// Its keeper should open it sooner, whether or not it has caught up.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// It closes by itself unless its keeper holds it open, so it is closed in a process that was frozen.
/// The keeper has a thread of its own, and so this doesn't use the clock of a runtime.
pub(crate) struct Barrier {
    made: Instant,
    /// In microseconds after `made`.
    open_until: AtomicU64,
    has_caught_up_once: AtomicBool,
    was_used: AtomicBool,
    knock: Notify,
    opened: Notify,
}

impl Barrier {
    pub(super) fn new() -> Self {
        Self {
            made: Instant::now(),
            open_until: AtomicU64::new(0),
            has_caught_up_once: AtomicBool::new(false),
            was_used: AtomicBool::new(false),
            knock: Notify::new(),
            opened: Notify::new(),
        }
    }

    /// Whether a request may go on at once.
    #[inline]
    pub(super) fn admits(&self) -> bool {
        // Read first, so that hits on many threads don't all write to it.
        if !self.was_used.load(Ordering::Relaxed) {
            self.was_used.store(true, Ordering::Relaxed);
        }
        self.is_open()
    }

    /// Waits until it opens. `false` if no entry can be trusted, since the keeper has never caught up.
    pub(super) async fn pass(&self) -> bool {
        self.knock();
        let open = async {
            while let (opened, false) = (self.opened.notified(), self.is_open()) {
                opened.await;
            }
        };
        self.has_caught_up_once.load(Ordering::Acquire) && timeout(LONGEST_WAIT, open).await.is_ok()
    }

    /// Asks the keeper to catch up now.
    pub(crate) fn knock(&self) {
        self.was_used.store(true, Ordering::Relaxed);
        self.knock.notify_one();
    }

    pub(crate) async fn knocked(&self) {
        self.knock.notified().await;
    }

    /// Whether a request has come since the last call.
    pub(crate) fn take_use(&self) -> bool {
        self.was_used.swap(false, Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.offset(Instant::now()) < self.open_until.load(Ordering::Acquire)
    }

    pub(crate) fn note_caught_up(&self) {
        self.has_caught_up_once.store(true, Ordering::Release);
    }

    /// It does nothing before the first [`Self::note_caught_up`].
    pub(crate) fn hold_open_until(&self, end: Instant) {
        if self.has_caught_up_once.load(Ordering::Acquire) {
            self.open_until.fetch_max(self.offset(end), Ordering::Release);
            self.opened.notify_waiters();
        }
    }

    pub(crate) fn close(&self) {
        self.open_until.store(0, Ordering::Release);
    }

    fn offset(&self, time: Instant) -> u64 {
        time.duration_since(self.made).as_micros() as u64
    }
}
