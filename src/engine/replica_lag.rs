//! `replica_lag`: each invalidation is made again when the window has passed.
//!
//! That ends whatever was filled from a lagging replica meanwhile, on any instance: entries, running
//! fills, the pages that were built on them, and a CDN's copies.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::Error;
use crate::store::outdated::Outdated;
use crate::util::lock;

/// Beyond so many names that wait, further ones are replaced by a `clear`, of which there is at most one
/// in the second figure.
const MAX_NAMES: usize = 262_144;
const CLEAR_SPACING: Duration = Duration::from_millis(250);
const GRACE_AT_SHUTDOWN: Duration = Duration::from_secs(2);

pub(super) struct ReplicaLag {
    window: Duration,
    waiting: Mutex<Waiting>,
    /// The latest time for which a repeat has begun.
    repeated: watch::Sender<Option<Instant>>,
}

#[derive(Default)]
struct Waiting {
    names: usize,
    last_due: Option<Instant>,
    clear_due: Option<Instant>,
}

/// One invalidation that waits.
pub(super) struct Repeat {
    lag: Arc<ReplicaLag>,
    outdated: Vec<Outdated>,
    names: usize,
    due: Instant,
}

impl ReplicaLag {
    pub(super) fn new(window: Duration) -> Option<Arc<Self>> {
        let (waiting, repeated) = (Mutex::default(), watch::Sender::new(None));
        (!window.is_zero()).then(|| Arc::new(Self { window, waiting, repeated }))
    }

    /// `None` if there is nothing to repeat, or a `clear` will stand for it.
    pub(super) fn plan(self: &Arc<Self>, outdated: &[Outdated]) -> Option<Repeat> {
        let (mut waiting, mut due) = (lock(&self.waiting), Instant::now() + self.window);
        let fits = waiting.names + outdated.len() <= MAX_NAMES;
        if outdated.is_empty() || waiting.clear_due >= Some(due) {
            return None;
        } else if !fits {
            due += CLEAR_SPACING;
            waiting.clear_due = Some(due);
        }
        let outdated = if fits { outdated.to_vec() } else { vec![Outdated::all()] };
        waiting.names += outdated.len();
        waiting.last_due = Some(due);
        Some(Repeat { lag: Arc::clone(self), names: outdated.len(), outdated, due })
    }

    /// Waits until every repeat that is planned by now has begun.
    pub(super) async fn shutdown(&self) -> Result<(), Error> {
        let Some(due) = lock(&self.waiting).last_due else { return Ok(()) };
        let mut repeated = self.repeated.subscribe();
        let begun = repeated.wait_for(|repeated| *repeated >= Some(due));
        let begun = timeout_at(due + GRACE_AT_SHUTDOWN, begun).await;
        begun.map(drop).map_err(|_| {
            Error::unavailable(
                "an invalidation was not repeated after `replica_lag`; call `clear` later",
            )
        })
    }
}

impl Repeat {
    pub(super) async fn when_due(mut self, start: impl FnOnce(Vec<Outdated>)) {
        sleep_until(self.due).await;
        start(std::mem::take(&mut self.outdated));
        self.lag.repeated.send_modify(|repeated| *repeated = Some(self.due).max(*repeated));
    }
}

impl Drop for Repeat {
    fn drop(&mut self) {
        lock(&self.lag.waiting).names -= self.names;
    }
}
