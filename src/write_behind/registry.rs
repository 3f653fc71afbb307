//! What a cache keeps for write-behind: the queues to shut down, and those that live in its memory.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use futures_util::future::join_all;
use tokio::time::Instant;

use super::intake::Door;
use super::started::Started;
use super::store::MemoryQueue;
use crate::engine::Addition;
use crate::util::{BoxFuture, lock};
use crate::{Cache, Error};

#[derive(Default)]
pub(super) struct Registry {
    /// Weak, since each holds the cache.
    started: Mutex<Vec<Weak<Started>>>,
    in_memory: Mutex<HashMap<String, Arc<MemoryQueue>>>,
}

impl Registry {
    pub(super) fn of(cache: &Cache) -> Arc<Self> {
        cache.engine().additions().get()
    }

    pub(super) fn add(&self, queue: &Arc<Started>) {
        let mut started = lock(&self.started);
        started.retain(|other| other.strong_count() > 0);
        started.push(Arc::downgrade(queue));
    }

    pub(super) fn memory_queue(&self, name: &str) -> Arc<MemoryQueue> {
        let new = || Arc::new(MemoryQueue::new(name));
        let mut queues = lock(&self.in_memory);
        queues.retain(|_, queue| Arc::strong_count(queue) > 1 || !queue.is_empty());
        Arc::clone(queues.entry(name.to_owned()).or_insert_with(new))
    }
}

impl Addition for Registry {
    fn shutdown(&self) -> BoxFuture<'_, Result<(), Error>> {
        let started: Vec<Arc<Started>> =
            lock(&self.started).iter().filter_map(Weak::upgrade).collect();
        Box::pin(async move {
            // All are closed first, or one handle's write could land after another's writer has stopped.
            // But one queue's writer may feed another, so they are drained until none gets more.
            let since = Instant::now();
            let close = |door| join_all(started.iter().map(move |queue| queue.close(door, since)));
            let joined = || started.iter().map(|queue| queue.intake().joined()).sum::<u64>();
            let (mut door, mut closed) = (Door::ForWriters, Vec::new());
            let drained = loop {
                closed.extend(close(door).await);
                let before = joined();
                let drained = join_all(started.iter().map(|queue| queue.drain(since))).await;
                if door == Door::Closed || drained.iter().chain(&closed).any(Result::is_err) {
                    break drained;
                } else if joined() == before {
                    door = Door::Closed;
                }
            };
            // One that has failed goes on draining, and so may need the others.
            let results: Result<(), Error> = closed.into_iter().chain(drained).collect();
            if results.is_ok() {
                join_all(started.iter().map(|queue| queue.stop(since))).await;
            }
            results
        })
    }
}
