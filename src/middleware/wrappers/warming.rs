//! How warming learns what became of its request.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::middleware::miss::Answer;
use crate::middleware::report::Listener;
use crate::telemetry::Outcome;

/// A request extension, which the [`Listener`] beside it writes to.
#[derive(Clone)]
pub(crate) struct WarmingProbe {
    /// An entry that won't stay fresh for this long is filled again.
    pub(super) fresh_for: Duration,
    listener: Listener,
}

impl WarmingProbe {
    /// Puts one on a request, and returns where its outcome will be.
    pub(crate) fn attach(
        request: &mut http::Extensions,
        fresh_for: Duration,
    ) -> Arc<Mutex<Option<Outcome>>> {
        let listener = Listener::default();
        request.insert(listener.clone());
        request.insert(Self { fresh_for, listener: listener.clone() });
        listener.0
    }

    /// A stream's head is reported before it is stored, so this waits for that, and reports again.
    pub(super) async fn await_recording<R, E>(self, mut answer: Answer<R, E>) -> Answer<R, E> {
        let recording =
            answer.as_mut().ok().and_then(|response| response.body_mut().take_recording());
        if let Some(recording) = recording
            && let Ok(Some(stored)) = recording.await
        {
            self.listener.note(Outcome::Miss(stored));
        }
        answer
    }
}
