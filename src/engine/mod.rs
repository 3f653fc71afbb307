//! The cache itself, for every store and every front door. It has no rules of HTTP.
//!
//! Start reading at [`answer()`], which is the whole way of a request.

mod additions;
mod answer;
mod audit;
mod background;
mod backlog;
mod barrier;
mod cdn;
mod context;
mod controls;
mod deadlock;
mod fallback;
mod fill;
mod flight;
mod front_door;
mod handler_id;
mod hot;
mod last_fills;
mod lead;
mod local;
mod lookup;
mod near;
pub(crate) mod nested;
mod orphan;
mod pending_write;
mod query;
mod queue;
mod remote;
mod replica_lag;
pub(crate) mod request;
mod start;
#[cfg(feature = "values")]
pub(crate) mod tracked;
mod turn;
mod verdict;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

#[cfg_attr(not(feature = "full"), allow(unused_imports, reason = "only additions use it"))]
pub(crate) use self::additions::Addition;
use self::additions::Additions;
pub(crate) use self::answer::{answer, outcome_of_serving};
use self::audit::Auditor;
pub(crate) use self::audit::{Audit, DEFAULT_GRACE};
use self::background::BackgroundFills;
use self::cdn::Cdn;
pub use self::cdn::Purge;
pub(crate) use self::cdn::PurgeHook;
pub use self::context::BackgroundWork;
pub(crate) use self::context::{Context, ContextHook};
use self::controls::Controls;
#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(crate) use self::controls::fuzz as fuzz_controls;
pub(crate) use self::controls::{Change, Standing, TtlOverride};
pub(crate) use self::fill::Fill;
use self::flight::Flights;
pub(crate) use self::front_door::{EntryRule, Filled, FrontDoor, OnMiss, Refresher};
pub(crate) use self::handler_id::HandlerId;
pub(crate) use self::hot::HotCopies;
use self::last_fills::LastFills;
use self::local::{Local, LocalRole};
#[cfg_attr(not(feature = "full"), allow(unused_imports, reason = "only additions use it"))]
pub(crate) use self::lookup::Found;
pub(crate) use self::lookup::Lookup;
use self::near::Near;
use self::nested::Waits;
pub(crate) use self::pending_write::PendingWrite;
pub(crate) use self::query::Query;
use self::queue::FillQueue;
pub(crate) use self::remote::RemoteSettings;
use self::remote::{Debt, Remote};
use self::replica_lag::ReplicaLag;
pub(crate) use self::verdict::{Draft, NewEntry, Verdict};
#[cfg(feature = "postgres")]
pub(crate) use self::{barrier::Barrier, remote::Worker};
use crate::route::Route;
use crate::store::SharedStore;
use crate::store::memory::Memory;
use crate::store::outdated::Outdated;
use crate::telemetry::Counters;
use crate::telemetry::mistakes::Complaints;
use crate::util::random;
use crate::{Error, Stats};

/// How long `shutdown` waits for the CDN, and how long `purged` does.
const PURGE_WAIT_AT_SHUTDOWN: Duration = Duration::from_secs(2);
const PURGE_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Engine {
    /// Tells it from any other in the process.
    id: u64,
    local: Local,
    remote: Option<Arc<Remote>>,
    flights: Arc<Flights>,
    waits: Waits,
    fill_queue: FillQueue,
    last_fills: LastFills,
    background: BackgroundFills,
    context_hook: ContextHook,
    cdn: Option<Arc<Cdn>>,
    replica_lag: Option<Arc<ReplicaLag>>,
    auditor: Auditor,
    additions: Additions,
    controls: Arc<Controls>,
    complaints: Complaints,
    /// Orders the arrival of requests against the start of handlers and checks.
    clock: AtomicU64,
    counters: Arc<Counters>,
}

impl Engine {
    pub(crate) fn in_memory(capacity: u64, counters: Counters) -> Self {
        Self::new(Arc::new(Memory::new(capacity)), LocalRole::Store, None, Arc::new(counters))
    }

    /// Fails if the store turns this instance down for good, but not if it is down or overloaded.
    pub(crate) async fn connect(
        store: SharedStore,
        settings: RemoteSettings,
        counters: Counters,
    ) -> Result<Self, Error> {
        let (memory, counters) =
            (Arc::new(Memory::new(settings.near_capacity)), Arc::new(counters));
        let remote =
            Remote::connect(store, settings, Arc::clone(&memory), Arc::clone(&counters)).await?;
        let near = (settings.near_capacity > 0)
            .then(|| Near::new(&remote, Arc::clone(&memory), settings.idle_after));
        let role = near.flatten().map_or(LocalRole::Off, LocalRole::NearTier);
        let engine = Self::new(memory, role, Some(remote), counters);
        engine.controls.catch_up().await;
        Ok(engine)
    }

