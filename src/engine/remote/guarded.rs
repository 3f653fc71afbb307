//! One partition behind its window, its deadline and its breaker, and its way back from an outage.
//! Its async methods run on the [`Worker`].

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::breaker::Breaker;
use super::deadline::{Budget, time_to_reconnect, too_late, within};
use super::health::Health;
use super::outbox::Outbox;
use super::window::{Share, Window};
use super::worker::Worker;
use crate::store::feed::Receipt;
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::store::{Partition, RECORD_SCOPES, StoreFuture};
use crate::util::{OnePerRuntime, lock};
use crate::{Error, ErrorKind};

const FIRST_PROBE_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PROBE_PAUSE: Duration = Duration::from_millis(500);
/// After this many probes that were answered late, the store is more likely far away than busy.
const SLOW_PROBES: u32 = 3;
/// How long after the cache is dropped its backlog is still offered to the store.
const LAST_REPLAY: Duration = Duration::from_secs(600);
/// How many deadlines a call gets while the store is shown to be busy with a transfer of ours.
const MAX_DEADLINES: u32 = 4;
/// When this many requests in a row have run out of time, the store is too slow to be of use,
/// although each of its answers came within a deadline.
const MAX_OVERRUNS: u32 = 8;
/// An entry of this size may take a good part of a deadline to transfer.
pub(super) const LARGE: usize = 256 << 10;

pub(super) struct GuardedPartition {
    store: Arc<dyn Partition>,
    /// The partition whose log the near tiers follow, if that is another one.
    followed: Option<Arc<Self>>,
    timeout: Duration,
    round_trips: u32,
    window: Window,
    outbox: Outbox,
    breaker: Breaker,
    overruns: AtomicU32,
    health: Arc<Health>,
    worker: Worker,
    recovery: OnePerRuntime,
    pinger: OnePerRuntime,
    probe_now: Notify,
    /// When the store last answered a ping promptly, during a slow transfer.
    last_pong: Mutex<Option<Instant>>,
}

/// The entries that a call transfers.
pub(super) struct Load<B> {
    /// Gives the bytes that they are expected to have.
    pub(super) bytes: B,
    /// If so, a late answer alone says nothing against the store, so it is pinged beside the call.
    pub(super) may_be_large: bool,
}

pub(super) const NO_LOAD: Load<fn() -> usize> = Load { bytes: || 0, may_be_large: false };

/// What all the partitions of a store share.
#[derive(Clone)]
pub(super) struct Guards {
    pub(super) timeout: Duration,
    pub(super) max_calls: usize,
    pub(super) round_trips: u32,
    pub(super) health: Arc<Health>,
    pub(super) worker: Worker,
}

impl GuardedPartition {
    pub(super) fn new(
        store: Arc<dyn Partition>,
        followed: Option<Arc<Self>>,
        Guards { timeout, max_calls, round_trips, health, worker }: Guards,
    ) -> Arc<Self> {
        Arc::new(Self {
            store,
            followed,
            timeout,
            round_trips,
            window: Window::new(max_calls, timeout),
            outbox: Outbox::new(worker.clone()),
            breaker: Breaker::default(),
            overruns: AtomicU32::new(0),
            health,
            worker,
            recovery: OnePerRuntime::default(),
            pinger: OnePerRuntime::default(),
            probe_now: Notify::new(),
            last_pong: Mutex::new(None),
        })
    }

    pub(super) fn worker(&self) -> &Worker {
        &self.worker
    }

    /// For a call that is then given to [`Self::ask`].
    pub(super) fn store(&self) -> Arc<dyn Partition> {
        Arc::clone(&self.store)
    }

    pub(super) fn outbox(&self) -> &Outbox {
        &self.outbox
    }

    fn full_budget(&self) -> Budget {
        Budget::new(self.timeout)
    }

    pub(super) fn down_since(&self) -> Option<Instant> {
        self.breaker.opened_at()
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.breaker.has_backlog()
    }

    /// Fails if the breaker is open.
    pub(super) fn check(self: &Arc<Self>) -> Result<(), Error> {
        if !self.breaker.is_open() {
            return Ok(());
        }
        // With a user's own store, the runtime that was probing may have ended.
        self.start_recovery();
        Err(Error::unavailable("the cache's store is unavailable"))
    }

    /// Makes a small call within a deadline of its own, or fails at once if the breaker is open.
    pub(super) async fn call<'a, T>(
        self: &'a Arc<Self>,
        call: impl FnOnce(&'a dyn Partition) -> StoreFuture<'a, T>,
    ) -> Result<T, Error> {
        self.transfer(NO_LOAD, call).await
    }

