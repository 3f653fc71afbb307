//! Deadlines that count only the time in which an answer could have been noticed.
//!
//! A timer that fires late shows that this thread was busy, descheduled or frozen. The store may
//! have answered long ago, so that stretch of time is not held against it.

use std::pin::{Pin, pin};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::Error;

/// The least time allowed for a new connection, with discovery, TLS and authentication.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A deadline is waited out in this many steps, each with a timer.
const STEPS: u32 = 4;
/// A step whose timer is later than this doesn't count.
const LATE: Duration = Duration::from_millis(10);
/// After this many such steps they count all the same, so that every wait ends.
const MAX_LATE_STEPS: u32 = 16;

/// What is left of the time that one request may spend on the store.
#[derive(Clone, Copy, Default)]
pub(in crate::engine) struct Budget {
    left: Duration,
    full: Duration,
}

impl Budget {
    pub(in crate::engine) fn new(full: Duration) -> Self {
        Self { left: full, full }
    }

    /// Takes off what a call that was made for several requests has spent of `shared`.
    pub(super) fn charge(&mut self, shared: Self) {
        self.left = self.left.saturating_sub(shared.full - shared.left);
    }

    pub(super) fn full(self) -> Duration {
        self.full
    }

    /// A budget that starts with what is left of this one.
    pub(super) fn rest(self) -> Self {
        Self::new(self.left)
    }

    /// Waits for `work`. `None` if the budget runs out first.
    pub(in crate::engine) async fn spend<F: Future>(
        &mut self,
        mut work: Pin<&mut F>,
    ) -> Option<F::Output> {
        let mut late_steps = 0;
        loop {
            let (started, step) =
                (Instant::now(), self.left.min(self.full / STEPS + Duration::from_nanos(1)));
            let result = timeout(step, work.as_mut()).await.ok();
            if started.elapsed() > step + LATE && late_steps < MAX_LATE_STEPS {
                late_steps += 1;
            } else {
                self.left = self.left.saturating_sub(started.elapsed());
            }
            if result.is_some() || self.left.is_zero() {
                return result;
            }
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    Budget::new(limit).spend(pin!(call)).await.unwrap_or_else(|| Err(too_late()))
}

/// The time for a new connection in the background. Discovery, TLS and a login take up to a dozen
/// round trips, and two of those fit in `timeout`.
pub(super) fn time_to_reconnect(timeout: Duration) -> Duration {
    (6 * timeout).clamp(CONNECT_TIMEOUT, Duration::from_secs(60))
}

pub(super) fn too_late() -> Error {
    Error::unavailable("the cache's store did not answer within its deadline")
}

#[cfg(test)]
mod tests {
    use tokio::time::{advance, sleep};

    use super::*;

    const LIMIT: Duration = Duration::from_millis(200);

    #[tokio::test(start_paused = true)]
    async fn a_call_that_is_silent_while_timers_are_punctual_fails_at_its_deadline() {
        let started = Instant::now();
        assert!(within(LIMIT, std::future::pending::<Result<(), Error>>()).await.is_err());
        assert!((LIMIT..LIMIT + LATE).contains(&started.elapsed()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_stall_of_this_thread_is_not_held_against_the_call() {
        let two_round_trips = async {
            sleep(LIMIT / 10).await;
            sleep(LIMIT / 10).await;
            Ok(())
        };
        let (result, ()) = tokio::join!(within(LIMIT, two_round_trips), advance(100 * LIMIT));
        assert!(result.is_ok());
    }
}
