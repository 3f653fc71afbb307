//! Reads that are made in one turn of a runtime's scheduler travel as one command. That shares its
//! cost, and a burst on one key transfers the entry once.
//!
//! A read joins a batch only before that is sent, so it still sees every earlier invalidation.

use std::collections::HashMap;
use std::future::poll_fn;
use std::hash::Hash;
use std::mem::take;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;

use quick_cache::DefaultHashBuilder;
use tokio::runtime::{Handle, Id, RuntimeFlavor};
use tokio::sync::Notify;

use super::deadline::Budget;
use super::guarded::GuardedPartition;
use super::sizes::{SizeClass, Sizes};
use super::window;
use crate::Error;
use crate::store::Read;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::lock;

/// A batch with this many keys and scopes, or this many bytes expected, takes no more.
const MAX_NAMES: usize = 1024;
const MAX_BYTES: usize = window::MAX_BYTES / 2;
/// An entry of this size may take a good part of a deadline to transfer.
pub(super) const LARGE: usize = 256 << 10;

pub(super) struct Batcher {
    partition: Arc<GuardedPartition>,
    sizes: Arc<Sizes>,
    /// The batches that still take reads. Each runtime has its own, so that none waits for a task
    /// on another that has stalled.
    open: Mutex<Vec<(Id, Arc<Batch>)>>,
}

#[derive(Default)]
struct Batch {
    wanted: Mutex<Wanted>,
    /// With what the call spent of its budget.
    answer: OnceLock<Result<(Read, Budget), Error>>,
    answered: Notify,
}

#[derive(Default)]
struct Wanted {
    keys: Distinct<Key>,
    scopes: Distinct<Scope>,
    /// One for each read that added a key, and the bytes that were expected of them then.
    classes: Vec<SizeClass>,
    bytes: usize,
}

struct Distinct<T> {
    list: Vec<T>,
    places: HashMap<T, usize, DefaultHashBuilder>,
}

/// Sends one batch. If its runtime ends first, the batch's readers get an error.
struct Sender {
    batcher: Arc<Batcher>,
    batch: Arc<Batch>,
}

impl Batcher {
    pub(super) fn new(partition: Arc<GuardedPartition>, sizes: Arc<Sizes>) -> Arc<Self> {
        Arc::new(Self { partition, sizes, open: Mutex::default() })
    }

    /// Reads records and stamps. A batch has the budget of its first read.
    pub(super) async fn read(
        self: &Arc<Self>,
        budget: &mut Budget,
        keys: &[Key],
        class: SizeClass,
        scopes: &[Scope],
    ) -> Result<Read, Error> {
        self.partition.check()?;
        let runtime = Handle::current();
        let (batch, places, is_first) = self.join(runtime.id(), keys, class, scopes);
        if is_first {
            // In a task, since whoever has this future may drop it or leave it unpolled.
            let sender = Sender { batcher: Arc::clone(self), batch: Arc::clone(&batch) };
            runtime.spawn(sender.send(budget.rest()));
        }
        let answered = batch.answered.notified();
        if batch.answer.get().is_none() {
            answered.await;
        }
        let answer = batch.answer.get().ok_or_else(unanswered)?;
        let (Read { records, stamps }, spent) = answer.as_ref().map_err(Error::clone)?;
        budget.charge(*spent);
        let (keys, scopes) = places.split_at(keys.len());
        Ok(Read {
            records: keys.iter().map(|&place| records.get(place)?.clone()).collect(),
            stamps: scopes.iter().map(|&place| *stamps.get(place)?).collect(),
        })
    }

    /// Returns the batch, the place in it of each key and then each scope, and whether it is new.
    fn join(
        &self,
        runtime: Id,
        keys: &[Key],
        class: SizeClass,
        scopes: &[Scope],
    ) -> (Arc<Batch>, Vec<usize>, bool) {
        let mut open = lock(&self.open);
        let existing = open.iter().position(|(id, _)| *id == runtime);
        let index = existing.unwrap_or_else(|| {
            open.push((runtime, Arc::default()));
            open.len() - 1
        });
        let batch = Arc::clone(&open[index].1);
        let mut wanted = lock(&batch.wanted);
        let keys_before = wanted.keys.list.len();
        let mut places = Vec::with_capacity(keys.len() + scopes.len());
        places.extend(keys.iter().map(|&key| wanted.keys.place(key)));
        places.extend(scopes.iter().map(|&scope| wanted.scopes.place(scope)));
        if wanted.keys.list.len() > keys_before {
            wanted.classes.push(class);
            wanted.bytes += self.sizes.expected(class);
        }
        // A batch of one large entry stays open, so that a burst on that key shares it.
        let is_heavy = wanted.bytes >= MAX_BYTES && wanted.keys.list.len() > keys.len();
        if is_heavy || wanted.keys.list.len() + wanted.scopes.list.len() >= MAX_NAMES {
            open.swap_remove(index);
        }
        drop(wanted);
        (batch, places, existing.is_none())
    }

    fn close(&self, batch: &Arc<Batch>) {
        lock(&self.open).retain(|(_, open)| !Arc::ptr_eq(open, batch));
    }
}

impl Sender {
    async fn send(self, mut budget: Budget) {
        let_others_join().await;
        self.batcher.close(&self.batch);
        let (keys, scopes, classes, bytes) = {
            let Wanted { keys, scopes, classes, bytes } = &mut *lock(&self.batch.wanted);
            (take(&mut keys.list), take(&mut scopes.list), take(classes), *bytes)
        };
        // The expected sizes are guesses, and several entries can add up to any size.
        let may_be_large = classes.len() > 1 || bytes >= LARGE;
        let batcher = Arc::clone(&self.batcher);
        let read = async move {
            let Batcher { partition, sizes, .. } = &*batcher;
            let bytes = || classes.iter().map(|&class| sizes.expected(class)).sum();
            let read = partition
                .transfer(&mut budget, bytes, may_be_large, |store| store.read(&keys, &scopes));
            Ok((read.await?, budget))
        };
        let _ = self.batch.answer.set(self.batcher.partition.worker().run(read).await);
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if self.batch.answer.get().is_none() {
            self.batcher.close(&self.batch);
            let _ = self.batch.answer.set(Err(unanswered()));
        }
        self.batch.answered.notify_waiters();
    }
}

fn unanswered() -> Error {
    Error::unavailable("the runtime ended during a read")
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
