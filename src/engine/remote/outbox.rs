//! The commits that no request is waiting for.
//!
//! Each trip to the store wakes two threads here and one there, which costs more than the commands.
//! So under load a commit waits a moment for the next call that is sent anyway, and goes ahead of it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use super::worker::Worker;
use crate::util::{BoxFuture, go_to_back_of_queue, lock};

/// A commit waits for at most two of these. After one without a commit, the next is sent at once.
const TICK: Duration = Duration::from_millis(4);
/// The most bytes that may be waiting or on their way, and the least that a commit counts for.
const MAX_BYTES: usize = 16 << 20;
const LEAST_BYTES: usize = 16 << 10;

pub(super) struct Outbox {
    worker: Worker,
    room: Arc<Semaphore>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    waiting: Vec<BoxFuture<'static, ()>>,
    is_ticking: bool,
    /// Whether a call has taken commits along since the last tick.
    was_emptied: bool,
}

impl Outbox {
    pub(super) fn new(worker: Worker) -> Self {
        Self { worker, room: Arc::new(Semaphore::new(MAX_BYTES)), state: Arc::default() }
    }

    /// Room for a commit, which it holds until the store has answered. `None` if the store is too far
    /// behind, and then the request has to wait for its commit.
    pub(super) fn room(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes.max(LEAST_BYTES)).ok()?;
        Arc::clone(&self.room).try_acquire_many_owned(bytes).ok()
    }

    pub(super) fn push(&self, commit: BoxFuture<'static, ()>) {
        let mut state = lock(&self.state);
        state.waiting.push(commit);
        if !std::mem::replace(&mut state.is_ticking, true) {
            self.worker.spawn(tick_while_in_use(Arc::clone(&self.state), self.worker.clone()));
        }
    }

    /// Sends what is waiting, ahead of the caller's own call. Runs on the worker.
    pub(super) async fn send_ahead(&self) {
        let waiting = {
            let mut state = lock(&self.state);
            state.was_emptied |= !state.waiting.is_empty();
            std::mem::take(&mut state.waiting)
        };
        if !waiting.is_empty() {
            waiting.into_iter().for_each(|commit| _ = self.worker.spawn(commit));
            go_to_back_of_queue().await;
        }
    }
}

async fn tick_while_in_use(state: Arc<Mutex<State>>, worker: Worker) {
    loop {
        let due = {
            let mut state = lock(&state);
            let was_emptied = std::mem::take(&mut state.was_emptied);
            state.is_ticking = was_emptied || !state.waiting.is_empty();
            if !state.is_ticking {
                return;
            }
            if was_emptied { Vec::new() } else { std::mem::take(&mut state.waiting) }
        };
        due.into_iter().for_each(|commit| _ = worker.spawn(commit));
        sleep(TICK).await;
    }
}
