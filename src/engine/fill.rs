//! A fill: from before the handler begins until its result is stored, or isn't.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::draft::{Draft, Variant};
use super::flight::{FillResult, Leader};
use super::handover::Detachable;
use super::lookup::Lookup;
use super::nested::{Inherited, Reader};
use super::orphan::{Carriers, Rescue};
use super::queue::Permit;
use super::recent::Setback;
use super::remote::{Remote, Reservation, Reserved, Upload};
use crate::Reason;
use crate::store::format::encode_entry;
use crate::store::memory::Watch;
use crate::store::scope::Scope;
use crate::telemetry::Storing;

/// The right to run a handler and to store its result. Dropping it lets a waiter take over.
///
/// A request whose answer can't be stored has one too, for its place in the queue. A *bare* fill
/// runs no handler, and only takes a ticket.
pub(crate) struct Fill {
    lookup: Lookup,
    leader: Option<Leader>,
    /// `None` with the memory store, if the shared store has failed, or under `OnMiss::Forward`.
    reservation: Option<Reservation>,
    permit: Permit,
    /// Its ticket for this process: tells whether an invalidation has been heard of here since.
    watch: Watch,
    /// The tick before the handler began.
    began: u64,
    /// Whether its request leaves with a stale answer at the soft timeout.
    has_soft_timeout: bool,
    carriers: Carriers,
    /// Collects what the handler reads from the cache.
    reader: Reader,
}

impl Fill {
    /// `watch` and `reservation` must be from before the handler starts, or an invalidation that
    /// comes while it reads its data would go unnoticed.
    pub(super) fn new(
        lookup: &Lookup,
        leader: Option<Leader>,
        permit: Permit,
        watch: Watch,
        reservation: Option<Reservation>,
    ) -> Box<Self> {
        let (lookup, began) = (lookup.clone(), lookup.engine.tick());
        let reader = Reader::of_fill(lookup.engine.id(), lookup.slot(), lookup.reader().cloned());
        Box::new(Self {
            lookup,
            leader,
            reservation,
            permit,
            watch,
            began,
            has_soft_timeout: false,
            carriers: Carriers::default(),
            reader,
        })
    }

    pub(crate) fn lookup(&self) -> &Lookup {
        &self.lookup
    }

    pub(crate) fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Whether there is a reason to go on once its own client has left.
    pub(crate) fn is_wanted_without_client(&self) -> bool {
        self.lookup.options.finish_abandoned_fills
            || self.leader.as_ref().is_some_and(Leader::has_waiters)
    }

    pub(super) fn expect_soft_timeout(&mut self) {
        self.has_soft_timeout = true;
    }

    /// It has no client that could hang up, so the queue should never count it as lost.
    pub(super) fn note_in_background(&mut self) {
        self.permit.ignore_loss();
    }

    /// Runs the handler, for a future that borrows from its request and so ends with it.
    pub(crate) fn run<F: Future>(
        mut self: Box<Self>,
        handler: impl FnOnce(Box<Self>) -> F,
    ) -> impl Future<Output = F::Output> {
        let (meter, reader) = (self.permit.start(), self.reader.clone());
        meter.run(Box::pin(reader.scope(handler(self))))
    }

    /// [`Self::run`] for a future that can outlive its request. If it is dropped midway, a waiter
    /// carries it on, or it is finished in the background. `discard` then gets its output.
    pub(crate) fn run_detachable<F, D, H>(
        self: Box<Self>,
        handler: H,
        discard: fn(F::Output) -> D,
    ) -> Detachable<F::Output>
    where
        H: FnOnce(Box<Self>) -> F + Send + 'static,
        F: Future + Send + 'static,
        D: Future<Output = ()> + Send + 'static,
    {
        let Lookup { engine, options, .. } = &self.lookup;
        let soft_deadline = self.lookup.soft_deadline().filter(|_| self.has_soft_timeout);
        let from = options.finish_abandoned_fills.then(Instant::now).or(soft_deadline);
        let rescue = Rescue {
            background: engine.background().clone(),
            from: from.and_then(|from| Some((from, engine.capture_context()?))),
            max_wait: options.max_wait,
        };
        let flight = self.leader.as_ref().map(|leader| leader.flight().clone());
        let carriers = self.carriers.clone();
        Detachable::new(Box::pin(self.run(handler)), flight, rescue, carriers, discard)
    }

    /// Keeps its place under `max_concurrent_fills`, for a handler call that follows the fill.
    pub(crate) fn hold_cap(&self) -> impl Send + use<> {
        self.permit.hold_cap()
    }

