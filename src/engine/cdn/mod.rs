//! Passing invalidations on to a CDN, through the user's hook: one batch at a time, until it works.
//!
//! The hook runs on the app's runtime, where its HTTP client may belong. What it hasn't had yet
//! stays here if that runtime ends, and the next one to invalidate carries on.

mod hook;
mod purge;

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

pub(crate) use self::hook::PurgeHook;
pub use self::purge::Purge;
use super::backlog::{Backlog, Owed};
use super::remote::{Debt, Remote, Worker};
use crate::Error;
use crate::error::BoxError;
use crate::store::outdated::{Ending, Name, Outdated};
use crate::telemetry::Counters;
use crate::util::{OnePerRuntime, Running, lock};

/// The pause after a failed call doubles from the first of these to the second.
const RETRY_PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(15));
/// From this many failures in a row, each is logged, and told to those who wait.
const MANY_FAILURES: u32 = 5;
/// Past either of these, everything that waits is replaced by a purge of the whole cache.
const MAX_NAMES: usize = 65_536;
const MAX_BYTES: usize = 8 << 20;
/// Cloudflare takes 100 tags in one call, and Fastly 256.
const MAX_KEYS_IN_BATCH: usize = 100;
const REPLAY_POLL_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Cdn {
    hook: PurgeHook,
    /// The pause after each batch, in which the next one gathers.
    interval: Duration,
    queue: Mutex<Backlog<Outdated>>,
    /// Held by the one task, of any runtime, that is sending.
    sending: tokio::sync::Mutex<()>,
    sender: OnePerRuntime,
    progress: watch::Sender<Progress>,
    /// Ends the pause after a failure.
    hurry: Notify,
    /// Those that the store didn't get. They are sent again once it has.
    unconfirmed: Mutex<Backlog<Outdated>>,
    /// Held by the one task that is waiting for their replay.
    repeating: tokio::sync::Mutex<()>,
    repeater: OnePerRuntime,
    /// Where the app last invalidated, or else connected. The hook runs there for the invalidations
    /// that begin on the cache's own threads.
    apps_runtime: Mutex<Option<Handle>>,
    remote: Weak<Remote>,
    counters: Arc<Counters>,
}

/// One invalidation that is under way. Dropping it queues its purge, on any thread. So one that is cut
/// short is purged too, as one that the store didn't get.
pub(super) struct PendingPurge {
    cdn: Arc<Cdn>,
    outdated: Vec<Outdated>,
    is_confirmed: bool,
    runtime: Option<Handle>,
    /// `shutdown` waits for the debts and then for the queue, so it can't miss this purge.
    _debt: Option<Debt>,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    /// Everything with a lower number in the queue has been sent.
    finished: u64,
    /// How many calls have failed after [`MANY_FAILURES`].
    setbacks: u64,
}

impl Cdn {
    pub(super) fn new(
        hook: PurgeHook,
        interval: Duration,
        remote: Weak<Remote>,
        counters: Arc<Counters>,
    ) -> Arc<Self> {
        Arc::new(Self {
            hook,
            interval,
            queue: Mutex::default(),
            sending: tokio::sync::Mutex::default(),
            sender: OnePerRuntime::default(),
            progress: watch::Sender::default(),
            hurry: Notify::new(),
            unconfirmed: Mutex::default(),
            repeating: tokio::sync::Mutex::default(),
            repeater: OnePerRuntime::default(),
            apps_runtime: Mutex::new(Worker::apps_runtime()),
            remote,
            counters,
        })
    }

    /// Called as an invalidation starts.
    pub(super) fn follow(self: &Arc<Self>, outdated: Vec<Outdated>) -> PendingPurge {
        let mut runtime = lock(&self.apps_runtime);
        *runtime = Worker::apps_runtime().or(runtime.take());
        PendingPurge {
            cdn: Arc::clone(self),
            outdated,
            is_confirmed: false,
            runtime: runtime.clone(),
            _debt: self.remote.upgrade().map(|remote| remote.incur_debt()),
        }
    }

    /// Waits up to `limit` until the hook has had all that is queued by now.
    pub(super) async fn purged(self: &Arc<Self>, limit: Duration) -> Result<(), Error> {
        let mut progress = self.progress.subscribe();
        let (before, wanted) = (*progress.borrow(), lock(&self.queue).added());
        self.start(&Handle::current());
        let has_ended = |now: &Progress| now.finished >= wanted || now.setbacks > before.setbacks;
        match timeout(limit, progress.wait_for(has_ended)).await {
            Ok(Ok(now)) if now.finished >= wanted => Ok(()),
            Ok(_) => Err(Error::unavailable(
                "the hook of `purge_with` keeps failing, and is tried again",
            )),
            Err(_) => Err(Error::unavailable(format!(
                "the hook of `purge_with` has not finished its purges after {limit:?}, and goes on"
            ))),
        }
    }

    /// For when the store has had every invalidation. Waits until the hook has too, second purges
    /// included, for `limit` more than those have to be held back.
    pub(super) async fn shutdown(self: &Arc<Self>, limit: Duration) -> Result<(), Error> {
        // One batch may be half way through its wait, with another behind it.
        let patience = self.replay_margin().saturating_mul(2).saturating_add(limit);
        let repeated = timeout(patience, Arc::clone(self).repeat_after_replay(None)).await;
        let repeated = repeated.map_err(|_| {
            Error::unavailable("a purge is still waiting for its invalidation to reach the store")
        });
        self.hurry.notify_waiters();
        repeated.and(self.purged(limit).await)
    }

