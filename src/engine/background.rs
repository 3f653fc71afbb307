//! Fills that nobody is waiting for: refreshes, and those that pass a soft timeout. They are
//! bounded in number and in time.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout, timeout_at};

use super::flight::{Lead, Role};
use super::{Coalescing, Engine, Fill, VariantOf, Visit};
use crate::util::detach;

/// The most that run at once.
pub(super) const MAX_FILLS: usize = 64;
/// The least time that each gets.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Room for one.
pub(crate) struct Permit {
    room: OwnedSemaphorePermit,
    limit: Duration,
}

/// The lead of a flight that refreshes an entry.
pub(crate) struct Refresh(Lead);

impl Engine {
    pub(crate) fn background_permit(&self, coalescing: Coalescing) -> Option<Permit> {
        let room = Arc::clone(&self.background).try_acquire_owned().ok()?;
        Some(Permit { room, limit: TIMEOUT.max(coalescing.max_wait) })
    }
}

impl Permit {
    /// Runs `fill` under the current span.
    pub(crate) fn run(self, fill: impl Future + Send + 'static) {
        let Self { room, limit } = self;
        detach(async move {
            if timeout(limit, fill).await.is_err() {
                tracing::warn!(?limit, "a background refresh ran out of time");
            }
            drop(room);
        });
    }
}

impl Visit {
    /// The right to refresh the entry just found, unless a refresh runs or has just failed, or
    /// there is no room for one.
    pub(crate) fn claim_refresh(&self) -> Option<(Permit, Refresh)> {
        if self.engine.passes.just_failed(&self.slot) {
            return None;
        }
        let permit = self.engine.background_permit(self.coalescing)?;
        match self.engine.flights.join(self.slot, self.coalescing.max_wait) {
            Role::Leader(lead) => Some((permit, Refresh(lead))),
            Role::Waiter(_) => None,
        }
    }

    /// `None` if another instance has done it, or if the result couldn't be stored.
    pub(crate) async fn refresh(
        &mut self,
        claim: Refresh,
        variant_of: VariantOf<'_>,
    ) -> Option<Box<Fill>> {
        self.renew_budget();
        let fill = self.lead(claim.0).await;
        if fill.is_none() {
            self.look_up(variant_of).await;
        }
        fill.filter(|_| !self.store_failed)
    }
}

/// The result of `work`, or `Err` with a stale answer if the deadline comes first and `stale`
/// then finds one.
pub(crate) async fn or_stale_at<T, A>(
    deadline: Instant,
    mut work: Pin<&mut impl Future<Output = T>>,
    stale: impl Future<Output = Option<A>>,
) -> Result<T, A> {
    if let Ok(done) = timeout_at(deadline, work.as_mut()).await {
        return Ok(done);
    }
    // The work goes on meanwhile, since it may have something that others wait for.
    tokio::select! {
        biased;
        done = work => Ok(done),
        Some(answer) = stale => Err(answer),
    }
}
