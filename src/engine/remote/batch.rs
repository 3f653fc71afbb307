//! Reads that are made in one turn of a runtime's scheduler travel together. That shares a command's
//! cost, and a burst on one key transfers the entry once.
//!
//! A read joins a batch only before that is sent, so it still sees every earlier invalidation.

use std::collections::HashMap;
use std::hash::Hash;
use std::mem::{replace, take};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use quick_cache::DefaultHashBuilder;
use tokio::runtime::{Handle, Id, RuntimeFlavor};
use tokio::sync::Notify;
use tokio::task;

use super::deadline::Budget;
use super::guarded::{GuardedPartition, LARGE, Load};
use super::hints::Hints;
use super::window;
use crate::Error;
use crate::engine::handler_id::HandlerId;
use crate::store::Read;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::{BoxFuture, go_to_back_of_queue, lock};

/// A batch with this many keys and scopes, or this many bytes expected, takes no more.
const MAX_NAMES: usize = 1024;
const MAX_BYTES: usize = window::MAX_BYTES / 2;
/// A batch with the entries of this many tasks is sent at once, so that its round trip passes while
/// the runtime parses more requests. With larger ones, the runtime and the store take turns.
const EARLY_TASKS: usize = 16;
/// With this many batches unanswered the store has enough to do, and larger ones cost it less.
const MAX_EARLY_BATCHES: usize = 8;

pub(super) struct Batcher {
    partition: Arc<GuardedPartition>,
    hints: Arc<Hints>,
    /// The batches that still take reads. Each runtime has its own, so that none waits for a task
    /// on another that has stalled.
    open: Mutex<Vec<(Id, Arc<Batch>)>>,
    /// How many batches are open or on their way.
    unanswered: AtomicUsize,
}

struct Batch {
    wanted: Mutex<Wanted>,
    budget: Budget,
    /// Set if it was full, and so was sent before its [`Sender`] had a turn.
    early_call: Mutex<Option<BoxFuture<'static, Answer>>>,
    answer: OnceLock<Answer>,
    answered: Notify,
}

/// With what the call spent of its budget.
type Answer = Result<(Read, Budget), Error>;

#[derive(Default)]
struct Wanted {
    keys: Distinct<Key>,
    scopes: Distinct<Scope>,
    /// One for each read that added a key, and the bytes that were expected of them then.
    handlers: Vec<HandlerId>,
    bytes: usize,
    /// How many tasks those reads came from. One task's, as in `get_values`, stay together.
    tasks: usize,
    last_task: Option<task::Id>,
}

struct Distinct<T> {
    list: Vec<T>,
    places: HashMap<T, usize, DefaultHashBuilder>,
}

/// Sends one batch, and wakes its readers from their own runtime. If that ends first, they get
/// an error.
struct Sender {
    batcher: Arc<Batcher>,
    batch: Arc<Batch>,
}

impl Batcher {
    pub(super) fn new(partition: Arc<GuardedPartition>, hints: Arc<Hints>) -> Arc<Self> {
        Arc::new(Self { partition, hints, open: Mutex::default(), unanswered: AtomicUsize::new(0) })
    }

