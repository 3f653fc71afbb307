//! What the user chose about waiting for a fill and running one, for a route or for a value.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct FillOptions {
    /// How long a fill may run before a waiter starts another, and how long one may be queued.
    pub(crate) max_wait: Duration,
    /// After this long, a stale entry is a better answer than a longer wait.
    pub(crate) soft_timeout: Option<Duration>,
    pub(crate) fleet_lock: bool,
    pub(crate) fill_queue: bool,
    pub(crate) max_concurrent_fills: Option<usize>,
    pub(crate) finish_abandoned_fills: bool,
    /// How long the near tier goes on after the store is lost.
    pub(crate) stale_if_store_down: Duration,
}

impl Default for FillOptions {
    fn default() -> Self {
        Self {
            max_wait: Duration::from_secs(10),
            soft_timeout: None,
            fleet_lock: true,
            fill_queue: true,
            max_concurrent_fills: None,
            finish_abandoned_fills: false,
            stale_if_store_down: Duration::ZERO,
        }
    }
}
