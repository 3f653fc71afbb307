//! Which of the app's handlers or loaders a request is for.

use crate::telemetry::RouteId;

#[derive(Clone, Copy)]
pub(crate) struct HandlerId {
    /// The same for all the fills that run the same code. They share a queue.
    pub(crate) number: u64,
    /// Where its fills are counted.
    pub(crate) route: RouteId,
    /// The same for all the fills that count against one `max_concurrent_fills`.
    pub(crate) cap: u64,
    /// How large to take its entries for, until this process has seen one.
    pub(crate) assumed_size: usize,
}

impl HandlerId {
    /// An assumed size that lets only a few reads be in flight until the first has come back.
    pub(crate) const UNKNOWN_SIZE: usize = 512 << 10;
}
