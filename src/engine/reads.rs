//! Reads that are made in one turn of the scheduler travel as one command. That shares its cost,
//! and a burst on one key transfers the entry once.
//!
//! A read joins a batch only before that is sent, so it still sees every earlier invalidation.

use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::Hash;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;

use quick_cache::DefaultHashBuilder;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::remote::{Budget, Remote};
use crate::Error;
use crate::store::Read;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::lock;

/// A batch with this many keys and scopes takes no more.
const FULL: usize = 1024;

/// A partition's batch that is still taking reads.
#[derive(Default)]
pub(super) struct OpenBatch(Mutex<Option<Arc<Batch>>>);

#[derive(Default)]
struct Batch {
    wanted: Mutex<(Distinct<Key>, Distinct<Scope>)>,
    answer: OnceLock<Result<Read, Error>>,
    answered: Notify,
}

struct Distinct<T> {
    list: Vec<T>,
    places: HashMap<T, usize, DefaultHashBuilder>,
}

impl Remote {
    /// Reads records and stamps from a partition. A batch has the budget of its first read.
    pub(super) async fn read(
        self: &Arc<Self>,
        partition: usize,
        budget: &mut Budget,
        keys: &[Key],
        scopes: &[Scope],
    ) -> Result<Read, Error> {
        let (open, started) = (&self.batches[partition], Instant::now());
        let (batch, places, is_first) = open.join(keys, scopes);
        if is_first {
            // In a task, since whoever has this future may drop it or leave it unpolled.
            tokio::spawn(Arc::clone(self).send(partition, Arc::clone(&batch), *budget));
        }
        let answered = batch.answered.notified();
        // The task has the store's deadline. This one is for a runtime that stops running it.
        if batch.answer.get().is_none()
            && timeout_at(started + 2 * self.timeout, answered).await.is_err()
        {
            open.close(&batch);
        }
        budget.0 = budget.0.saturating_sub(started.elapsed());
        let answer =
            batch.answer.get().ok_or_else(|| Error::unavailable("a read went unanswered"))?;
        let (Read { records, stamps }, (keys, scopes)) =
            (answer.as_ref().map_err(Error::clone)?, places.split_at(keys.len()));
        Ok(Read {
            records: keys.iter().map(|&place| records.get(place)?.clone()).collect(),
            stamps: scopes.iter().map(|&place| *stamps.get(place)?).collect(),
        })
    }

    async fn send(self: Arc<Self>, partition: usize, batch: Arc<Batch>, mut budget: Budget) {
        let_others_join().await;
        self.batches[partition].close(&batch);
        let (keys, scopes) = {
            let (keys, scopes) = &mut *lock(&batch.wanted);
            (std::mem::take(&mut keys.list), std::mem::take(&mut scopes.list))
        };
        let answer = self.call(partition, &mut budget, |store| store.read(&keys, &scopes)).await;
        let _ = batch.answer.set(answer);
        batch.answered.notify_waiters();
    }
}

/// Goes to the back of the run queue, where a new task starts anyway if there is only one thread.
///
/// `yield_now` would also wait for the next round of I/O. That draws every connection into one
/// batch, so that this process and the store take turns to be idle.
async fn let_others_join() {
    let mut is_at_back = Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread;
    poll_fn(|cx| {
        if std::mem::replace(&mut is_at_back, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

impl OpenBatch {
    /// Returns the batch, the place in it of each key and then each scope, and whether it is new.
    fn join(&self, keys: &[Key], scopes: &[Scope]) -> (Arc<Batch>, Vec<usize>, bool) {
        let mut open = lock(&self.0);
        let is_new = open.is_none();
        let batch = Arc::clone(open.get_or_insert_default());
        let mut wanted = lock(&batch.wanted);
        let mut places = Vec::with_capacity(keys.len() + scopes.len());
        places.extend(keys.iter().map(|&key| wanted.0.place(key)));
        places.extend(scopes.iter().map(|&scope| wanted.1.place(scope)));
        if wanted.0.list.len() + wanted.1.list.len() >= FULL {
            *open = None;
        }
        drop(wanted);
        (batch, places, is_new)
    }

    fn close(&self, batch: &Arc<Batch>) {
        lock(&self.0).take_if(|open| Arc::ptr_eq(open, batch));
    }
}

impl<T: Copy + Eq + Hash> Distinct<T> {
    fn place(&mut self, item: T) -> usize {
        *self.places.entry(item).or_insert_with(|| {
            self.list.push(item);
            self.list.len() - 1
        })
    }
}

impl<T> Default for Distinct<T> {
    fn default() -> Self {
        const USUAL: usize = 28;
        let places = HashMap::with_capacity_and_hasher(USUAL, DefaultHashBuilder::default());
        Self { list: Vec::with_capacity(USUAL), places }
    }
}
