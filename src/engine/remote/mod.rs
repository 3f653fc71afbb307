//! The shared store as the engine uses it: every call has a deadline and passes a breaker, and
//! runs on the [`Worker`].

mod batch;
mod breaker;
mod deadline;
mod debts;
mod guarded;
mod health;
mod hints;
mod invalidation;
mod log_copy;
mod members;
mod read;
mod repeats;
mod reservation;
mod sizes;
mod sliding;
mod upload;
mod window;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use self::batch::Batcher;
pub(super) use self::deadline::Budget;
use self::deadline::{CONNECT_TIMEOUT, within};
pub(super) use self::debts::Debt;
use self::debts::Debts;
use self::guarded::{GuardedPartition, Guards};
use self::health::Health;
use self::hints::Hints;
use self::invalidation::Invalidation;
use self::log_copy::LogCopy;
pub(super) use self::members::Members;
pub(super) use self::read::{Query, ReadResult};
use self::repeats::Repeats;
pub(super) use self::reservation::{Reservation, Reserved};
pub(super) use self::sizes::SizeClass;
use self::sizes::Sizes;
use self::sliding::Renewals;
pub(super) use self::upload::Upload;
use self::worker::Worker;
use crate::Error;
use crate::store::entry::{Edition, Entry};
use crate::store::format::compress;
use crate::store::key::Key;
use crate::store::memory::Memory;
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Conditions, Position, SharedStore, compression};
use crate::telemetry::Counters;

const SHUTDOWN_POLL_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub(crate) struct RemoteSettings {
    pub(crate) timeout: Duration,
    pub(crate) near_capacity: u64,
    pub(crate) near_lease: Duration,
    pub(crate) idle_after: Duration,
    pub(crate) compress_above: usize,
}

pub(super) struct Remote {
    partitions: Vec<Arc<GuardedPartition>>,
    /// One for each partition, as are the copies of the logs.
    batchers: Vec<Arc<Batcher>>,
    log_copies: Vec<LogCopy>,
    locate: Box<dyn Fn(&Key) -> usize + Send + Sync>,
    /// The fleet's near tiers, if the store has room for them.
    members: Option<Arc<Members>>,
    invalidates_in_one_step: bool,
    near_tier: Arc<Memory>,
    worker: Worker,
    health: Arc<Health>,
    debts: Debts,
    repeats: Repeats,
    hints: Hints,
    sizes: Arc<Sizes>,
    renewals: Renewals,
    settings: RemoteSettings,
}

