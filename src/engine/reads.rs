//! Reads that are made in one turn of the scheduler travel as one command. That shares its cost,
//! and a burst on one key transfers the entry once.
//!
//! A read joins a batch only before that is sent, so it still sees every earlier invalidation.

use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::Hash;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use quick_cache::DefaultHashBuilder;
use tokio::sync::OnceCell;
use tokio::time::Instant;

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
    answer: OnceCell<Result<Read, Error>>,
}

struct Distinct<T> {
    list: Vec<T>,
    places: HashMap<T, usize, DefaultHashBuilder>,
}

impl Remote {
    /// Reads records and stamps from a partition, within `budget`.
    pub(super) async fn read(
        self: &Arc<Self>,
        partition: usize,
        budget: &mut Budget,
        keys: &[Key],
        scopes: &[Scope],
    ) -> Result<Read, Error> {
        let (open, started) = (&self.batches[partition], Instant::now());
        let (batch, places) = open.join(keys, scopes);
        // The first to get here sends it. If that one goes away, the next does.
        let send = || {
            Box::pin(async {
                let_others_join().await;
                lock(&open.0).take_if(|open| Arc::ptr_eq(open, &batch));
                let (keys, scopes) = {
                    let wanted = lock(&batch.wanted);
                    (wanted.0.list.clone(), wanted.1.list.clone())
                };
                let left = &mut Budget(budget.0.saturating_sub(started.elapsed()));
                self.call(partition, left, |store| store.read(&keys, &scopes)).await
            })
        };
        let answer = batch.answer.get_or_init(send).await;
        budget.0 = budget.0.saturating_sub(started.elapsed());
        let (Read { records, stamps }, (keys, scopes)) =
            (answer.as_ref().map_err(Error::clone)?, places.split_at(keys.len()));
        Ok(Read {
            records: keys.iter().map(|&place| records.get(place)?.clone()).collect(),
            stamps: scopes.iter().map(|&place| *stamps.get(place)?).collect(),
        })
    }
}

/// Goes to the back of the run queue. `yield_now` would also wait for the next round of I/O, which
/// draws every connection into one batch, so that this process and the store take turns to be idle.
async fn let_others_join() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

impl OpenBatch {
    /// Returns the batch, and the place in it of each key and then each scope.
    fn join(&self, keys: &[Key], scopes: &[Scope]) -> (Arc<Batch>, Vec<usize>) {
        let mut open = lock(&self.0);
        let batch = Arc::clone(open.get_or_insert_default());
        let mut wanted = lock(&batch.wanted);
        let mut places = Vec::with_capacity(keys.len() + scopes.len());
        places.extend(keys.iter().map(|&key| wanted.0.place(key)));
        places.extend(scopes.iter().map(|&scope| wanted.1.place(scope)));
        if wanted.0.list.len() + wanted.1.list.len() >= FULL {
            *open = None;
        }
        drop(wanted);
        (batch, places)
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
