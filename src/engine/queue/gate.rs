//! A line of fills, and the rule for how many get through.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::futures::Notified;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout_at};

use super::limit::{Ending, Limit};
use super::line::{Line, PlaceId};
use super::pace::{Pace, REFILL_INTERVAL};
use crate::store::key::Key;
use crate::util::{OnePerRuntime, lock};

pub(super) struct Gate {
    state: Mutex<State>,
    refiller: OnePerRuntime,
    line_joined: Notify,
}

struct State {
    line: Line,
    running: usize,
    /// The user's own limit. The other two apply only as far as they are told of fills.
    cap: usize,
    limit: Limit,
    pace: Pace,
    /// Those of the runtime that last entered.
    threads: u32,
}

/// A fill's place at a gate: in its line, or through it. Dropping it makes room for the next.
pub(super) struct GatePermit {
    gate: Arc<Gate>,
    waiting: Option<(PlaceId, oneshot::Receiver<()>)>,
}

impl Gate {
    pub(super) fn new(cap: usize) -> Arc<Self> {
        let (line, limit, pace) = (Line::default(), Limit::new(), Pace::default());
        let state = State { line, running: 0, cap, limit, pace, threads: 1 };
        Arc::new(Self {
            state: Mutex::new(state),
            refiller: OnePerRuntime::default(),
            line_joined: Notify::new(),
        })
    }

    /// Lets a fill of `key` through, or puts it in line.
    pub(super) fn enter(self: Arc<Self>, key: Key, arrival: u64) -> GatePermit {
        let mut state = lock(&self.state);
        state.note_runtime();
        let waiting = if state.line.is_empty() && state.has_room() {
            state.let_through();
            None
        } else {
            self.line_joined.notify_waiters();
            Some(state.line.join(key, arrival))
        };
        drop(state);
        self.start_refilling();
        GatePermit { gate: self, waiting }
    }

    /// [`Self::enter`] for work that must not wait, or make a fill wait.
    pub(super) fn enter_if_calm(self: Arc<Self>) -> Option<GatePermit> {
        let mut state = lock(&self.state);
        state.note_runtime();
        state.is_calm().then(|| state.let_through())?;
        drop(state);
        self.start_refilling();
        Some(GatePermit { gate: self, waiting: None })
    }

    pub(super) fn is_calm(&self) -> bool {
        lock(&self.state).is_calm()
    }

    /// Ready once a fill has had to join the line after this call.
    pub(super) fn line_joined(&self) -> Notified<'_> {
        self.line_joined.notified()
    }

    pub(super) fn promote(&self, key: &Key, arrival: u64) {
        lock(&self.state).line.promote(key, arrival);
    }

    pub(super) fn limit(&self) -> Option<usize> {
        lock(&self.state).limit.fills()
    }

    pub(super) fn record_end(&self, started: Instant, ending: Ending) {
        let state = &mut *lock(&self.state);
        state.limit.record(started, ending, state.running, Instant::now());
        state.call_those_with_room();
    }

    pub(super) fn record_thread_time(&self, busy: Duration) {
        lock(&self.state).pace.record(busy);
    }

    /// Has the pace's credit refilled from the current runtime, if any of it is spent.
    fn start_refilling(self: &Arc<Self>) {
        if !lock(&self.state).pace.needs_refill() {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let Some(running) = self.refiller.start(&runtime) else { return };
        let gate = Arc::clone(self);
        runtime.spawn(async move {
            loop {
                let set = Instant::now();
                sleep(REFILL_INTERVAL).await;
                let state = &mut *lock(&gate.state);
                state
                    .pace
                    .refill(set.elapsed(), !state.line.is_empty() && !state.pace.has_credit());
                state.call_those_with_room();
                if !state.pace.needs_refill() {
                    // Under the lock, or a fill could spend credit and count on this task.
                    return drop(running);
                }
            }
        });
    }
}

impl State {
    /// Whether it holds no fill back, and has seen no reason to.
    fn is_calm(&mut self) -> bool {
        self.line.is_empty() && self.has_room() && self.limit.fills().is_none()
    }

    fn has_room(&mut self) -> bool {
        self.running < self.cap
            && self.limit.has_room(self.running, Instant::now())
            && self.pace.has_credit()
    }

    fn note_runtime(&mut self) {
        self.threads =
            Handle::try_current().map_or(1, |runtime| runtime.metrics().num_workers() as u32);
    }

    fn let_through(&mut self) {
        self.running += 1;
        self.pace.charge(self.threads);
    }

    fn call_those_with_room(&mut self) {
        while !self.line.is_empty() && self.has_room() && self.line.call_next() {
            self.let_through();
        }
    }
}

impl GatePermit {
    pub(super) fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    pub(super) fn is_through(&self) -> bool {
        self.waiting.is_none()
    }

    /// Waits in line. `false` if it is still there at `deadline`.
    pub(super) async fn wait(&mut self, deadline: Instant) -> bool {
        if let Some((_, called)) = &mut self.waiting {
            if timeout_at(deadline, called).await.is_err() {
                return false;
            }
            self.waiting = None;
            self.gate.start_refilling();
        }
        true
    }

    /// Goes through, whether or not there is room.
    pub(super) fn force(&mut self) {
        let mut state = lock(&self.gate.state);
        if self.waiting.take().is_some_and(|(place, _)| state.line.leave(place)) {
            state.running += 1;
        }
    }
}

impl Drop for GatePermit {
    fn drop(&mut self) {
        let mut state = lock(&self.gate.state);
        if !self.waiting.as_ref().is_some_and(|(place, _)| state.line.leave(*place)) {
            state.running -= 1;
            state.call_those_with_room();
        }
    }
}
