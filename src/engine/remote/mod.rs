//! The shared store as the engine uses it: every call has a deadline and passes a breaker, and
//! runs on the [`Worker`].

mod batch;
mod breaker;
mod commit;
mod deadline;
mod debts;
mod guarded;
mod health;
mod hints;
mod invalidation;
mod log_copy;
mod members;
mod notes;
mod outbox;
mod read;
mod reservation;
mod sliding;
mod window;
mod worker;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep};

use self::batch::Batcher;
pub(super) use self::commit::Upload;
pub(super) use self::deadline::Budget;
use self::deadline::{CONNECT_TIMEOUT, within};
pub(super) use self::debts::Debt;
use self::debts::Debts;
use self::guarded::{GuardedPartition, Guards, Load, NO_LOAD};
use self::health::Health;
use self::hints::Hints;
use self::invalidation::Invalidation;
use self::log_copy::LogCopy;
pub(super) use self::members::Members;
pub(super) use self::read::{CurrentStamps, EarlyBegin, ReadResult, StoreRead};
pub(super) use self::reservation::{Reservation, Reserved};
use self::reservation::{Reservations, Wanted};
use self::sliding::Renewals;
pub(crate) use self::worker::Worker;
use super::backlog::Backlog;
use crate::Error;
use crate::store::entry::{Edition, Entry};
use crate::store::format::{compress, encode_entry};
use crate::store::key::Key;
use crate::store::memory::Memory;
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::store::script::ScriptCall;
use crate::store::token::Token;
use crate::store::{Conditions, Position, SharedStore, compression};
use crate::telemetry::Counters;
use crate::util::OnePerRuntime;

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
    has_atomic_steps: bool,
    near_tier: Arc<Memory>,
    worker: Worker,
    health: Arc<Health>,
    debts: Debts,
    /// The failed invalidations that have to be made again as a whole.
    repeats: Mutex<Backlog<Scope>>,
    repeater: OnePerRuntime,
    reservations: Arc<Reservations>,
    hints: Arc<Hints>,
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
        let hints = Arc::new(Hints::new(settings.near_capacity > 0));
        let batcher = |partition| Batcher::new(Arc::clone(partition), Arc::clone(&hints));
        let remote = Self {
            batchers: partitions.iter().map(batcher).collect(),
            log_copies: partitions.iter().map(|_| LogCopy::default()).collect(),
            has_atomic_steps: store.has_atomic_steps,
            partitions,
            locate: store.locate,
            members: store
                .feed
                .map(|feed| Members::new(feed, settings.near_lease, settings.timeout)),
            near_tier,
            worker,
            health,
            debts: Debts::default(),
            repeats: Mutex::default(),
            repeater: OnePerRuntime::default(),
            reservations: Arc::default(),
            hints,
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
        self.has_atomic_steps && self.partitions.len() == 1
    }

    /// How long after its replay an invalidation may take to reach every near tier: a lease for each
    /// of its passes.
    pub(super) fn time_to_spread(&self) -> Duration {
        self.settings.near_lease.saturating_mul(if self.invalidates_in_one_step() { 1 } else { 2 })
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

    /// Notes a hit on an entry at `slot`, which prolongs it under sliding expiry.
    fn renew_if_due(&self, key: &Key, slot: Key, entry: &Entry) {
        let Some(ttl) = self.renewals.note_hit(slot, entry) else { return };
        let partition = Arc::clone(self.partition(key));
        self.worker.spawn(async move { partition.call(|store| store.touch(&slot, ttl)).await });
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
        let partition = self.partition(key);
        partition.check()?;
        let request = Arc::clone(&self.reservations).request(
            self.wanted(key, slot, scopes),
            conditions,
            None,
        );
        let (reserved, spent) = partition.ask(*budget, NO_LOAD, request).await?;
        budget.charge(spent);
        Ok(reserved)
    }

    fn wanted(&self, key: &Key, slot: Key, scopes: Arc<[Scope]>) -> Wanted {
        Wanted { partition: Arc::clone(self.partition(key)), slot, scopes }
    }

    /// Room to commit `upload` with no request waiting. `None` if the store is down or far behind.
    pub(super) fn room_behind(&self, upload: &Upload) -> Option<OwnedSemaphorePermit> {
        let partition = self.partition(&upload.key);
        // A compressed record is held together with the body that it was made from.
        let bytes = upload.record.len().max(upload.entry.content.body.len());
        partition.check().ok().and_then(|()| partition.outbox().room(bytes))
    }

    /// Commits in a moment, and `shutdown` waits for that. If the store doesn't take the entry, the
    /// near tier's copy goes too.
    pub(super) fn commit_behind(self: &Arc<Self>, upload: Upload, room: OwnedSemaphorePermit) {
        let (remote, held) = (Arc::clone(self), (room, self.debts.incur()));
        let entry_key = upload.variant.as_ref().map_or(upload.key, |variant| variant.key);
        self.partition(&upload.key).outbox().push(Box::pin(async move {
            let edition = upload.entry.edition;
            if let Err(reason) = upload.commit(&remote).await {
                tracing::debug!(reason = reason.as_str(), "an entry did not reach the store");
                remote.near_tier.discard(&entry_key, edition);
            }
            drop(held);
        }));
    }

    pub(super) async fn lock_owner(&self, key: &Key, slot: Key) -> Result<Option<Token>, Error> {
        let partition = Arc::clone(self.partition(key));
        self.worker.run(async move { partition.call(|store| store.lock_owner(&slot)).await }).await
    }

    /// The record as it is sent. Compression takes time, so this is for the caller's thread.
    pub(super) fn encode(&self, key: &Key, entry: &mut Entry) -> Bytes {
        let record = encode_entry(key, entry);
        let is_worthwhile =
            compression::is_worthwhile(&entry.content, self.settings.compress_above);
        is_worthwhile.then(|| compress(key, &record)).flatten().unwrap_or(record)
    }

    /// Removes an entry in the background, if it is still this edition.
    pub(super) fn discard(&self, key: &Key, slot: Key, edition: Edition) {
        let partition = Arc::clone(self.partition(key));
        self.worker
            .spawn(async move { partition.call(|store| store.discard(&slot, edition)).await });
    }

    /// Runs an addition's script on the partition of `key`.
    pub(super) async fn run_script(
        &self,
        key: &Key,
        call: ScriptCall,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let partition = Arc::clone(self.partition(key));
        let bytes =
            call.arguments.iter().map(Vec::len).fold(call.answer_size, usize::saturating_add);
        let load = Load { bytes: move || bytes, may_be_large: true };
        self.worker
            .run(async move { partition.transfer(load, |store| store.run_script(call)).await })
            .await
    }

    pub(super) async fn read_note(&self, key: Key) -> Result<Option<Bytes>, Error> {
        self.worker.run(notes::read(Arc::clone(self.partition(&key)), key)).await
    }

    pub(super) async fn write_note(
        &self,
        key: Key,
        note: Bytes,
        ttl: Duration,
    ) -> Result<(), Error> {
        self.worker.run(notes::write(Arc::clone(self.partition(&key)), key, note, ttl)).await
    }

    /// Notes that an invalidation or a commit will be due, so that `shutdown` waits for it.
    pub(super) fn incur_debt(&self) -> Debt {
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

    /// Waits a little for every invalidation and commit that is owed by now to reach the store.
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
            Error::unavailable("invalidations or entries have not reached the store, because it is unavailable or their writes are still running; wait and try again, or call `clear` later")
        })
    }

    /// Those of `scopes` that have a stamp in any partition.
    pub(super) async fn stamped(&self, scopes: Arc<[Scope]>) -> Result<HashSet<Scope>, Error> {
        let read = |partition: Arc<GuardedPartition>| {
            let scopes = Arc::clone(&scopes);
            async move { partition.call(|store| store.read(&[], &scopes)).await }
        };
        let mut stamped = HashSet::new();
        for read in self.on_each_partition(read).await {
            stamped.extend(
                scopes
                    .iter()
                    .zip(read?.stamps)
                    .filter_map(|(scope, stamp)| stamp.and(Some(*scope))),
            );
        }
        Ok(stamped)
    }

    async fn on_each_partition<T: Send + 'static, F>(
        &self,
        call: impl Fn(Arc<GuardedPartition>) -> F,
    ) -> Vec<Result<T, Error>>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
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
