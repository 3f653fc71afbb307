//! The engine's part in checking a hit against its handler: bounding the checks, running the handler
//! where it delays no fill, and telling a wrong entry from one whose invalidation is on its way.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::fill::Fill;
use super::handler_id::HandlerId;
use super::lookup::Lookup;
use super::query::Query;
use crate::store::entry::Entry;
use crate::telemetry::{AuditResult, RequestDifference};
use crate::util::detach;

/// The most that are pending. One that runs the handler holds a request and bodies, so it counts
/// for many: 64 of those fill the room.
const ROOM: u32 = 4096;
const SHARE_WITH_HANDLER: u32 = 64;
/// The most handlers that audits run at once.
const MAX_RUNS: usize = 8;
pub(crate) const DEFAULT_GRACE: Duration = Duration::from_secs(1);

pub(super) struct Auditor {
    room: Arc<Semaphore>,
    runs: Semaphore,
    /// Each audit holds a clone.
    pending: Arc<()>,
    grace: Duration,
}

/// The check of one hit. If it is dropped without a verdict, it counts as inconclusive.
pub(crate) struct Audit {
    /// The look-up that found the entry.
    lookup: Lookup,
    entry: Arc<Entry>,
    requests: Option<RequestDifference>,
    /// The entry's stamps, from when it was first seen to differ.
    ticket: Option<Box<Fill>>,
    verdict: AuditResult,
    _room: (OwnedSemaphorePermit, Arc<()>),
}

impl Auditor {
    pub(super) fn new(grace: Duration) -> Self {
        let room = Arc::new(Semaphore::new(ROOM as usize));
        Self { room, runs: Semaphore::new(MAX_RUNS), pending: Arc::new(()), grace }
    }

    pub(super) fn pending(&self) -> u64 {
        Arc::strong_count(&self.pending) as u64 - 1
    }
}

impl Audit {
    /// `None` if there is no room for it, or its handler's audits are paused. `requests` is `None`
    /// if the filling request is unknown.
    pub(crate) fn begin(
        lookup: Lookup,
        entry: Arc<Entry>,
        requests: Option<RequestDifference>,
        runs_handler: bool,
    ) -> Option<Self> {
        let (counters, auditor) =
            (lookup.query().engine.counters(), lookup.query().engine.auditor());
        let HandlerId { route, number: handler, .. } = lookup.query().handler;
        let share = if runs_handler { SHARE_WITH_HANDLER } else { 1 };
        let room = Arc::clone(&auditor.room).try_acquire_many_owned(share).ok();
        let Some(room) = room.filter(|_| !counters.audits_are_paused(route, handler)) else {
            counters.audit_skipped(route);
            return None;
        };
        let _room = (room, Arc::clone(&auditor.pending));
        let lookup = lookup.detached();
        Some(Self {
            lookup,
            entry,
            requests,
            ticket: None,
            verdict: AuditResult::Inconclusive,
            _room,
        })
    }

    pub(crate) fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    /// Runs the handler, unless its fills are queuing. `None` if they are, or start to, or if it
    /// takes longer than `max_wait`.
    pub(crate) async fn run<F: Future>(&self, handler: F) -> Option<F::Output> {
        let query @ Query { engine, options, .. } = self.lookup.query();
        let run = async {
            let _turn = engine.auditor().runs.acquire().await.ok()?;
            engine.fill_queue().run_in_spare_room(query, handler).await
        };
        timeout(options.max_wait, run).await.ok()?
    }

    /// Waits out the grace period, and says whether the entry is sure not to have been invalidated.
    ///
    /// A write commits before it invalidates. A handler that runs in between differs from an entry
    /// that is about to go, and that is no mistake.
    pub(crate) async fn outlasts_grace(&mut self) -> bool {
        if self.ticket.is_none() {
            // The stamps first, and then the entry, from the store and not from a near tier that may
            // lag. Otherwise an invalidation just before would go unseen, since its stamps are new.
            self.ticket = Some(self.take_ticket().await);
            let (mut lookup, slot) = (self.lookup.anew(), self.lookup.seen().slot);
            lookup.skip_near_tier();
            let found = lookup.find(&|_| slot).await.filter(|found| found.tier.is_some());
            if !found.is_some_and(|found| {
                found.entry.edition == self.entry.edition && !found.entry.is_purged
            }) {
                return false;
            }
        }
        sleep(self.lookup.query().engine.auditor().grace).await;
        let now = self.take_ticket().await;
        self.ticket.as_ref().is_some_and(|before| now.continues(before))
    }

    pub(crate) fn conclude(mut self, verdict: AuditResult) {
        self.verdict = verdict;
    }

    /// For shadow mode, where the client's own call was the handler's only run. `answer` is a hash of
    /// what that gave, if other bytes are sure to mean another answer.
    pub(crate) fn conclude_after_grace(mut self, mut verdict: AuditResult, answer: Option<u64>) {
        let HandlerId { route, number: handler, .. } = self.lookup.query().handler;
        let edition = u64::from_be_bytes(self.entry.edition.0);
        let request = self.requests.as_ref().map(|requests| requests.request ^ edition);
        if let (AuditResult::Mismatch(mismatch), Some(request), Some(answer)) =
            (&verdict, request, answer)
            && self.lookup.query().engine.counters().shadow_answer(route, request, answer)
        {
            verdict = AuditResult::Unstable(mismatch.clone());
        }
        detach(async move {
            if self.outlasts_grace().await {
                let is_paused =
                    self.lookup.query().engine.counters().audits_are_paused(route, handler);
                self.conclude(if is_paused { AuditResult::Inconclusive } else { verdict });
            }
        });
    }

    async fn take_ticket(&self) -> Box<Fill> {
        let scopes = Arc::clone(&self.entry.scopes);
        Fill::bare(Lookup::new(Query { scopes, ..self.lookup.query().anew() })).await
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        let verdict = std::mem::replace(&mut self.verdict, AuditResult::Inconclusive);
        self.lookup.query().engine.counters().audit(
            self.lookup.query().handler.route,
            self.lookup.query().handler.number,
            verdict,
            self.requests.take(),
        );
    }
}
