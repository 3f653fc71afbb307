//! A shared store behind deadlines and breakers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::RemoteSettings;
use super::breaker::Breaker;
use super::hints::Hints;
use super::near::{Members, Near};
use super::reads::OpenBatch;
use super::sliding::Renewals;
use crate::store::feed::Roster;
use crate::store::key::Key;
use crate::store::memory::Memory;
use crate::store::scope::Scope;
use crate::store::{Partition, SharedStore, StoreFuture};
use crate::telemetry::Counters;
use crate::util::lock;
use crate::{Error, ErrorKind};

/// The least time allowed for a new connection, with discovery, TLS and authentication.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_PROBE_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PROBE_PAUSE: Duration = Duration::from_millis(500);
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Remote {
    pub(super) store: SharedStore,
    pub(super) timeout: Duration,
    pub(super) compress_above: usize,
    pub(super) hints: Hints,
    pub(super) renewals: Renewals,
    pub(super) batches: Vec<OpenBatch>,
    pub(super) near: Option<Near>,
    pub(super) members: Option<Arc<Members>>,
    breakers: Vec<Breaker>,
    /// How many breakers are open.
    outages: Mutex<usize>,
    refusal_logged: Mutex<Option<Instant>>,
    pub(super) failure_logged: AtomicBool,
    counters: Arc<Counters>,
}

/// What is left of the time that one request may spend on the store.
#[derive(Clone, Copy)]
pub(super) struct Budget(pub(super) Duration);

impl Remote {
    pub(super) async fn connect(
        store: SharedStore,
        settings: RemoteSettings,
        local: &Arc<Memory>,
        counters: Arc<Counters>,
    ) -> Result<Arc<Self>, Error> {
        let members = store.feed.clone().map(|feed| Arc::new(Members::new(feed, settings)));
        let near = members.as_ref().filter(|_| settings.near_capacity > 0);
        let remote = Arc::new(Self {
            timeout: settings.timeout,
            compress_above: settings.compress_above,
            hints: Hints::new(),
            renewals: Renewals::new(),
            batches: store.partitions.iter().map(|_| OpenBatch::default()).collect(),
            near: near.map(|members| Near::new(Arc::clone(members), Arc::clone(local))),
            members,
            breakers: store.partitions.iter().map(|_| Breaker::default()).collect(),
            store,
            outages: Mutex::new(0),
            refusal_logged: Mutex::new(None),
            failure_logged: AtomicBool::new(false),
            counters,
        });
        let mut attempts = JoinSet::new();
        for index in 0..remote.breakers.len() {
            let remote = Arc::clone(&remote);
            attempts.spawn(async move {
                remote.reconnect(index).await.err().map(|error| (index, error))
            });
        }
        let failures: Vec<(usize, Error)> =
            attempts.join_all().await.into_iter().flatten().collect();
        if let Some((_, error)) =
            failures.iter().find(|(_, error)| error.kind() != ErrorKind::Unavailable)
        {
            return Err(error.clone());
        }
        for (index, error) in failures {
            remote.trip(index, &error, &[]);
        }
        Ok(remote)
    }

    pub(super) fn locate(&self, key: &Key) -> usize {
        (self.store.locate)(key)
    }

    pub(super) fn is_available(&self) -> bool {
        !self.breakers.iter().any(Breaker::is_open)
    }

    /// Waits a little for every backlog to reach the store.
    pub(super) async fn replayed(&self) -> Result<(), Error> {
        let replayed = async {
            while self.breakers.iter().any(Breaker::owes) {
                sleep(FIRST_PROBE_PAUSE).await;
            }
        };
        let lost = |_| {
            Error::unavailable(
                "invalidations that failed have not reached the store; call `clear` when it is back",
            )
        };
        timeout(CONNECT_TIMEOUT, replayed).await.map_err(lost)
    }

    pub(super) fn full_budget(&self) -> Budget {
        Budget(self.timeout)
    }

    /// Calls a partition within `budget`, or fails at once if its breaker is open.
    pub(super) async fn call<'a, T>(
        self: &'a Arc<Self>,
        index: usize,
        budget: &mut Budget,
        call: impl FnOnce(&'a dyn Partition) -> StoreFuture<'a, T>,
    ) -> Result<T, Error> {
        if self.breakers[index].is_open() {
            return Err(Error::unavailable("the cache's store is unavailable"));
        }
        self.call_anyway(index, budget, call).await
    }

