//! The right to run a handler, and the measuring of that run.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::gate::{Gate, Pass};

tokio::task_local! {
    /// Set while a handler runs that has come through a route's gate.
    static INSIDE_FILL: ();
}

/// Dropping it makes room for the next fill.
#[derive(Default)]
pub(in crate::engine) struct Permit {
    /// Under `max_concurrent_fills`.
    cap: Option<Arc<Pass>>,
    route: Option<Pass>,
    /// Set from the handler's start until it has given a result.
    started: Option<Instant>,
    ignores_loss: bool,
}

/// Adds up the time in a handler's polls, and reports it however the handler ends.
struct Stopwatch {
    gate: Arc<Gate>,
    busy: Duration,
}

/// Whether the caller is the handler of a fill. What it needs from the cache is part of work that
/// was already let in, and making it queue again could leave all the fills waiting for each other.
pub(super) fn is_inside_fill() -> bool {
    INSIDE_FILL.try_with(|()| ()).is_ok()
}

impl Permit {
    pub(super) fn new(cap: Option<Pass>, route: Option<Pass>) -> Self {
        Self { cap: cap.map(Arc::new), route, started: None, ignores_loss: false }
    }

    /// Keeps its place under the cap taken for as long as the result lives.
    pub(in crate::engine) fn hold_cap(&self) -> impl Send + use<> {
        self.cap.clone()
    }

    /// Starts the clock. The result wraps the future that runs the handler.
    pub(in crate::engine) fn start(&mut self) -> Meter {
        self.started = Some(Instant::now());
        Meter(self.route.as_ref().map(|pass| Arc::clone(pass.gate())))
    }

    /// The handler has given a result. Without this call, the fill counts as lost.
    pub(in crate::engine) fn finish(&mut self) {
        self.end(false);
    }

    pub(in crate::engine) fn ignore_loss(&mut self) {
        self.ignores_loss = true;
    }

    fn end(&mut self, is_lost: bool) {
        if let (Some(started), Some(pass)) = (self.started.take(), &self.route) {
            pass.gate().record_end(started, is_lost);
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if !self.ignores_loss {
            self.end(true);
        }
    }
}

/// Tells a route's gate how much thread time one fill takes.
pub(in crate::engine) struct Meter(Option<Arc<Gate>>);

impl Meter {
    pub(in crate::engine) async fn run<F: Future>(self, handler: Pin<Box<F>>) -> F::Output {
        let Some(gate) = self.0 else { return handler.await };
        let mut stopwatch = Stopwatch { gate, busy: Duration::ZERO };
        let mut handler = pin!(INSIDE_FILL.scope((), handler));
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
        self.gate.record_thread_time(self.busy);
    }
}
