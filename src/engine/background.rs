//! Fills that nobody is waiting for, bounded in number and in time.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::{Coalescing, Engine};
use crate::util::detach;

/// The most that run at once.
pub(super) const MAX_FILLS: usize = 64;
/// The least time that each gets.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Room for one.
pub(crate) struct Permit(OwnedSemaphorePermit);

impl Engine {
    pub(crate) fn background_permit(&self) -> Option<Permit> {
        Arc::clone(&self.background).try_acquire_owned().ok().map(Permit)
    }
}

impl Permit {
    /// Runs `fill` under the current span.
    pub(crate) fn run(
        self,
        coalescing: Coalescing,
        fill: impl Future<Output = ()> + Send + 'static,
    ) {
        let limit = TIMEOUT.max(coalescing.max_wait);
        detach(async move {
            if timeout(limit, fill).await.is_err() {
                tracing::warn!(?limit, "a background refresh ran out of time");
            }
            drop(self.0);
        });
    }
}