    /// Sends one record of an invalidation, unless the partition is known to be down.
    pub(super) async fn send_record(
        self: &Arc<Self>,
        index: usize,
        record: &[Scope],
    ) -> Result<Option<Roster>, Error> {
        let budget = &mut self.full_budget();
        if self.breakers[index].is_replaying() {
            self.call_anyway(index, budget, |partition| partition.invalidate(record)).await
        } else {
            self.call(index, budget, |partition| partition.invalidate(record)).await
        }
    }

    async fn call_anyway<'a, T>(
        self: &'a Arc<Self>,
        index: usize,
        budget: &mut Budget,
        call: impl FnOnce(&'a dyn Partition) -> StoreFuture<'a, T>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        let result = within(budget.0, call(&*self.store.partitions[index])).await;
        budget.0 = budget.0.saturating_sub(started.elapsed());
        self.counters.store_call(started.elapsed(), result.is_ok());
        if let Err(error) = &result {
            match error.kind() {
                // A full store still serves hits and takes invalidations.
                ErrorKind::Rejected => self.log_refusal(error),
                _ => self.trip(index, error, &[]),
            }
        }
        result
    }

    /// Stops trusting a partition until it answers promptly and has received `undelivered`.
    pub(super) fn trip(self: &Arc<Self>, index: usize, cause: &Error, undelivered: &[Scope]) {
        let mut outages = lock(&self.outages);
        if !self.breakers[index].trip(undelivered) {
            return;
        }
        *outages += 1;
        if *outages == 1 {
            self.counters.store_availability(false);
            tracing::warn!(%cause, "the cache's store is unavailable; answering uncached");
        }
        drop(outages);
        tokio::spawn(Self::recover(Arc::downgrade(self), index));
    }

    async fn recover(remote: Weak<Self>, index: usize) {
        let mut pause = FIRST_PROBE_PAUSE;
        while let Some(remote) = remote.upgrade() {
            match remote.probe_and_replay(index).await {
                Ok(()) => return,
                // Such as a wrong password, which no waiting will mend.
                Err(cause) if cause.kind() != ErrorKind::Unavailable => remote.log_refusal(&cause),
                Err(cause) => {
                    tracing::debug!(%cause, partition = index, "the cache's store is still unavailable")
                }
            }
            drop(remote);
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PROBE_PAUSE);
        }
    }

    async fn probe_and_replay(self: &Arc<Self>, index: usize) -> Result<(), Error> {
        // Dropping the old connection also drops whatever was queued on it.
        self.reconnect(index).await?;
        // A miss has to make two calls within one deadline, so the probe does too.
        let partition = &self.store.partitions[index];
        within(self.timeout, async {
            partition.read(&[], &[Scope::ALL]).await?;
            partition.read(&[], &[Scope::ALL]).await
        })
        .await?;
        let breaker = &self.breakers[index];
        while let Some(scopes) = self.take_backlog_or_close(index) {
            self.replay(index, &scopes).await.inspect_err(|_| breaker.put_back(&scopes))?;
        }
        Ok(())
    }

    fn take_backlog_or_close(&self, index: usize) -> Option<Vec<Scope>> {
        let mut outages = lock(&self.outages);
        let backlog = self.breakers[index].take_backlog_or_close();
        if backlog.is_none() {
            *outages -= 1;
            if *outages == 0 {
                self.counters.store_availability(true);
                self.failure_logged.store(false, Ordering::Relaxed);
                tracing::info!("the cache's store is available again; caching resumes");
            }
        }
        backlog
    }

    async fn reconnect(&self, index: usize) -> Result<(), Error> {
        within(self.timeout.max(CONNECT_TIMEOUT), self.store.partitions[index].reconnect()).await
    }

    fn log_refusal(&self, cause: &Error) {
        let mut logged = lock(&self.refusal_logged);
        if logged.is_none_or(|logged| logged.elapsed() >= REFUSAL_LOG_INTERVAL) {
            *logged = Some(Instant::now());
            tracing::warn!(%cause, "the cache's store refuses commands; this is logged once a minute");
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let late = |_| Err(Error::unavailable("the cache's store did not answer within its deadline"));
    timeout(limit, call).await.unwrap_or_else(late)
}
