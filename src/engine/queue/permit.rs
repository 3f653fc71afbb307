//! The right to run a handler, and the measuring of that run.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::gate::{Gate, GatePermit};
use super::limit::Ending;

/// The user's limit on fills at once.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Cap {
    pub(super) id: u64,
    pub(super) fills: usize,
}

tokio::task_local! {
    static ENCLOSING: EnclosingFills;
}

/// The gates that were passed by the fills whose handlers the current code runs in.
///
/// What such a handler needs from the cache is part of work that was already let in. If it had to
/// queue again, the outer fills could take every place and all wait for inner ones.
#[derive(Clone, Default)]
struct EnclosingFills {
    passed_a_route: bool,
    caps: Vec<Cap>,
}

/// Whether the caller is inside a fill that passed a route's gate, and one that holds `cap`.
pub(super) fn enclosing_fills(cap: Option<Cap>) -> (bool, bool) {
    let holds = |fills: &EnclosingFills| cap.is_some_and(|cap| fills.caps.contains(&cap));
    ENCLOSING.try_with(|fills| (fills.passed_a_route, holds(fills))).unwrap_or_default()
}

/// Lets `work` count as a part of those fills, in whichever task it is polled.
#[cfg(feature = "values")]
pub(in crate::engine) fn in_enclosing_fills<F: Future>(work: F) -> impl Future<Output = F::Output> {
    ENCLOSING.scope(ENCLOSING.try_with(EnclosingFills::clone).unwrap_or_default(), work)
}

/// Dropping it makes room for the next fill.
#[derive(Default)]
pub(in crate::engine) struct Permit {
    /// Under `max_concurrent_fills`.
    cap: Option<(Cap, Arc<GatePermit>)>,
    route: Option<GatePermit>,
    /// Set from the handler's start until it has given a result.
    started: Option<Instant>,
    ignores_loss: bool,
}

/// Adds up the time in a handler's polls, and reports it however the handler ends.
struct Stopwatch {
    gate: Option<Arc<Gate>>,
    busy: Duration,
}

impl Permit {
    pub(super) fn new(cap: Option<(Cap, GatePermit)>, route: Option<GatePermit>) -> Self {
        let cap = cap.map(|(cap, permit)| (cap, Arc::new(permit)));
        Self { cap, route, started: None, ignores_loss: false }
    }

    /// Keeps its place under the cap taken for as long as the result lives.
    pub(in crate::engine) fn hold_cap(&self) -> impl Send + use<> {
        self.cap.clone()
    }

    /// Starts the clock. The result wraps the future that runs the handler.
    pub(in crate::engine) fn start(&mut self) -> Meter {
        self.started = Some(Instant::now());
        let mut enclosing = ENCLOSING.try_with(EnclosingFills::clone).unwrap_or_default();
        enclosing.passed_a_route |= self.route.is_some();
        enclosing.caps.extend(self.cap.as_ref().map(|(cap, _)| *cap));
        Meter { gate: self.route.as_ref().map(|permit| Arc::clone(permit.gate())), enclosing }
    }

    /// The handler has given a result.
    pub(in crate::engine) fn finish(&mut self) {
        self.end(Ending::Finished);
    }

    /// The handler has given an error.
    pub(in crate::engine) fn fail(&mut self) {
        self.end(Ending::Failed);
    }

    pub(in crate::engine) fn ignore_loss(&mut self) {
        self.ignores_loss = true;
    }

    fn end(&mut self, ending: Ending) {
        if let (Some(started), Some(permit)) = (self.started.take(), &self.route) {
            permit.gate().record_end(started, ending);
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if !self.ignores_loss {
            self.end(Ending::Dropped);
        }
    }
}

/// Runs one handler, and tells its route's gate how much thread time that took.
pub(in crate::engine) struct Meter {
    gate: Option<Arc<Gate>>,
    enclosing: EnclosingFills,
}

impl Meter {
    pub(in crate::engine) async fn run<F: Future>(self, handler: Pin<Box<F>>) -> F::Output {
        let mut stopwatch = Stopwatch { gate: self.gate, busy: Duration::ZERO };
        let mut handler = pin!(ENCLOSING.scope(self.enclosing, handler));
        poll_fn(|cx| stopwatch.time(|| handler.as_mut().poll(cx))).await
    }
}

impl Stopwatch {
    fn time<T>(&mut self, poll: impl FnOnce() -> T) -> T {
        let before = Instant::now();
        let result = poll();
        self.busy += before.elapsed();
        result
    }
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        if let Some(gate) = &self.gate {
            gate.record_thread_time(self.busy);
        }
    }
}