    /// [`Self::call`] with entries.
    pub(super) async fn transfer<'a, T>(
        self: &'a Arc<Self>,
        load: Load<impl Fn() -> usize>,
        call: impl FnOnce(&'a dyn Partition) -> StoreFuture<'a, T>,
    ) -> Result<T, Error> {
        let _share = self.enter(load.bytes).await?;
        self.send(call(&*self.store), load.may_be_large).await
    }

    /// Starts a request's call on the worker, and waits for as long as is left of its `budget`. With
    /// the answer comes what the call has spent.
    ///
    /// A request that runs out of time says nothing against the store. Its call goes on without it,
    /// and opens the breaker only if it misses a whole deadline.
    pub(super) fn ask<T, B, F>(
        self: &Arc<Self>,
        budget: Budget,
        load: Load<B>,
        call: F,
    ) -> impl Future<Output = Result<(T, Budget), Error>> + Send + use<T, B, F>
    where
        T: Send + 'static,
        B: Fn() -> usize + Send + Sync + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let (this, mut budget, mut call) = (Arc::clone(self), budget.rest(), Box::pin(call));
        self.worker.run(async move {
            let _share = this.enter(load.bytes).await?;
            let (started, spared) = (Instant::now(), this.timeout.saturating_sub(budget.full()));
            let answer = this.await_answer(&mut budget, call.as_mut(), load.may_be_large).await;
            if answer.is_some() || spared.is_zero() {
                if !spared.is_zero() {
                    this.note_in_time();
                }
                return Ok((this.judge(answer, started)?, budget));
            }
            let partition = Arc::clone(&this);
            this.worker.spawn(async move {
                let answer = partition
                    .await_answer(&mut Budget::new(spared), call.as_mut(), load.may_be_large)
                    .await;
                if partition.judge(answer, started).is_ok()
                    && partition.overruns.fetch_add(1, Relaxed) + 1 >= MAX_OVERRUNS
                {
                    partition.note_in_time();
                    partition.trip(&too_late(), &[]);
                }
            });
            Err(too_late())
        })
    }

    /// A request has got through all its calls.
    pub(super) fn note_in_time(&self) {
        self.overruns.store(0, Relaxed);
    }

    /// Waits for a call's turn.
    async fn enter(self: &Arc<Self>, bytes: impl Fn() -> usize) -> Result<Share<'_>, Error> {
        self.outbox.send_ahead().await;
        self.check()?;
        let share = self.window.enter(bytes).await?;
        self.check().map(|()| share)
    }

    async fn send<T>(
        self: &Arc<Self>,
        call: StoreFuture<'_, T>,
        may_be_large: bool,
    ) -> Result<T, Error> {
        let started = Instant::now();
        let answer = self.await_answer(&mut self.full_budget(), pin!(call), may_be_large).await;
        self.judge(answer, started)
    }

    /// `None` if the budget runs out, and the store isn't shown to be only busy.
    async fn await_answer<F: Future>(
        self: &Arc<Self>,
        budget: &mut Budget,
        mut call: Pin<&mut F>,
        may_be_large: bool,
    ) -> Option<F::Output> {
        let mut waiting = pin!(async {
            let mut answer = budget.spend(call.as_mut()).await;
            for _ in 1..MAX_DEADLINES {
                let is_only_busy =
                    || lock(&self.last_pong).is_some_and(|pong| pong.elapsed() < self.timeout);
                if answer.is_some() || !is_only_busy() {
                    break;
                }
                *budget = self.full_budget();
                answer = self.full_budget().spend(call.as_mut()).await;
            }
            answer
        });
        if !may_be_large {
            return waiting.await;
        }
        loop {
            match timeout(self.timeout / 4, waiting.as_mut()).await {
                Ok(answer) => return answer,
                Err(_) => self.start_ping(),
            }
        }
    }

    /// Counts a call, and opens the breaker if it has failed or has had no answer.
    fn judge<T>(
        self: &Arc<Self>,
        answer: Option<Result<T, Error>>,
        started: Instant,
    ) -> Result<T, Error> {
        let result = answer.unwrap_or_else(|| Err(too_late()));
        self.health.counters().store_call(started.elapsed(), result.is_ok());
        match &result {
            // A full store still serves hits and takes invalidations.
            Err(error) if error.kind() == ErrorKind::Rejected => self.health.log_refusal(error),
            Err(error) => self.trip(error, &[]),
            Ok(_) => {}
        }
        result
    }

    fn start_ping(self: &Arc<Self>) {
        let Some(running) = self.worker.claim(&self.pinger) else { return };
        let this = Arc::clone(self);
        self.worker.spawn(async move {
            if within(this.timeout / 2, this.store.ping()).await.is_ok() {
                *lock(&this.last_pong) = Some(Instant::now());
            }
            drop(running);
        });
    }

    /// Sends an invalidation, or leaves it in the backlog, where a soft purge becomes an
    /// invalidation too. A store with near tiers returns them.
    pub(super) async fn deliver(
        self: &Arc<Self>,
        scopes: &[Scope],
        ending: Ending,
    ) -> Result<Option<Receipt>, Error> {
        let mut receipt = None;
        for record in scopes.chunks(RECORD_SCOPES) {
            let sent = if self.breaker.is_replaying() {
                self.send(self.store.invalidate(record, ending), false).await
            } else {
                self.call(|store| store.invalidate(record, ending)).await
            };
            receipt = sent.inspect_err(|error| self.trip(error, scopes))?;
        }
        Ok(receipt)
    }

    /// Stops trusting the partition until it answers promptly and has received `undelivered`.
    pub(super) fn trip(self: &Arc<Self>, cause: &Error, undelivered: &[Scope]) {
        self.health.open(&self.breaker, cause, undelivered);
        self.start_recovery();
    }

    /// Cuts short the pause before the next probe.
    pub(super) fn probe_now(&self) {
        self.probe_now.notify_waiters();
    }

    /// Replaces the connection, which also drops whatever was queued on the old one.
    pub(super) async fn reconnect(&self, limit: Duration) -> Result<(), Error> {
        within(limit, self.store.reconnect()).await
    }

    fn start_recovery(self: &Arc<Self>) {
        let Some(running) = self.worker.claim(&self.recovery) else { return };
        let this = Arc::clone(self);
        self.worker.spawn(async move {
            let recovered = this.recover().await;
            drop(running);
            // A failure that came while this task was ending found it still running, and started none.
            if recovered {
                let _ = this.check();
            }
        });
    }

    /// Returns `true` when the breaker is closed, or `false` when nobody needs it to be.
    async fn recover(self: &Arc<Self>) -> bool {
        let (mut pause, mut slow_probes) = (FIRST_PROBE_PAUSE, 0);
        while self.breaker.is_open() {
            match self.health.since_cache_dropped() {
                Some(_) if !self.has_backlog() => return false,
                Some(since) if since > LAST_REPLAY => {
                    tracing::error!(
                        "a dropped cache's failed invalidations never reached the store; call `clear` when it is back"
                    );
                    return false;
                }
                _ => {}
            }
            let Err(cause) = self.probe_and_replay(&mut slow_probes).await else { break };
            self.breaker.give_up_replay();
            match cause.kind() {
                ErrorKind::Unavailable => {
                    tracing::debug!(%cause, "the cache's store is still unavailable")
                }
                // Such as a wrong password, which no waiting will mend.
                _ => self.health.log_refusal(&cause),
            }
            tokio::select! { () = sleep(pause) => {}, () = self.probe_now.notified() => {} }
            pause = (pause * 2).min(LONGEST_PROBE_PAUSE);
        }
        true
    }

    /// `slow_probes` counts those that found the store up, and too slow.
    async fn probe_and_replay(self: &Arc<Self>, slow_probes: &mut u32) -> Result<(), Error> {
        self.reconnect(time_to_reconnect(self.timeout)).await?;
        // As many round trips within one deadline as a miss has to make.
        let reads = async {
            for _ in 0..self.round_trips {
                self.store.read(&[], &[Scope::ALL]).await?;
            }
            Ok::<(), Error>(())
        };
        let Some(reads) = self.full_budget().spend(pin!(reads)).await else {
            *slow_probes += 1;
            if *slow_probes >= SLOW_PROBES {
                self.health.log_too_slow(self.timeout, self.round_trips);
            }
            return Err(too_late());
        };
        reads?;
        self.health.close(&self.breaker);
        while let Some(replay) = self.breaker.start_replay() {
            for record in replay.items.chunks(RECORD_SCOPES) {
                within(self.timeout, self.store.invalidate(record, Ending::Invalidated)).await?;
            }
            // Other near tiers may have copied old entries from this partition since they were told
            // of the invalidation, so they are told again. A failure lands in that one's backlog.
            if let Some(followed) = &self.followed {
                let _ = followed.deliver(&replay.items, Ending::Invalidated).await;
            }
            self.breaker.settle(&replay);
            self.health.close(&self.breaker);
        }
        Ok(())
    }
}
