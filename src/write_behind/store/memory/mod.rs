//! A queue in this process. It ends with the process.

mod order;
mod readers;
mod state;

use std::sync::Mutex;
use std::time::Duration;

use self::state::State;
use super::contract::{
    Admission, Answer, Claim, Decision, Durability, Lane, Pick, QueueStore, Reader, Readers,
    Record, Settlement, Write,
};
use crate::Error;
use crate::store::scope::Scope;
use crate::util::{BoxFuture, lock};
use crate::write_behind::settings::Settings;

pub(crate) struct MemoryQueue {
    name: String,
    state: Mutex<State>,
}

impl MemoryQueue {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), state: Mutex::new(State::new()) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        lock(&self.state).is_empty()
    }

    fn step<'a, T>(&'a self, step: impl FnOnce(&mut State) -> T + Send + 'a) -> Answer<'a, T> {
        Box::pin(async move {
            // Nothing else here ever waits, so a busy queue would keep its thread to itself.
            tokio::task::consume_budget().await;
            let mut state = lock(&self.state);
            Ok((step(&mut state), state.levels()))
        })
    }
}

impl QueueStore for MemoryQueue {
    fn inspect(&self) -> BoxFuture<'_, Result<Durability, Error>> {
        Box::pin(async { Ok(Durability::InProcess) })
    }

    fn append<'a>(
        &'a self,
        writes: &'a [Write],
        settings: &'a Settings,
    ) -> Answer<'a, Vec<Admission>> {
        self.step(|state| state.append(writes, settings))
    }

    fn read<'a>(&'a self, key: &'a str, reader: Option<Reader>) -> Answer<'a, Option<Vec<u8>>> {
        self.step(move |state| state.read(key, reader))
    }

    fn readers<'a>(&'a self, scopes: &'a [Scope]) -> Answer<'a, Readers> {
        self.step(|state| state.readers(scopes))
    }

    fn claim<'a>(
        &'a self,
        lane: Lane,
        pick: Pick,
        settings: &'a Settings,
    ) -> Answer<'a, Option<Claim>> {
        self.step(move |state| state.claim(lane, pick, settings))
    }

    fn renew<'a>(&'a self, claim: &'a Claim, lease: Duration) -> Answer<'a, bool> {
        self.step(move |state| state.renew(claim, lease))
    }

    fn settle<'a>(&'a self, claim: u64, settlements: &'a [Settlement<'a>]) -> Answer<'a, ()> {
        self.step(move |state| settlements.iter().for_each(|one| state.settle(claim, one)))
    }

    fn hurry(&self, up_to: u64) -> Answer<'_, ()> {
        self.step(move |state| state.hurry(up_to))
    }

    fn list_set_aside(&self, start: usize) -> Answer<'_, Vec<Record>> {
        self.step(move |state| state.list_set_aside(start))
    }

    fn decide<'a>(&'a self, key: &'a str, how: Decision) -> Answer<'a, Option<Vec<String>>> {
        self.step(move |state| state.decide(key, how))
    }
}

impl Drop for MemoryQueue {
    fn drop(&mut self) {
        let records = lock(&self.state).len();
        if records > 0 {
            tracing::error!(
                queue = self.name,
                records,
                "a write-behind queue in memory is gone, with writes that never reached the database; call `shutdown` first, or keep the queue in Redis"
            );
        }
    }
}
