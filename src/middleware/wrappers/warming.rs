//! How warming learns what became of its request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::http::vary;
use crate::middleware::miss::Answer;
use crate::middleware::report::Listener;
use crate::telemetry::Outcome;
use crate::util::lock;

/// A request extension, which the [`Listener`] beside it writes to.
#[derive(Clone)]
pub(crate) struct WarmingProbe {
    /// An entry that won't stay fresh for this long is filled again.
    pub(super) fresh_for: Duration,
    listener: Listener,
    varies_by_encoding: Arc<AtomicBool>,
}

impl WarmingProbe {
    /// Puts one on a request, and returns its twin.
    pub(crate) fn attach(request: &mut http::Extensions, fresh_for: Duration) -> Self {
        let (listener, varies_by_encoding) = (Listener::default(), Arc::default());
        let probe = Self { fresh_for, listener, varies_by_encoding };
        request.insert(probe.listener.clone());
        request.insert(probe.clone());
        probe
    }

    pub(crate) fn outcome(&self) -> Option<Outcome> {
        *lock(&self.listener.0)
    }

    /// Whether the policy keeps an entry for each `Accept-Encoding`.
    pub(crate) fn varies_by_encoding(&self) -> bool {
        self.varies_by_encoding.load(Relaxed)
    }

    /// A stream's head is reported before it is stored, so this waits for that, and reports again.
    pub(super) async fn await_recording<R, E>(self, mut answer: Answer<R, E>) -> Answer<R, E> {
        let varied = answer.as_ref().ok().and_then(|it| vary::names(it.headers()).ok()?);
        let by_encoding =
            varied.is_some_and(|names| names.iter().any(|it| it == "accept-encoding"));
        self.varies_by_encoding.store(by_encoding, Relaxed);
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