    fn new(
        memory: Arc<Memory>,
        role: LocalRole,
        remote: Option<Arc<Remote>>,
        counters: Arc<Counters>,
    ) -> Self {
        Self {
            id: random(),
            local: Local::new(Arc::clone(&memory), role, Arc::clone(&counters)),
            additions: Additions::new(remote.clone()),
            complaints: Complaints::default(),
            controls: Controls::new(remote.as_ref(), &memory, &counters),
            remote,
            flights: Arc::default(),
            waits: Waits::default(),
            fill_queue: FillQueue::default(),
            last_fills: LastFills::new(),
            background: BackgroundFills::default(),
            context_hook: ContextHook::default(),
            cdn: None,
            replica_lag: None,
            auditor: Auditor::new(DEFAULT_GRACE),
            clock: AtomicU64::new(0),
            counters,
        }
    }

    pub(crate) fn with_context_hook(self, context_hook: ContextHook) -> Self {
        Self { context_hook, ..self }
    }

    pub(crate) fn with_audit_grace(self, grace: Duration) -> Self {
        Self { auditor: Auditor::new(grace), ..self }
    }

    pub(crate) fn with_replica_lag(self, window: Duration) -> Self {
        Self { replica_lag: ReplicaLag::new(window), ..self }
    }

    /// `interval` is the pause between the hook's calls.
    pub(crate) fn with_purge_hook(self, hook: Option<PurgeHook>, interval: Duration) -> Self {
        let remote = self.remote.as_ref().map(Arc::downgrade).unwrap_or_default();
        let cdn = hook.map(|hook| Cdn::new(hook, interval, remote, Arc::clone(&self.counters)));
        Self { cdn, ..self }
    }

    /// The current request's context, for work that may outlive it. `None` if the user's hook panics.
    pub(crate) fn capture_context(&self) -> Option<Context> {
        self.context_hook.capture()
    }

    #[inline]
    pub(crate) fn local(&self) -> &Local {
        &self.local
    }

    #[inline]
    pub(crate) fn counters(&self) -> &Counters {
        &self.counters
    }

    pub(crate) fn controls(&self) -> &Arc<Controls> {
        &self.controls
    }

    /// What the team has set for a route.
    #[inline]
    pub(crate) fn standing(&self, route: Option<&str>, now: Instant) -> Standing {
        self.controls.standing(route, now, || self.local.is_leased())
    }

    /// [`Self::standing`], once that is known.
    pub(crate) async fn known_standing(&self, route: Option<&str>) -> Standing {
        match self.standing(route, Instant::now()) {
            Standing::Unknown => {
                Box::pin(self.controls.catch_up()).await;
                self.controls.as_last_heard(route)
            }
            known => known,
        }
    }

    pub(crate) fn complaints(&self) -> &Complaints {
        &self.complaints
    }

    /// Whether there is a shared store, and no near tier in front of it.
    pub(crate) fn lacks_near_tier(&self) -> bool {
        self.remote.is_some() && self.local.near().is_none()
    }

    /// Whether a fill here has seen a position of the log that the near tier hasn't reached.
    pub(crate) fn near_tier_is_behind(&self) -> bool {
        self.local.near().is_some_and(Near::is_behind)
    }

    /// Starts the near tier. An instance that only invalidates never does, so nobody waits for it.
    pub(crate) fn expect_reads(&self) {
        if let Some(near) = self.local.near() {
            near.start();
        }
    }

    /// Once polled, it runs to its end even if the caller goes away. On `Err` it has taken effect
    /// in this process, and the store gets it before this process trusts the store again.
    pub(crate) async fn invalidate(self: &Arc<Self>, outdated: Vec<Outdated>) -> Result<(), Error> {
        self.start_invalidation(outdated, request::route(), None, true).await
    }

    /// Waits until the CDN has heard of every invalidation that has returned.
    pub(crate) async fn purged(&self) -> Result<(), Error> {
        let Some(cdn) = &self.cdn else { return Ok(()) };
        cdn.purged(PURGE_WAIT).await
    }

