//! What a front door tells the engine about how to wait and to fill.

use std::time::Duration;

use crate::telemetry::RouteId;

#[derive(Clone, Copy)]
pub(crate) struct FillOptions {
    /// Where its fills are counted.
    pub(crate) route: RouteId,
    /// The same number for all the fills that run the same code. They share a queue.
    pub(crate) handler: u64,
    /// How large to take the handler's entries for, until this process has seen one.
    pub(crate) assumed_size: usize,
    /// How long a fill may run before a waiter starts another, and how long one may be queued.
    pub(crate) max_wait: Duration,
    pub(crate) fleet_lock: bool,
    /// After this long, a stale entry is a better answer than a longer wait.
    pub(crate) soft_timeout: Option<Duration>,
    pub(crate) fill_queue: bool,
    pub(crate) cap: Option<Cap>,
    pub(crate) finish_abandoned_fills: bool,
    /// How long the near tier goes on after the store is lost.
    pub(crate) stale_if_store_down: Duration,
}

/// The user's limit on fills at once.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Cap {
    /// The same number for all the fills that count against it.
    pub(crate) id: u64,
    pub(crate) fills: usize,
}

impl FillOptions {
    /// An assumed size that lets only a few reads be in flight until the first has come back.
    pub(crate) const UNKNOWN_SIZE: usize = 512 << 10;
}
