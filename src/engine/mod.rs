//! Look up, coalesce, fill and invalidate, for every store and every front door.
//!
//! A request that [`Engine::peek`] can't answer becomes a [`Visit`]. It looks up its key, then
//! takes its turn: it gets a [`Fill`], or shares the result of someone else's.

mod background;
mod breaker;
mod fill;
mod flight;
mod grant;
mod hints;
mod invalidate;
mod lock;
mod look_up;
mod near;
mod passes;
mod reads;
mod remote;
mod sliding;
mod visit;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::Instant;

pub(crate) use self::background::or_stale_at;
pub(crate) use self::fill::{Draft, Fill};
use self::flight::Flights;
use self::passes::Passes;
use self::remote::Remote;
pub(crate) use self::visit::{Coalescing, Turn, Visit};
use crate::store::SharedStore;
use crate::store::entry::{Entry, Item};
use crate::store::key::Key;
use crate::store::memory::{Memory, Watch};
pub(crate) use crate::telemetry::Tier;
use crate::telemetry::{Counters, Outcome};
use crate::{Error, Reason, Stats};

/// Gives the key of a request's variant, from the names of the fields that choose it.
pub(crate) type VariantOf<'a> = &'a (dyn Fn(&[String]) -> Key + Sync);

pub(crate) struct Engine {
    /// The store itself, or the near tier if there is a remote.
    local: Arc<Memory>,
    remote: Option<Arc<Remote>>,
    flights: Arc<Flights>,
    passes: Passes,
    background: Arc<Semaphore>,
    /// Orders the arrival of requests against the start of handlers and checks.
    clock: AtomicU64,
    pub(crate) counters: Arc<Counters>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct RemoteSettings {
    pub(crate) timeout: Duration,
    pub(crate) near_capacity: u64,
    pub(crate) near_lease: Duration,
    pub(crate) compress_above: usize,
}

#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) entry: Arc<Entry>,
    pub(crate) tier: Tier,
}

impl Found {
    pub(crate) fn hit(&self) -> Outcome {
        Outcome::Hit(self.tier, self.entry.content.cost)
    }
}

impl Engine {
    pub(crate) fn in_memory(capacity: u64, counters: Counters) -> Self {
        Self::new(Arc::new(Memory::new(capacity)), None, Arc::new(counters))
    }

    /// Fails if the store turns this instance down, but not if it can't be reached.
    pub(crate) async fn connect(
        store: SharedStore,
        settings: RemoteSettings,
        counters: Counters,
    ) -> Result<Self, Error> {
        let local = Arc::new(Memory::new(settings.near_capacity));
        let counters = Arc::new(counters);
        let remote = Remote::connect(store, settings, &local, Arc::clone(&counters)).await?;
        Ok(Self::new(local, Some(remote), counters))
    }

    fn new(local: Arc<Memory>, remote: Option<Arc<Remote>>, counters: Arc<Counters>) -> Self {
        Self {
            local,
            remote,
            flights: Arc::default(),
            passes: Passes::new(),
            background: Arc::new(Semaphore::new(background::MAX_FILLS)),
            clock: AtomicU64::new(0),
            counters,
        }
    }

    /// The key that an entry in this process would be under, and a valid one, fresh or not.
    pub(crate) fn peek(
        &self,
        key: &Key,
        variant_of: VariantOf<'_>,
        now: Instant,
    ) -> (Key, Option<Found>) {
        let Some(tier) = self.local_tier(now) else { return (*key, None) };
        let (slot, item) = match self.local.get(key, now) {
            Some(Item::Directory(vary)) => {
                let slot = variant_of(&vary);
                (slot, self.local.get(&slot, now))
            }
            item => (*key, item),
        };
        let Some(Item::Entry(entry)) = item else { return (slot, None) };
        (slot, sliding::use_local(&entry, tier, now).then_some(Found { entry, tier }))
    }

    /// Whether a look-up in this process would find the same fresh entry again.
    #[inline]
    pub(crate) fn still_finds(&self, Found { entry, tier }: &Found, now: Instant) -> bool {
        self.local_tier(now).is_some()
            && Memory::still_has(entry)
            && sliding::use_local(entry, *tier, now)
    }

    /// `None` if no entry in this process may be used. Ask this before looking at one: a lease
    /// that is seen here was granted after its records were applied.
    #[inline]
    fn local_tier(&self, now: Instant) -> Option<Tier> {
        let Some(remote) = &self.remote else { return Some(Tier::Memory) };
        remote.near.as_ref()?.is_leased(now).then_some(Tier::Near)
    }

    pub(crate) fn local_capacity(&self) -> u64 {
        self.local.capacity()
    }

    /// Whether the near tier has yet to apply an invalidation that a fill here has begun after.
    #[cfg(feature = "values")]
    pub(crate) fn near_lags(&self) -> bool {
        self.near().is_some_and(|near| near.lag.is_behind())
    }

    fn near(&self) -> Option<&near::Near> {
        self.remote.as_ref()?.near.as_ref()
    }

    /// Starts the near tier. An instance that only invalidates never does, so nobody waits for it.
    pub(crate) fn expect_reads(&self) {
        if let Some(near) = self.near() {
            near.start();
        }
    }

    /// Asks every part of the store for an answer.
    #[cfg(feature = "admin")]
    pub(crate) async fn ping(&self) -> Result<(), Error> {
        let Some(remote) = &self.remote else { return Ok(()) };
        let mut pings = tokio::task::JoinSet::new();
        for index in 0..remote.store.partitions.len() {
            let (remote, scopes) = (Arc::clone(remote), &[crate::store::scope::Scope::ALL]);
            pings.spawn(async move {
                remote
                    .call(index, &mut remote.full_budget(), |store| store.read(&[], scopes))
                    .await
                    .map(drop)
            });
        }
        pings.join_all().await.into_iter().collect()
    }

    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        let Some(remote) = &self.remote else { return Ok(()) };
        if let Some(near) = &remote.near {
            near.stop().await;
        }
        remote.replayed().await
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            store_available: self.remote.as_ref().is_none_or(|remote| remote.is_available()),
            local_bytes: self.local.bytes(),
            waiters: self.flights.waiters() as u64,
            ..self.counters.snapshot()
        }
    }

    /// `true` once in each outage, for the one failed invalidation that is worth a log line.
    pub(crate) fn is_news_of_failure(&self) -> bool {
        self.remote
            .as_ref()
            .is_none_or(|remote| !remote.failure_logged.swap(true, Ordering::Relaxed))
    }

    fn admit(&self, key: Key, entry: &Arc<Entry>, watch: &Watch) -> Result<(), Reason> {
        self.local.admit(key, entry, watch)?;
        self.counters.local_bytes(|| self.local.bytes());
        Ok(())
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Ordering::SeqCst)
    }
}
