//! A fill: from before the handler begins until its result is stored, or isn't.

use std::pin::pin;
use std::sync::Arc;

use tokio::time::Instant;

use super::background::Background;
use super::flight::{FillResult, Leader};
use super::last_fills::LastFill;
use super::lookup::Lookup;
use super::nested::{Inherited, Reader};
use super::orphan::{Carriers, Detachable, Orphan};
use super::query::Query;
use super::queue::Permit;
use super::remote::{Reservation, Reserved, Upload};
use super::start::Start;
use super::verdict::{Draft, NewEntry, Verdict};
use crate::Reason;
use crate::store::memory::Watch;
use crate::store::scope::Scope;
use crate::telemetry::Storing;
use crate::util::BoxFuture;

/// The right to run a handler and to store its result. Dropping it lets a waiter take over.
///
/// A request whose answer can't be stored has one too, for its place in the queue.
pub(crate) struct Fill {
    lookup: Lookup,
    start: Arc<Start>,
    /// Set while its result can go to a shared store. It is dropped before the leader, so that the
    /// next leader finds the lock free.
    reservation: Option<Reservation>,
    leader: Option<Leader>,
    permit: Permit,
    /// Whether its request leaves with a stale answer at the soft timeout.
    has_soft_timeout: bool,
    carriers: Carriers,
    /// Collects what the handler reads from the cache.
    reader: Reader,
}

impl Fill {
    pub(super) fn new(
        lookup: &Lookup,
        leader: Option<Leader>,
        permit: Permit,
        watch: Watch,
        reserved: Option<Reserved>,
    ) -> Box<Self> {
        let (ticket, reservation) = match reserved {
            Some(Reserved::Granted(ticket, held) | Reserved::Unshareable(ticket, held)) => {
                (Some(ticket), Some(held))
            }
            _ => (None, None),
        };
        let (query, start) = (lookup.query(), Start::new(lookup.query(), watch, ticket));
        if let Some(leader) = &leader {
            leader.note_start(&start);
        }
        Box::new(Self {
            reader: Reader::of_fill(query.engine.id(), lookup.seen().slot, query.reader.clone()),
            lookup: lookup.clone(),
            start,
            reservation,
            leader,
            permit,
            has_soft_timeout: false,
            carriers: Carriers::default(),
        })
    }

    /// Begins a fill that waits for nobody and isn't queued. It can store a result that the caller
    /// has already, or tell later whether an invalidation has come since.
    pub(crate) async fn bare(mut lookup: Lookup) -> Box<Self> {
        let watch = lookup.query().engine.local().watch(&lookup.query().scopes);
        let reserved = lookup.reserve(None).await;
        Self::new(&lookup, None, Permit::default(), watch, reserved)
    }

    pub(crate) fn lookup(&self) -> &Lookup {
        &self.lookup
    }

    pub(crate) fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Whether there is a reason to go on once its own client has left.
    pub(crate) fn is_wanted_without_client(&self) -> bool {
        self.lookup.query().options.finish_abandoned_fills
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
    pub(crate) fn run_detachable<F, D>(
        self: Box<Self>,
        handler: impl FnOnce(Box<Self>) -> F + Send + 'static,
        discard: fn(F::Output) -> D,
    ) -> impl Future<Output = F::Output>
    where
        F: Future + Send + 'static,
        D: Future<Output = ()> + Send + 'static,
    {
        let query = self.lookup.query();
        let soft_deadline = query.soft_deadline().filter(|_| self.has_soft_timeout);
        let from = query.options.finish_abandoned_fills.then(Instant::now).or(soft_deadline);
        let background = from.and_then(|from| Some((from, Background::of(query)?)));
        let flight = self.leader.as_ref().map(|leader| leader.flight().clone());
        let carriers = self.carriers.clone();
        Detachable::new(Box::pin(self.run(handler)), move |rest: BoxFuture<'static, F::Output>| {
            let work = Box::pin(async move {
                let discarding = discard(rest.await);
                discarding.await;
            });
            let orphan = Orphan { work, carriers, background };
            match flight {
                Some(flight) => flight.hand_over(orphan),
                None => orphan.abandon(),
            }
        })
    }

    /// Keeps its place under `max_concurrent_fills`, for a handler call that follows the fill.
    pub(crate) fn hold_cap(&self) -> impl Send + use<> {
        self.permit.hold_cap()
    }

