//! What a cache keeps for write-behind: the queues to shut down, and those that live in its memory.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use futures_util::future::join_all;
use tokio::time::Instant;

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
        Arc::clone(lock(&self.in_memory).entry(name.to_owned()).or_insert_with(new))
    }
}

impl Addition for Registry {
    fn shutdown(&self) -> BoxFuture<'_, Result<(), Error>> {
        let started: Vec<Arc<Started>> =
            lock(&self.started).iter().filter_map(Weak::upgrade).collect();
        Box::pin(async move {
            // All are closed first, or one handle's write could land after another's writer has stopped.
            let since = Instant::now();
            let closed = join_all(started.iter().map(|queue| queue.close(since))).await;
            let drained = join_all(started.iter().map(|queue| queue.drain_and_stop(since))).await;
            closed.into_iter().chain(drained).collect()
        })
    }
}