    /// Whether there is anywhere to store its result.
    pub(crate) fn can_store(&self) -> bool {
        self.reservation.is_some()
            || self.lookup.engine.remote().is_none()
            || self.lookup.rides_out_outage()
    }

    /// Whether an invalidation has come since it began, for a result that is sent before it is
    /// stored, or is never stored. A store that fails knows of none.
    pub(crate) async fn is_overtaken(&self, declared: &[Scope]) -> bool {
        let Lookup { engine, key, .. } = &self.lookup;
        let mut declared = declared.to_vec();
        self.reader.with_inherited(|inherited| declared.extend(inherited.scopes()));
        let Some((remote, before)) = engine.remote().zip(self.reservation.as_ref()) else {
            return engine.local().is_overtaken(&self.watch, &declared);
        };
        let Some(Reserved::Granted(now)) = self.lookup.anew().reserve(None).await else {
            return engine.local().is_overtaken(&self.watch, &declared);
        };
        let (before, now) = (before.ticket(), now.ticket());
        before.stamps != now.stamps
            || !remote
                .log_is_clear(key, (before.position, now.position), declared)
                .await
                .unwrap_or(true)
    }

    /// Whether none of `earlier`'s scopes was invalidated between its start and this one's.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        match (&self.reservation, &earlier.reservation) {
            (Some(now), Some(before)) => {
                let stamps: std::collections::HashSet<_> =
                    self.lookup.scopes.iter().zip(&now.ticket().stamps).collect();
                let mut earlier = earlier.lookup.scopes.iter().zip(&before.ticket().stamps);
                earlier.all(|stamp| stamps.contains(&stamp))
            }
            _ => self.lookup.engine.remote().is_none() && earlier.watch.holds(),
        }
    }

    /// Sends every waiter, here and elsewhere, to its own handler call, and keeps later requests
    /// from waiting for a while. The fill can still be stored.
    pub(crate) fn release_waiters(&mut self, reason: Reason) {
        self.remember(Setback::Unshareable(reason));
        self.reservation.iter_mut().for_each(Reservation::mark_unshareable);
        self.tell_waiters(FillResult::Unshareable);
    }

    /// The result is not to be shared. It also ends the entry that it would have replaced.
    pub(crate) fn decline_and_evict(mut self: Box<Self>, reason: Reason) {
        self.permit.finish();
        self.release_waiters(reason);
        let (Lookup { engine, key, .. }, slot) = (&self.lookup, self.lookup.slot());
        if let Some(edition) = self.lookup.replaces() {
            engine.local().discard(&slot, edition);
            engine.remote().inspect(|remote| remote.discard(key, slot, edition));
        }
    }

    /// The handler failed, and no stale entry can stand in, so each waiter tries for itself.
    pub(crate) fn fail_and_release_waiters(mut self: Box<Self>, reason: Reason) {
        self.permit.fail();
        self.release_waiters(reason);
    }

    /// The result is not to be shared, and says nothing about the key's next one.
    pub(crate) fn skip_storing(mut self: Box<Self>) {
        self.permit.finish();
        self.tell_waiters(FillResult::Unshareable);
    }

    /// The handler failed, and the entry that the fill would have replaced stays.
    pub(crate) fn fail_and_keep_stale(mut self: Box<Self>) {
        self.permit.fail();
        self.remember(Setback::Failed);
        self.tell_waiters(FillResult::Failed);
    }

    /// Stores the result if no invalidation covers it, and hands it to the waiters who may have it.
    /// With the outcome comes the body, so that the caller needn't keep a copy of its own.
    pub(crate) async fn store(
        mut self: Box<Self>,
        mut draft: Draft,
    ) -> (Result<Storing, Reason>, Bytes) {
        self.permit.finish();
        if let Some(Variant { names, key, .. }) = &draft.variant
            && !self.carriers.all_select(names, key)
        {
            self.tell_waiters(FillResult::Varies(Arc::clone(names)));
            return (Err(Reason::Vary), draft.content.body);
        }
        if self.reader.with_inherited(Inherited::is_unconfirmed) {
            // It may hold invalidated data, which must not outlast the outage or reach the fleet.
            self.reservation = None;
        }
        let upload = match self.encode(&mut draft) {
            Ok(upload) => upload,
            Err(reason) => {
                // The store won't check it, but a cache downstream may still be offered it.
                let is_overtaken = Box::pin(self.is_overtaken(&draft.declared)).await;
                self.decline_and_evict(reason);
                let reason = if is_overtaken { Reason::Invalidated } else { reason };
                return (Err(reason), draft.content.body);
            }
        };
        drop(draft);
        let (body, checked) = (upload.entry.content.body.clone(), self.lookup.engine.tick());
        let Some(remote) =
            self.lookup.engine.remote().cloned().filter(|_| self.reservation.is_some())
        else {
            let stored = self.keep_without_shared_store(&upload);
            if stored == Err(Reason::StoreError) {
                // The entry is not stored, so only the flight's waiters get it. If the handler never
                // yielded, requests that came with this one haven't joined the flight yet. Let them,
                // or each would run the handler again.
                tokio::task::yield_now().await;
            }
            self.conclude(upload, stored, checked);
            return (stored, body);
        };
        // On the worker, so that it finishes even if the client goes away or the budget runs out.
        let (mut budget, worker) = (self.lookup.budget(), remote.worker().clone());
        let commit = worker.run(async move {
            let stored = self.commit(&remote, &upload).await;
            self.conclude(upload, stored, checked);
            Ok(stored)
        });
        (
            budget
                .spend(pin!(commit))
                .await
                .and_then(Result::ok)
                .unwrap_or(Err(Reason::StoreError)),
            body,
        )
    }

    fn encode(&self, draft: &mut Draft) -> Result<Upload, Reason> {
        let Lookup { engine, key, scopes, .. } = &self.lookup;
        let scopes = self.reader.with_inherited(|inherited| draft.complete(scopes, inherited))?;
        let (vary, entry_key, writes_directory) = match draft.variant.clone() {
            Some(variant) => (Some(variant.names), variant.key, !variant.skips_directory_write),
            None => (None, *key, false),
        };
        let (mut record, entry) =
            encode_entry(&entry_key, &draft.content, &draft.lifetime, &scopes)
                .ok_or(Reason::TooLarge)?;
        if let (Some(remote), Some(_)) = (engine.remote(), &self.reservation) {
            record = remote.pack(&entry_key, &entry, record);
        }
        let (slot, size_class) = (self.lookup.slot(), self.lookup.size_class());
        Ok(Upload { key: *key, slot, entry_key, entry, record, vary, writes_directory, size_class })
    }

    async fn commit(&mut self, remote: &Remote, upload: &Upload) -> Result<Storing, Reason> {
        let reservation = self.reservation.as_mut().ok_or(Reason::StoreError)?;
        match upload.commit(remote, reservation).await {
            Ok(()) => {
                // It is stored, whether or not the near tier takes a copy.
                let _ = self.keep_locally(upload, false);
                Ok(Storing::Stored)
            }
            Err(Reason::StoreError) => self.keep_without_shared_store(upload),
            Err(reason) => Err(reason),
        }
    }

    fn keep_without_shared_store(&self, upload: &Upload) -> Result<Storing, Reason> {
        if self.lookup.engine.remote().is_none() {
            self.keep_locally(upload, false).map(|()| Storing::Stored)
        } else if self.lookup.rides_out_outage() {
            self.keep_locally(upload, true).map(|()| Storing::WhileStoreIsDown)
        } else {
            Err(Reason::StoreError)
        }
    }

    fn keep_locally(&self, upload: &Upload, provisional: bool) -> Result<(), Reason> {
        let local = self.lookup.engine.local();
        local.admit(upload.entry_key, &upload.entry, &self.watch, provisional)?;
        upload.vary.iter().for_each(|vary| local.admit_directory(upload.key, Arc::clone(vary)));
        Ok(())
    }

    /// Tells the waiters. `checked` is the tick before the entry's stamps were checked.
    fn conclude(
        mut self: Box<Self>,
        upload: Upload,
        stored: Result<Storing, Reason>,
        checked: u64,
    ) {
        if !upload.entry.lifetime.is_shareable() {
            return self.release_waiters(Reason::NoLifetime);
        }
        match stored {
            Err(Reason::Invalidated) => self.remember(Setback::Invalidated),
            _ => self.lookup.engine.recent_fills().forget(&upload.slot),
        }
        // A waiter that came while the handler ran may have come after an invalidation. Only the
        // store's check can rule that out. Without it, such a waiter must not get this entry.
        let good_before = if stored == Ok(Storing::Stored) { checked } else { self.began };
        let variant = upload.vary.map(|vary| (vary, upload.entry_key));
        self.tell_waiters(FillResult::Filled { entry: upload.entry, variant, good_before, stored });
    }

    fn remember(&self, setback: Setback) {
        self.lookup.engine.recent_fills().remember(self.lookup.slot(), setback);
    }

    fn tell_waiters(&mut self, result: FillResult) {
        if let Some(leader) = self.leader.take() {
            leader.finish(result);
        }
    }
}
