//! How fast fills of a route may start, for a handler that computes instead of waiting.
//!
//! Such fills don't pile up in a pool but in the runtime's own queue, in front of every hit. A
//! limit on their number is no help: each runs alone until it is done. So each start is paid for
//! from a credit of thread time, and the credit is refilled only by a timer on the same runtime.
//! While the runtime keeps up, the credit never runs out. When it lags, fills wait until it has
//! been through everything else that is ready.

use std::time::Duration;

/// How often the credit is refilled, on a runtime that keeps up.
pub(super) const REFILL_INTERVAL: Duration = Duration::from_millis(1);
/// A handler that takes less thread time than this costs about what its request does anyway.
const CHEAP: Duration = Duration::from_micros(500);
/// How far each thread may fall behind before fills wait.
const MAX_LAG: Duration = Duration::from_millis(100);
/// The most that one refill gives each thread, and so about how long hits wait for fills.
const SLICE: Duration = Duration::from_millis(16);
/// A fill counts for at most this much more than sixteen usual ones. It may only have been
/// descheduled.
const OUTLIER: Duration = Duration::from_millis(6);

#[derive(Default)]
pub(super) struct Pace {
    /// The thread time that a fill has lately taken.
    cost: Duration,
    /// The thread time that was given out and is not yet refilled, shared among the threads.
    spent: Duration,
    /// How many refills in a row came on time while fills were waiting.
    idle_refills: i32,
}

impl Pace {
    pub(super) fn has_credit(&self) -> bool {
        self.spent < MAX_LAG
    }

    pub(super) fn needs_refill(&self) -> bool {
        !self.spent.is_zero()
    }

    /// A fill starts on a runtime with this many threads.
    pub(super) fn charge(&mut self, threads: u32) {
        if self.cost >= CHEAP {
            self.spent += self.cost / threads.max(1);
        }
    }

    /// The timer has fired, `elapsed` after it was set.
    pub(super) fn refill(&mut self, elapsed: Duration, fills_wait: bool) {
        // A handler in `block_in_place` seems to take thread time, and holds up nothing. So the
        // refills grow for as long as the runtime shows no lag.
        if elapsed >= SLICE {
            self.idle_refills /= 2;
        } else if fills_wait && elapsed < SLICE / 2 {
            self.idle_refills = (self.idle_refills + 1).min(500);
        }
        let refill = elapsed.min(SLICE.max(self.cost)).mul_f64(1.02_f64.powi(self.idle_refills));
        self.spent = self.spent.saturating_sub(refill);
    }

    /// A fill has ended, after this much time in its polls.
    pub(super) fn record(&mut self, busy: Duration) {
        self.cost = (self.cost * 15 + busy.min(self.cost * 16 + OUTLIER)) / 16;
    }
}