    fn replay_margin(&self) -> Duration {
        self.remote.upgrade().map_or(Duration::ZERO, |remote| remote.time_to_spread())
    }

    fn start(self: &Arc<Self>, runtime: &Handle) {
        if let Some(running) = self.sender.start(runtime) {
            runtime.spawn(Arc::clone(self).send_all(running));
        }
        if !lock(&self.unconfirmed).is_empty()
            && let Some(running) = self.repeater.start(runtime)
        {
            runtime.spawn(Arc::clone(self).repeat_after_replay(Some(running)));
        }
    }

    async fn send_all(self: Arc<Self>, running: Running) {
        let (_sending, mut failures) = (self.sending.lock().await, 0);
        loop {
            // The CDN may refuse one name for good. Trying random parts of the queue lets the others through.
            let tries_a_part = failures > MANY_FAILURES && failures % 2 == 0;
            let (batch, is_part) = {
                let queue = lock(&self.queue);
                let share = fastrand::f32();
                let mut fits = fits_in_one_call();
                let part = tries_a_part
                    .then(|| queue.batch(|it| fastrand::f32() < share && fits(it)))
                    .flatten();
                let is_part = part.is_some();
                // Under the lock, or an invalidation could be queued and count on this task.
                let Some(batch) = part.or_else(|| queue.batch(fits_in_one_call())) else {
                    return drop(running);
                };
                (batch, is_part)
            };
            if let Err(cause) = self.hook.call(Purge::of(&batch.items)).await {
                failures += 1;
                self.back_off(failures, cause).await;
                continue;
            }
            // After a part that went through, try another.
            failures = if is_part { failures } else { 0 };
            self.counters.purge(true);
            let finished = {
                let mut queue = lock(&self.queue);
                queue.settle(&batch);
                queue.settled()
            };
            self.progress.send_modify(|progress| progress.finished = finished);
            sleep(self.interval).await;
        }
    }

    async fn back_off(&self, failures: u32, cause: BoxError) {
        if failures >= MANY_FAILURES {
            tracing::error!(%cause, failures, "purges keep failing, so the CDN may have old pages; they are kept");
            self.counters.purge(false);
            self.progress.send_modify(|progress| progress.setbacks += 1);
        } else {
            tracing::debug!(%cause, "a purge failed, and will be retried");
        }
        let (first, longest) = RETRY_PAUSES;
        let pause = first.saturating_mul(2_u32.saturating_pow(failures - 1)).min(longest);
        let _ = timeout(pause, self.hurry.notified()).await;
    }

    /// Until the store has had a failed invalidation, other instances serve the old page. The CDN
    /// may fetch that after its purge, so it needs another.
    async fn repeat_after_replay(self: Arc<Self>, running: Option<Running>) {
        let _repeating = self.repeating.lock().await;
        loop {
            let batch = {
                let unconfirmed = lock(&self.unconfirmed);
                // Under the lock, as in `send_all`.
                let Some(batch) = unconfirmed.batch(|_| true) else { return drop(running) };
                batch
            };
            while self.remote.upgrade().is_some_and(|remote| remote.has_backlog()) {
                sleep(REPLAY_POLL_PAUSE).await;
            }
            sleep(self.replay_margin()).await;
            lock(&self.unconfirmed).settle(&batch);
            lock(&self.queue).add(batch.items);
            self.start(&Handle::current());
        }
    }
}

impl PendingPurge {
    /// The invalidation has taken effect here. `is_confirmed` says whether the store has it.
    pub(super) fn queue(mut self, is_confirmed: bool) {
        self.is_confirmed = is_confirmed;
    }
}

impl Drop for PendingPurge {
    fn drop(&mut self) {
        if !self.is_confirmed {
            lock(&self.cdn.unconfirmed).add(self.outdated.clone());
        }
        lock(&self.cdn.queue).add(std::mem::take(&mut self.outdated));
        if let Some(runtime) = &self.runtime {
            self.cdn.start(runtime);
        }
    }
}

/// Accepts the oldest, and as many more of its kind as one call of the hook takes.
fn fits_in_one_call() -> impl FnMut(&Outdated) -> bool {
    let (mut ending, mut keys) = (None, 0);
    move |outdated| {
        let fits = outdated.ending == *ending.get_or_insert(outdated.ending)
            && keys + outdated.scopes.len() <= MAX_KEYS_IN_BATCH;
        keys += if fits { outdated.scopes.len() } else { 0 };
        fits
    }
}

impl Owed for Outdated {
    fn are_too_many(count: usize, bytes: usize) -> bool {
        count > MAX_NAMES || bytes > MAX_BYTES
    }

    fn everything<'a>(mut items: impl Iterator<Item = &'a Self>) -> Self {
        tracing::warn!(
            "too many purges are waiting, so they are replaced by a purge of the whole cache"
        );
        let is_soft = items.all(|one| one.ending == Ending::Expired);
        Self::all().ending(if is_soft { Ending::Expired } else { Ending::Invalidated })
    }

    fn bytes(&self) -> usize {
        match &self.name {
            Name::Tag(name) | Name::Namespace(name) | Name::Path(name) => name.len(),
            _ => 0,
        }
    }
}