impl Remote {
    /// Fails if the store turns this instance down for good, but not if it is down or overloaded.
    pub(super) async fn connect(
        store: SharedStore,
        settings: RemoteSettings,
        near_tier: Arc<Memory>,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>, Error> {
        let worker = match store.is_users_own {
            true => Worker::on_callers_runtime(),
            false => Worker::on_own_thread().await?,
        };
        let health = Arc::new(Health::new(counters, Arc::clone(&near_tier)));
        let guards = Guards {
            timeout: settings.timeout,
            max_calls: store.max_calls,
            round_trips: store.round_trips,
            health: Arc::clone(&health),
            worker: worker.clone(),
        };
        let mut partitions: Vec<Arc<GuardedPartition>> = Vec::new();
        for partition in store.partitions {
            let followed = partitions.first().filter(|_| store.feed.is_some()).cloned();
            partitions.push(GuardedPartition::new(partition, followed, guards.clone()));
        }
        let sizes = Arc::new(Sizes::new());
        let batcher = |partition| Batcher::new(Arc::clone(partition), Arc::clone(&sizes));
        let remote = Self {
            batchers: partitions.iter().map(batcher).collect(),
            log_copies: partitions.iter().map(|_| LogCopy::default()).collect(),
            invalidates_in_one_step: partitions.len() == 1 && store.invalidates_atomically,
            partitions,
            locate: store.locate,
            members: store
                .feed
                .map(|feed| Members::new(feed, settings.near_lease, settings.timeout)),
            near_tier,
            worker,
            health,
            debts: Debts::default(),
            repeats: Repeats::default(),
            hints: Hints::new(),
            sizes,
            renewals: Renewals::new(),
            settings,
        };

        let limit = settings.timeout.max(CONNECT_TIMEOUT);
        let results = remote
            .on_each_partition(move |partition| async move { partition.reconnect(limit).await })
            .await;
        let is_refusal = |error: &&Error| error.is_lasting();
        if let Some(refusal) =
            results.iter().filter_map(|result| result.as_ref().err()).find(is_refusal)
        {
            return Err(refusal.clone());
        }
        for (partition, result) in remote.partitions.iter().zip(results) {
            result.unwrap_or_else(|error| partition.trip(&error, &[]));
        }
        store.upkeep.into_iter().for_each(|task| _ = remote.worker.spawn(task));
        Ok(Arc::new(remote))
    }

    pub(super) fn worker(&self) -> &Worker {
        &self.worker
    }

    pub(super) fn members(&self) -> Option<&Arc<Members>> {
        self.members.as_ref()
    }

    pub(super) fn full_budget(&self) -> Budget {
        Budget::new(self.settings.timeout)
    }

    #[cfg(feature = "write-behind")]
    pub(super) fn timeout(&self) -> Duration {
        self.settings.timeout
    }

    pub(super) fn is_available(&self) -> bool {
        self.health.is_available()
    }

    /// Since when the breaker of a key's partition has been open, if it is.
    pub(super) fn down_since(&self, key: &Key) -> Option<Instant> {
        self.partition(key).down_since()
    }

    /// Whether an invalidation reaches the whole store at one moment, as it does a single Redis.
    pub(super) fn invalidates_in_one_step(&self) -> bool {
        self.invalidates_in_one_step
    }

    /// How long after its replay an invalidation may take to reach every near tier: a lease for each
    /// of its passes.
    pub(super) fn time_to_spread(&self) -> Duration {
        self.settings.near_lease.saturating_mul(if self.invalidates_in_one_step { 1 } else { 2 })
    }

    /// Whether the log of a key's partition is whole from `since` to `now`, and names none of `scopes`.
    pub(super) async fn log_is_clear(
        self: &Arc<Self>,
        key: &Key,
        (since, now): (Position, Position),
        scopes: Vec<Scope>,
    ) -> Result<bool, Error> {
        if scopes.is_empty() || now == since {
            return Ok(true);
        } else if !now.reaches(since) {
            return Ok(false);
        }
        let (remote, index) = (Arc::clone(self), (self.locate)(key));
        let check = async move {
            let partition = &remote.partitions[index];
            remote.log_copies[index].is_clear(partition, since, now.sequence, &scopes).await
        };
        self.worker.run(check).await
    }

    /// Whether a key is in the partition whose log the near tiers follow.
    pub(super) fn is_in_followed_partition(&self, key: &Key) -> bool {
        (self.locate)(key) == 0
    }

    /// There is a sign that the store is back.
    pub(super) fn probe_now(&self) {
        self.partitions.iter().for_each(|partition| partition.probe_now());
    }

    /// Reads an entry, which counts as a hit for sliding expiry.
    pub(super) async fn read(
        &self,
        query: Query<'_>,
        budget: &mut Budget,
    ) -> Result<ReadResult, Error> {
        let stored = query.run(self, budget).await?;
        let slot = stored.slot;
        if let Some(ttl) =
            stored.valid.as_ref().and_then(|entry| self.renewals.note_hit(slot, entry))
        {
            let partition = Arc::clone(self.partition(&query.key));
            self.worker.spawn(async move {
                partition.call_with_full_budget(|store| store.touch(&slot, ttl)).await
            });
        }
        Ok(stored)
    }

    /// Begins a fill of `slot`, which is `key` or one of its variants.
    pub(super) async fn reserve(
        &self,
        key: &Key,
        slot: Key,
        scopes: Arc<[Scope]>,
        conditions: Option<Conditions>,
        budget: &mut Budget,
    ) -> Result<Reserved, Error> {
        let (partition, mut rest) = (Arc::clone(self.partition(key)), budget.rest());
        partition.check()?;
        let request = async move {
            Ok((Reservation::request(partition, slot, scopes, conditions, &mut rest).await?, rest))
        };
        let (reserved, rest) = self.worker.run(request).await?;
        budget.charge(rest);
        Ok(reserved)
    }

    pub(super) async fn lock_owner(&self, key: &Key, slot: Key) -> Result<Option<Token>, Error> {
        let partition = Arc::clone(self.partition(key));
        self.worker
            .run(async move { partition.call_with_full_budget(|store| store.lock_owner(&slot)).await })
            .await
    }

    /// The record as it is sent. Compression takes time, so this is for the caller's thread.
    pub(super) fn pack(&self, key: &Key, entry: &Entry, record: Bytes) -> Bytes {
        let is_worthwhile =
            compression::is_worthwhile(&entry.content, self.settings.compress_above);
        is_worthwhile.then(|| compress(key, &record)).flatten().unwrap_or(record)
    }

    /// Removes an entry in the background, if it is still this edition.
    pub(super) fn discard(&self, key: &Key, slot: Key, edition: Edition) {
        let partition = Arc::clone(self.partition(key));
        self.worker.spawn(async move {
            partition.call_with_full_budget(|store| store.discard(&slot, edition)).await
        });
    }

    /// Runs an addition's script on the partition of `key`.
    #[cfg(any(feature = "semantic", feature = "write-behind"))]
    pub(super) async fn run_script(
        &self,
        key: &Key,
        call: crate::store::script::ScriptCall,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let partition = Arc::clone(self.partition(key));
        let bytes: usize = call.arguments.iter().map(Vec::len).sum();
        let run = async move {
            let budget = &mut partition.full_budget();
            partition.transfer(budget, || bytes, true, |store| store.run_script(call)).await
        };
        self.worker.run(run).await
    }

    /// Notes that an invalidation will be due, so that `shutdown` waits for it.
    pub(super) fn owe_invalidation(&self) -> Debt {
        self.debts.incur()
    }

    /// Starts an invalidation at once. If nobody `handles_failure`, a failure is logged.
    /// `then` is told whether it succeeded, even if the caller has gone.
    pub(super) fn invalidate<F: FnOnce(bool) + Send + 'static>(
        self: &Arc<Self>,
        (scopes, ending): (Vec<Scope>, Ending),
        debt: Debt,
        handles_failure: bool,
        then: F,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<F> {
        let invalidation = Invalidation::new(Arc::clone(self), scopes, ending, debt);
        let health = Arc::clone(&self.health);
        self.worker.run(async move {
            let result = invalidation.run().await;
            health.counters().invalidation(result.is_ok());
            then(result.is_ok());
            if let (Err(cause), false) = (&result, handles_failure) {
                health.log_failed_write(cause);
            }
            result
        })
    }

    /// Waits a little for every invalidation that is owed by now to reach the store.
    pub(super) async fn settle_debts(self: &Arc<Self>) -> Result<(), Error> {
        let (remote, now) = (Arc::clone(self), self.debts.incur());
        let settled = async move {
            // Debts before backlogs. A failing invalidation moves from the first to the second, so
            // the other order could miss it in both, and report that nothing is owed.
            while now.has_older() || remote.has_backlog() {
                sleep(SHUTDOWN_POLL_PAUSE).await;
            }
            Ok(())
        };
        self.worker.run(within(CONNECT_TIMEOUT, settled)).await.map_err(|_| {
            Error::unavailable("invalidations have not reached the store, because it is unavailable or their writes are still running; wait and try again, or call `clear` later")
        })
    }

    /// Asks every partition for an answer.
    #[cfg(feature = "admin")]
    pub(super) async fn ping(&self) -> Result<(), Error> {
        let ping = async |partition: Arc<GuardedPartition>| {
            partition.call_with_full_budget(|store| store.read(&[], &[Scope::ALL])).await.map(drop)
        };
        self.on_each_partition(ping).await.into_iter().collect()
    }

    async fn on_each_partition<F>(
        &self,
        call: impl Fn(Arc<GuardedPartition>) -> F,
    ) -> Vec<Result<(), Error>>
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let mut calls = Vec::new();
        for partition in &self.partitions {
            calls.push(self.worker.run(call(Arc::clone(partition))));
        }
        let mut results = Vec::new();
        for call in calls {
            results.push(call.await);
        }
        results
    }

    pub(super) fn has_backlog(&self) -> bool {
        // The check also restarts a recovery whose runtime has ended.
        self.partitions
            .iter()
            .any(|partition| partition.check().is_err() && partition.has_backlog())
    }

    fn partition(&self, key: &Key) -> &Arc<GuardedPartition> {
        &self.partitions[(self.locate)(key)]
    }

    fn batcher(&self, key: &Key) -> &Arc<Batcher> {
        &self.batchers[(self.locate)(key)]
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.health.note_cache_dropped();
        self.probe_now();
    }
}
