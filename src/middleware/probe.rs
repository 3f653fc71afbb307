//! How warming learns what became of its request.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::telemetry::{Outcome, Storing};
use crate::util::lock;

/// A request extension by which warming learns the outcome of its request.
#[derive(Clone)]
pub(crate) struct WarmingProbe {
    /// An entry that won't stay fresh for this long is filled again.
    pub(crate) fresh_for: Duration,
    pub(crate) outcome: Arc<Mutex<Option<Outcome>>>,
}

impl WarmingProbe {
    pub(crate) fn note(&self, outcome: Outcome) {
        let mut noted = lock(&self.outcome);
        // A short stream may have been stored before its head is reported.
        if noted.is_none() || outcome != Outcome::Miss(Ok(Storing::Streaming)) {
            *noted = Some(outcome);
        }
    }
}
