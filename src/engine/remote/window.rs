//! How much may be on its way to and from a partition at once.
//!
//! A burst that was sent whole would queue inside the connection, where the wait looks like a slow
//! store. So it waits here, before any deadline starts.

use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

use super::deadline::within;
use crate::Error;

/// The most bytes of entries in flight. A larger entry travels alone.
pub(super) const MAX_BYTES: usize = 4 << 20;
/// A call with fewer bytes than this doesn't wait behind those with many.
const FEW_BYTES: usize = 16 << 10;
/// How many of the store's deadlines a call may wait for its turn.
const MAX_WAIT_IN_DEADLINES: u32 = 8;

pub(super) struct Window {
    calls: Semaphore,
    bytes: Semaphore,
    /// Held by the one call that is next for bytes.
    next: Mutex<()>,
    max_wait: Duration,
}

/// A call's share of the window.
pub(super) struct Share<'a> {
    _call: SemaphorePermit<'a>,
    _bytes: Option<SemaphorePermit<'a>>,
}

impl Window {
    pub(super) fn new(max_calls: usize, timeout: Duration) -> Self {
        Self {
            calls: Semaphore::new(max_calls),
            bytes: Semaphore::new(MAX_BYTES),
            next: Mutex::new(()),
            max_wait: timeout * MAX_WAIT_IN_DEADLINES,
        }
    }

    /// `bytes` is asked again when the call's turn comes: earlier answers may have corrected it.
    pub(super) async fn enter(&self, bytes: impl Fn() -> usize) -> Result<Share<'_>, Error> {
        // Most calls have their turn at once, and need no deadline.
        if bytes() < FEW_BYTES
            && let Ok(call) = self.calls.try_acquire()
        {
            return Ok(Share { _call: call, _bytes: None });
        }
        let full = || Error::unavailable("too many calls are waiting for the cache's store");
        let share = async {
            let mut room = None;
            if bytes() >= FEW_BYTES {
                let _next = self.next.lock().await;
                room = self.bytes.acquire_many(bytes().min(MAX_BYTES) as u32).await.ok();
            }
            Ok(Share { _bytes: room, _call: self.calls.acquire().await.map_err(|_| full())? })
        };
        within(self.max_wait, share).await.map_err(|_| full())
    }
}