    /// Reads records and stamps. A batch has the budget of its first read.
    pub(super) async fn read(
        self: &Arc<Self>,
        budget: &mut Budget,
        keys: &[Key],
        handler: HandlerId,
        scopes: &[Scope],
    ) -> Result<Read, Error> {
        self.partition.check()?;
        let runtime = Handle::current();
        let (batch, places, is_first) = self.join(runtime.id(), *budget, keys, handler, scopes);
        if is_first {
            // In a task, since whoever has this future may drop it or leave it unpolled.
            let sender = Sender { batcher: Arc::clone(self), batch: Arc::clone(&batch) };
            runtime.spawn(sender.send());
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
        budget: Budget,
        keys: &[Key],
        handler: HandlerId,
        scopes: &[Scope],
    ) -> (Arc<Batch>, Vec<usize>, bool) {
        let mut open = lock(&self.open);
        let existing = open.iter().position(|(id, _)| *id == runtime);
        let index = existing.unwrap_or_else(|| {
            self.unanswered.fetch_add(1, Relaxed);
            open.push((runtime, Batch::new(budget)));
            open.len() - 1
        });
        let batch = Arc::clone(&open[index].1);
        let mut wanted = lock(&batch.wanted);
        let keys_before = wanted.keys.list.len();
        let mut places = Vec::with_capacity(keys.len() + scopes.len());
        places.extend(keys.iter().map(|&key| wanted.keys.place(key)));
        places.extend(scopes.iter().map(|&scope| wanted.scopes.place(scope)));
        if wanted.keys.list.len() > keys_before {
            wanted.handlers.push(handler);
            wanted.bytes += self.hints.expected_size(handler);
            let task = task::try_id();
            wanted.tasks += usize::from(replace(&mut wanted.last_task, task) != task);
        }
        // A batch of one large entry stays open, so that a burst on that key shares it.
        let is_heavy = wanted.bytes >= MAX_BYTES && wanted.keys.list.len() > keys.len();
        let has_enough =
            wanted.tasks >= EARLY_TASKS && self.unanswered.load(Relaxed) <= MAX_EARLY_BATCHES;
        let is_full = is_heavy
            || has_enough
            || wanted.keys.list.len() + wanted.scopes.list.len() >= MAX_NAMES;
        drop(wanted);
        if is_full {
            // This races with the sender's turn on another thread. Unless the lock is taken before
            // the batch is closed, the sender could find no call there, and make a second.
            let mut early_call = lock(&batch.early_call);
            open.swap_remove(index);
            drop(open);
            *early_call = Some(Box::pin(self.call(&batch)));
        }
        (batch, places, existing.is_none())
    }

    /// Starts the call for a batch that is closed.
    fn call(&self, batch: &Batch) -> impl Future<Output = Answer> + Send + use<> {
        let (keys, scopes, handlers, bytes) = {
            let Wanted { keys, scopes, handlers, bytes, .. } = &mut *lock(&batch.wanted);
            (take(&mut keys.list), take(&mut scopes.list), take(handlers), *bytes)
        };
        // The expected sizes are guesses, and several entries can add up to any size.
        let may_be_large = handlers.len() > 1 || bytes >= LARGE;
        let (hints, store) = (Arc::clone(&self.hints), self.partition.store());
        let bytes = move || handlers.iter().map(|&handler| hints.expected_size(handler)).sum();
        let read = async move { store.read(&keys, &scopes).await };
        self.partition.ask(batch.budget, Load { bytes, may_be_large }, read)
    }

    fn close(&self, batch: &Arc<Batch>) {
        lock(&self.open).retain(|(_, open)| !Arc::ptr_eq(open, batch));
    }
}

impl Batch {
    fn new(budget: Budget) -> Arc<Self> {
        Arc::new(Self {
            wanted: Mutex::default(),
            budget,
            early_call: Mutex::default(),
            answer: OnceLock::new(),
            answered: Notify::new(),
        })
    }
}

impl Sender {
    async fn send(self) {
        let Self { batcher, batch } = &self;
        let_others_join().await;
        batcher.close(batch);
        let early_call = lock(&batch.early_call).take();
        let answer = match early_call {
            Some(call) => call.await,
            None => batcher.call(batch).await,
        };
        let _ = batch.answer.set(answer);
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if self.batch.answer.get().is_none() {
            self.batcher.close(&self.batch);
            let _ = self.batch.answer.set(Err(unanswered()));
        }
        self.batcher.unanswered.fetch_sub(1, Relaxed);
        self.batch.answered.notify_waiters();
    }
}

fn unanswered() -> Error {
    Error::unavailable("the runtime ended during a read")
}

/// A new task starts at the back of the run queue anyway, if there is only one thread.
///
/// `yield_now` would also wait for the next round of I/O. That draws every connection into one
/// batch, so that this process and the store take turns to be idle.
async fn let_others_join() {
    if Handle::current().runtime_flavor() != RuntimeFlavor::CurrentThread {
        go_to_back_of_queue().await;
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