    /// Starts it at once. `debt`, if given, is already making `shutdown` wait for it.
    fn start_invalidation(
        self: &Arc<Self>,
        outdated: Vec<Outdated>,
        route: Option<Route>,
        debt: Option<Debt>,
        caller_handles_failure: bool,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        self.counters.trace_invalidation(
            outdated.iter().map(Outdated::describe),
            route.as_ref().map_or("(no route)", Route::pattern),
        );
        if let Some(repeat) = self.replica_lag.as_ref().and_then(|lag| lag.plan(&outdated)) {
            let engine = Arc::clone(self);
            let again = move |outdated| drop(engine.invalidate_once(outdated, None, false));
            self.additions.spawn(repeat.when_due(again));
        }
        self.invalidate_once(outdated, debt, caller_handles_failure)
    }

    /// For an addition that sees to `replica_lag` itself. It starts at once.
    #[cfg(feature = "postgres")]
    pub(crate) fn invalidate_unrepeated(
        &self,
        outdated: Vec<Outdated>,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        self.counters.trace_invalidation(outdated.iter().map(Outdated::describe), "(database)");
        self.invalidate_once(outdated, None, true)
    }

    fn invalidate_once(
        &self,
        outdated: Vec<Outdated>,
        debt: Option<Debt>,
        caller_handles_failure: bool,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let (scopes, ending) = Outdated::merge(&outdated);
        let purge = self.cdn.as_ref().map(|cdn| cdn.follow(outdated));
        let then = |is_confirmed: bool| {
            if let Some(purge) = purge {
                purge.queue(is_confirmed);
            }
        };
        let running = match &self.remote {
            _ if scopes.is_empty() => None,
            Some(remote) => {
                let debt = debt.unwrap_or_else(|| remote.incur_debt());
                Some(remote.invalidate((scopes, ending), debt, caller_handles_failure, then))
            }
            None => {
                self.local.end(&scopes, ending);
                self.counters.invalidation(true);
                then(true);
                None
            }
        };
        async move { if let Some(running) = running { running.await } else { Ok(()) } }
    }

    pub(crate) fn additions(&self) -> &Additions {
        &self.additions
    }

    pub(crate) async fn shutdown(&self) -> Result<(), Error> {
        let additions = self.additions.shutdown().await;
        let repeats = if let Some(lag) = &self.replica_lag { lag.shutdown().await } else { Ok(()) };
        self.shut_down_core().await.and(repeats).and(additions)
    }

    async fn shut_down_core(&self) -> Result<(), Error> {
        if let Some(near) = self.local.near() {
            near.stop().await;
        }
        let mut result = Ok(());
        if let Some(remote) = &self.remote {
            result = remote.settle_debts().await;
        }
        match (&self.cdn, result) {
            (Some(cdn), Ok(())) => cdn.shutdown(PURGE_WAIT_AT_SHUTDOWN).await,
            (Some(cdn), failed) => failed.and(cdn.purged(PURGE_WAIT_AT_SHUTDOWN).await),
            (None, result) => result,
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        // Read first. An audit is counted before it stops being pending, so none is missed in both.
        let pending_audits = self.auditor.pending();
        let mut stats = Stats {
            pending_audits,
            store_available: self.remote.as_ref().is_none_or(|remote| remote.is_available()),
            local_bytes: self.local.bytes(),
            waiters: self.flights.waiters() as u64,
            ..self.counters.snapshot()
        };
        self.controls.add_stats(&mut stats);
        self.additions.add_stats(&mut stats);
        stats
    }

    fn advise_reading_untracked(&self) {
        if self.complaints.is_news("untracked") {
            tracing::warn!(
                "a page or a value read too many cached values to be stored; read them inside \
                 `untracked`, and give it a tag that their writes invalidate"
            );
        }
    }

    fn running_route() -> Option<Route> {
        request::route()
    }

    fn remote(&self) -> Option<&Arc<Remote>> {
        self.remote.as_ref()
    }

    fn flights(&self) -> &Arc<Flights> {
        &self.flights
    }

    fn auditor(&self) -> &Auditor {
        &self.auditor
    }

    fn id(&self) -> u64 {
        self.id
    }

    fn waits(&self) -> &Waits {
        &self.waits
    }

    fn fill_queue(&self) -> &FillQueue {
        &self.fill_queue
    }

    fn last_fills(&self) -> &LastFills {
        &self.last_fills
    }

    fn background(&self) -> &BackgroundFills {
        &self.background
    }

    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Ordering::SeqCst)
    }
}
