//! How things stood just before a handler began, by which to tell whether an invalidation has come since.

use std::collections::HashSet;
use std::sync::Arc;

use super::lookup::Lookup;
use super::query::Query;
use super::remote::Reserved;
use crate::store::Ticket;
use crate::store::memory::Watch;
use crate::store::scope::Scope;

pub(super) struct Start {
    pub(super) tick: u64,
    scopes: Arc<[Scope]>,
    /// What this process had heard of.
    pub(super) watch: Watch,
    /// What the shared store had. `None` with the memory store, if the shared store has failed, or if
    /// the answer won't be stored.
    pub(super) ticket: Option<Ticket>,
}

impl Start {
    /// `watch` and `ticket` must be from before the handler starts, or an invalidation that comes
    /// while it reads its data would go unnoticed.
    pub(super) fn new(query: &Query, watch: Watch, ticket: Option<Ticket>) -> Arc<Self> {
        Arc::new(Self {
            tick: query.engine.tick(),
            scopes: Arc::clone(&query.scopes),
            watch,
            ticket,
        })
    }

    /// Whether a request has come too late for this fill, and has seen that it is invalidated.
    ///
    /// With a ticket, only the store's stamps count. A near tier also ends the watch when it applies a
    /// record from before the ticket, or loses track of the log, and such a fill is still good.
    pub(super) fn is_of_no_use_to(&self, lookup: &Lookup) -> bool {
        let has_ended = || match (&self.ticket, &lookup.seen().stamps) {
            (Some(ticket), Some((scopes, stamps))) => {
                let (taken, current) =
                    (self.scopes.iter().zip(&ticket.stamps), scopes.iter().zip(stamps));
                taken.zip(current).any(|(taken, now)| taken.0 == now.0 && Some(*taken.1) != *now.1)
            }
            (Some(_), None) => false,
            (None, _) => !self.watch.holds(),
        };
        lookup.query().arrival > self.tick && has_ended()
    }

    /// Whether an invalidation has covered its own scopes or `declared`. A store that fails knows of none.
    pub(super) async fn is_overtaken(&self, lookup: &Lookup, declared: Vec<Scope>) -> bool {
        let Query { engine, key, .. } = lookup.query();
        let is_leased = engine.local().is_leased();
        let has_heard = engine.local().is_overtaken(&self.watch, &declared);
        // Under a lease, this process has heard of every invalidation that has returned.
        let asks_store = self.ticket.as_ref().filter(|_| has_heard || !is_leased);
        let Some((remote, before)) = engine.remote().zip(asks_store) else { return has_heard };
        let Some(Reserved::Granted(now, _)) = lookup.anew().reserve(None).await else {
            return has_heard;
        };
        let log = (before.position, now.position);
        before.stamps != now.stamps
            || !remote.log_is_clear(key, log, declared).await.unwrap_or(true)
    }

    /// Whether none of `earlier`'s scopes was invalidated between the two. `has_shared_store` says
    /// that only tickets can tell.
    pub(super) fn continues(&self, earlier: &Self, has_shared_store: bool) -> bool {
        match (&self.ticket, &earlier.ticket) {
            (Some(now), Some(before)) => {
                let stamps: HashSet<_> = self.scopes.iter().zip(&now.stamps).collect();
                earlier.scopes.iter().zip(&before.stamps).all(|stamp| stamps.contains(&stamp))
            }
            _ => !has_shared_store && earlier.watch.holds(),
        }
    }
}