    /// Whether there is anywhere to store its result.
    pub(crate) fn can_store(&self) -> bool {
        self.reservation.is_some()
            || self.lookup.query().engine.remote().is_none()
            || self.lookup.rides_out_outage()
    }

    /// Whether an invalidation has come since it began, for a result that is sent before it is
    /// stored, or is never stored.
    pub(crate) async fn is_overtaken(&self, declared: &[Scope]) -> bool {
        let mut declared = declared.to_vec();
        self.reader.with_inherited(|inherited| declared.extend(inherited.scopes()));
        self.start.is_overtaken(&self.lookup, declared).await
    }

    /// Whether none of `earlier`'s scopes was invalidated between its start and this one's.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        self.start.continues(&earlier.start, self.lookup.query().engine.remote().is_some())
    }

    /// Sends every waiter, here and elsewhere, to its own handler call, and keeps later requests
    /// from waiting for a while. The fill can still be stored.
    pub(crate) fn release_waiters(&mut self, reason: Reason) {
        self.remember(LastFill::Unshareable(reason));
        if let Some(reservation) = &mut self.reservation {
            reservation.mark_unshareable();
        }
        self.tell_waiters(FillResult::Unshareable);
    }

    /// Makes the entry, with what the handler has inherited. The draft keeps its content if that fails.
    pub(crate) fn make_entry(&self, draft: &mut Draft) -> Result<NewEntry, Reason> {
        let Query { engine, key, scopes, .. } = self.lookup.query();
        let (entry, is_unconfirmed) = self.reader.with_inherited(|inherited: &Inherited| {
            let entry = draft.take_entry(scopes, inherited);
            if matches!(entry, Err(Reason::TooManyTags)) && draft.has_read_too_much(inherited) {
                engine.advise_reading_untracked();
            }
            (entry, inherited.is_unconfirmed())
        });
        let (mut entry, variant) = (entry?, draft.variant.take());
        // An unconfirmed one may hold invalidated data, which must not outlast the outage or reach the fleet.
        let remote = engine.remote().filter(|_| self.reservation.is_some() && !is_unconfirmed);
        let entry_key = variant.as_ref().map_or(key, |variant| &variant.key);
        let record = remote.map(|remote| remote.encode(entry_key, &mut entry));
        entry.own_body();
        let (entry, is_awaited_elsewhere) = (Arc::new(entry), draft.is_awaited_elsewhere);
        Ok(NewEntry { entry, record, variant, is_awaited_elsewhere })
    }

    /// Acts on the verdict, and returns what became of the result.
    pub(crate) async fn end(mut self: Box<Self>, verdict: Verdict) -> Result<Storing, Reason> {
        match verdict {
            Verdict::Store(new) => {
                self.permit.finish();
                self.store(new).await
            }
            Verdict::Unshareable(reason) => {
                self.permit.finish();
                self.release_waiters(reason);
                self.evict_old_entry();
                Err(reason)
            }
            Verdict::Inconclusive(reason) => {
                self.permit.finish();
                self.tell_waiters(FillResult::Unshareable);
                Err(reason)
            }
            Verdict::Failed(reason, failure) => {
                self.permit.fail();
                self.remember(LastFill::Failed);
                self.reservation = None;
                self.tell_waiters(FillResult::Failed(failure));
                Err(reason)
            }
        }
    }

    /// It goes one of three ways: to this process alone, to the near tier with the commit behind the
    /// answer, or to the shared store first.
    async fn store(mut self: Box<Self>, mut new: NewEntry) -> Result<Storing, Reason> {
        if let Some(variant) = &new.variant
            && !self.carriers.all_select(&variant.names, &variant.key)
        {
            self.tell_waiters(FillResult::Varies(Arc::clone(&variant.names)));
            return Err(Reason::Vary);
        }
        let engine = Arc::clone(&self.lookup.query().engine);
        let checked = engine.tick();
        let Some((remote, upload)) = engine.remote().zip(self.upload(&mut new)) else {
            let stored = self.keep_without_shared_store(&new);
            if stored == Err(Reason::StoreError) {
                // The entry is not stored, so only the flight's waiters get it. If the handler never
                // yielded, requests that came with this one haven't joined the flight yet. Let them,
                // or each would run the handler again.
                tokio::task::yield_now().await;
            }
            return self.conclude(new, stored, checked);
        };

        // Answer first, and commit afterwards. Under a lease, every invalidation that has returned has been
        // applied here, so the near tier can do the store's check. Until the commit lands, other instances
        // wait for the lock. They would look for another lock if the entry changes what its key varies by.
        let others_wait_for_lock = new.is_awaited_elsewhere
            && upload.reservation.lock_owner().is_some()
            && (upload.slot == upload.key
                || new.variant.as_ref().is_some_and(|it| it.key == upload.slot));
        if others_wait_for_lock
            && new.entry.lifetime.is_shareable()
            && engine.local().is_leased()
            && let Some(room) = remote.room_behind(&upload)
            && self.keep_locally(&new, false).is_ok()
        {
            remote.commit_behind(upload, room);
            return self.conclude(new, Ok(Storing::Stored), checked);
        }

        // On the worker, so that it finishes even if the client goes away or the budget runs out.
        let (mut budget, debt, own_remote) =
            (self.lookup.budget(), remote.incur_debt(), Arc::clone(remote));
        let commit = remote.worker().run(async move {
            let stored = match upload.commit(&own_remote).await {
                Ok(()) => {
                    // It is stored, whether or not the near tier takes a copy.
                    let _ = self.keep_locally(&new, false);
                    Ok(Storing::Stored)
                }
                Err(Reason::StoreError) => self.keep_without_shared_store(&new),
                Err(reason) => Err(reason),
            };
            drop(debt);
            Ok(self.conclude(new, stored, checked))
        });
        budget.spend(pin!(commit)).await.and_then(Result::ok).unwrap_or(Err(Reason::StoreError))
    }

    /// `None` if the entry is not for a shared store.
    fn upload(&mut self, new: &mut NewEntry) -> Option<Upload> {
        let reservation = self.reservation.take()?;
        Some(Upload {
            key: self.lookup.query().key,
            slot: self.lookup.seen().slot,
            variant: new.variant.clone(),
            entry: Arc::clone(&new.entry),
            record: new.record.take()?,
            handler: self.lookup.query().handler,
            ticket: self.start.ticket.clone()?,
            reservation,
        })
    }

    fn keep_without_shared_store(&self, new: &NewEntry) -> Result<Storing, Reason> {
        if self.lookup.query().engine.remote().is_none() {
            self.keep_locally(new, false).map(|()| Storing::Stored)
        } else if self.lookup.rides_out_outage() {
            self.keep_locally(new, true).map(|()| Storing::WhileStoreIsDown)
        } else {
            Err(Reason::StoreError)
        }
    }

    fn keep_locally(&self, new: &NewEntry, provisional: bool) -> Result<(), Reason> {
        let Query { engine, key, .. } = self.lookup.query();
        let entry_key = new.variant.as_ref().map_or(*key, |variant| variant.key);
        engine.local().admit(entry_key, &new.entry, &self.start.watch, provisional)?;
        if let Some(variant) = &new.variant {
            engine.local().admit_directory(*key, Arc::clone(&variant.names));
        }
        Ok(())
    }

    /// Tells the waiters, and returns `stored`. `checked` is the tick before the check for invalidations.
    fn conclude(
        mut self: Box<Self>,
        NewEntry { entry, variant, .. }: NewEntry,
        stored: Result<Storing, Reason>,
        checked: u64,
    ) -> Result<Storing, Reason> {
        if !entry.lifetime.is_shareable() {
            self.release_waiters(Reason::NoLifetime);
            return stored;
        }
        match stored {
            Err(Reason::Invalidated) => self.remember(LastFill::Invalidated),
            _ => self.lookup.query().engine.last_fills().forget(&self.lookup.seen().slot),
        }
        // A waiter that came while the handler ran may have come after an invalidation. Only that
        // check can rule it out. Without it, such a waiter must not get this entry.
        let good_before = if stored == Ok(Storing::Stored) { checked } else { self.start.tick };
        let variant = variant.map(|variant| (variant.names, variant.key));
        self.tell_waiters(FillResult::Filled { entry, variant, good_before, stored });
        stored
    }

    fn evict_old_entry(&self) {
        let (Query { engine, key, .. }, seen) = (self.lookup.query(), self.lookup.seen());
        let Some(edition) = seen.replaces else { return };
        engine.local().discard(&seen.slot, edition);
        if let Some(remote) = engine.remote() {
            remote.discard(key, seen.slot, edition);
        }
    }

    fn remember(&self, how: LastFill) {
        self.lookup.query().engine.last_fills().remember(self.lookup.seen().slot, how);
    }

    fn tell_waiters(&mut self, result: FillResult) {
        if let Some(leader) = self.leader.take() {
            leader.finish(result);
        }
    }
}
