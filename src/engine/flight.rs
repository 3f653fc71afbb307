//! Single flight within the process: one request leads a fill, and the others wait for its result.
//! If the leader goes away while its handler runs, one of the waiters carries that handler on.
//!
//! A flight that is known to be invalidated is *superseded*: the first request that comes too late for
//! it leads a new one, which runs beside it.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use quick_cache::DefaultHashBuilder;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::lookup::Lookup;
use super::orphan::{CarrierVariant, Orphan};
use super::start::Start;
use crate::Reason;
use crate::store::entry::{Entry, Vary};
use crate::store::key::Key;
use crate::store::reuse::Failure;
use crate::store::token::Token;
use crate::telemetry::Storing;
use crate::util::lock;

/// The most flights of one key at once, so that constant invalidation can't multiply the handler's load.
const MAX_FLIGHTS_OF_A_KEY: usize = 2;

/// Those of each key, oldest first.
#[derive(Default)]
pub(super) struct Flights(Mutex<HashMap<Key, Vec<Flight>, DefaultHashBuilder>>);

/// An orphan holds a [`Leader`], whose destructor locks the table. So none may be dropped under
/// that lock.
struct Flight {
    /// Names the flight, and owns its lock in the store.
    id: Token,
    /// Also wakes the waiters when there is an orphan to take.
    result: watch::Sender<Option<FillResult>>,
    /// How many leaders it has had. An overdue leader is joined by another, and whichever
    /// finishes first ends the flight.
    leaders: u32,
    /// Since when the latest leader has been at work. `None` while it is in the fill queue.
    working_since: Option<Instant>,
    /// Set once its latest leader's handler has begun.
    start: Option<Arc<Start>>,
    waiters: usize,
    /// Those of the waiters that may carry an orphan.
    carriers: usize,
    orphan: Option<Orphan>,
}

/// How a flight ended.
#[derive(Clone)]
pub(super) enum FillResult {
    Filled {
        entry: Arc<Entry>,
        variant: Option<(Vary, Key)>,
        /// Only requests that arrived before this tick may have the entry: it is when the
        /// handler began, or when a check began that found no invalidation.
        good_before: u64,
        stored: Result<Storing, Reason>,
    },
    /// The store has something new.
    Changed,
    /// There is no entry for anyone, but the key has turned out to vary by these names.
    Varies(Vary),
    /// Every waiter makes its own call.
    Unshareable,
    /// The handler failed. Unless a stale entry covers the failure, a waiter tries again for them all.
    Failed(Option<Failure>),
    /// The fill was dropped before it had a result.
    Abandoned { panicked: bool },
}

pub(super) enum Role {
    Leader(Leader),
    Waiter(Waiter),
}

/// Names one flight, which may have ended.
#[derive(Clone)]
pub(super) struct FlightRef {
    flights: Arc<Flights>,
    key: Key,
    id: Token,
}

/// The right to fill a key. Dropping it frees the waiters to choose another leader.
pub(super) struct Leader {
    flight: FlightRef,
    rank: u32,
    /// The owner of the lock of the flight that this one supersedes.
    superseded: Option<Token>,
}

pub(super) struct Waiter {
    flight: FlightRef,
    result: watch::Receiver<Option<FillResult>>,
    overdue: Instant,
    max_wait: Duration,
    leader_is_queued: bool,
    may_carry: bool,
    carried: Option<Orphan>,
}

impl Flights {
    pub(super) fn waiters(&self) -> usize {
        lock(&self.0).values().flatten().map(|flight| flight.waiters).sum()
    }

    /// Leads a new flight of `key`, unless it has one.
    pub(super) fn lead_if_first(self: &Arc<Self>, key: Key) -> Option<Leader> {
        let mut all = lock(&self.0);
        let flights = all.entry(key).or_default();
        flights.is_empty().then(|| self.lead_new(key, flights))
    }

    /// Waits for the flight of the look-up's slot, or leads it if its leader is overdue. A leader is
    /// overdue when it has worked for `max_wait`, or is still queued at this request's own deadline.
    pub(super) fn join(self: &Arc<Self>, lookup: &Lookup, may_carry: bool) -> Role {
        let (key, query, now) = (lookup.seen().slot, lookup.query(), Instant::now());
        let mut all = lock(&self.0);
        let flights = all.entry(key).or_default();
        let newest = flights.last().and_then(|flight| flight.start.as_ref());
        let is_too_late = newest.is_some_and(|start| start.is_of_no_use_to(lookup));
        if flights.is_empty() || (is_too_late && flights.len() < MAX_FLIGHTS_OF_A_KEY) {
            return Role::Leader(self.lead_new(key, flights));
        }
        // If none is of use, the oldest is the first to make room for one that is.
        let index = if is_too_late { 0 } else { flights.len() - 1 };
        let (flight, max_wait) = (&mut flights[index], query.options.max_wait);
        let reference = FlightRef { flights: Arc::clone(self), key, id: flight.id };
        let overdue = flight.working_since.map_or(query.queue_deadline(), |since| since + max_wait);
        if now >= overdue {
            (flight.leaders, flight.working_since, flight.start) =
                (flight.leaders + 1, Some(now), None);
            return Role::Leader(Leader {
                flight: reference,
                rank: flight.leaders,
                superseded: None,
            });
        }
        flight.waiters += 1;
        flight.carriers += usize::from(may_carry);
        Role::Waiter(Waiter {
            flight: reference,
            result: flight.result.subscribe(),
            overdue,
            max_wait,
            may_carry,
            leader_is_queued: flight.working_since.is_none(),
            carried: None,
        })
    }

    fn lead_new(self: &Arc<Self>, key: Key, flights: &mut Vec<Flight>) -> Leader {
        let (id, superseded) = (Token::random(), flights.last().map(|flight| flight.id));
        flights.reserve_exact(1);
        flights.push(Flight {
            id,
            result: watch::Sender::new(None),
            leaders: 1,
            working_since: Some(Instant::now()),
            start: None,
            waiters: 0,
            carriers: 0,
            orphan: None,
        });
        Leader { flight: FlightRef { flights: Arc::clone(self), key, id }, rank: 1, superseded }
    }
}

impl FlightRef {
    /// Offers a fill whose request has gone to the waiters, if any of them may carry it.
    pub(super) fn hand_over(&self, orphan: Orphan) {
        let mut orphan = Some(orphan);
        self.with(|flight| {
            if flight.carriers > 0 {
                // If two leaders have gone, the later one's fill is kept.
                std::mem::swap(&mut flight.orphan, &mut orphan);
                flight.result.send_modify(|_| {});
            }
        });
        if let Some(orphan) = orphan {
            orphan.abandon();
        }
    }

    /// `None` if the flight has ended.
    fn with<T>(&self, action: impl FnOnce(&mut Flight) -> T) -> Option<T> {
        let mut all = lock(&self.flights.0);
        all.get_mut(&self.key)?.iter_mut().find(|flight| flight.id == self.id).map(action)
    }

    fn end(&self, result: FillResult, condition: impl FnOnce(&Flight) -> bool) {
        let mut all = lock(&self.flights.0);
        let Some(flights) = all.get_mut(&self.key) else { return };
        let place = flights.iter().position(|flight| flight.id == self.id);
        let Some(place) = place.filter(|&place| condition(&flights[place])) else { return };
        let ended = flights.remove(place);
        if flights.is_empty() {
            all.remove(&self.key);
        }
        drop(all);
        ended.result.send_replace(Some(result));
    }
}

impl Leader {
    pub(super) fn flight(&self) -> &FlightRef {
        &self.flight
    }

    pub(super) fn has_waiters(&self) -> bool {
        self.flight.with(|flight| flight.waiters > 0).unwrap_or(false)
    }

    /// The token under which it takes the fleet's lock.
    pub(super) fn lock_owner(&self) -> Token {
        self.flight.id
    }

    pub(super) fn superseded(&self) -> Option<Token> {
        self.superseded
    }

    pub(super) fn note_start(&self, start: &Arc<Start>) {
        self.as_latest(|flight| flight.start = Some(Arc::clone(start)));
    }

    pub(super) fn finish(self, result: FillResult) {
        self.flight.end(result, |_| true);
    }

    /// Stops the waiters' clock: time in the fill queue is not a hang.
    pub(super) fn note_queued(&self) {
        self.as_latest(|flight| flight.working_since = None);
    }

    /// Starts the waiters' clock anew. `false` if another leader has taken over meanwhile.
    pub(super) fn note_working(&self) -> bool {
        self.as_latest(|flight| flight.working_since = Some(Instant::now()))
    }

    /// `false` if the flight has ended, or has a later leader.
    fn as_latest(&self, change: impl FnOnce(&mut Flight)) -> bool {
        self.flight
            .with(|flight| (flight.leaders == self.rank).then(|| change(flight)))
            .flatten()
            .is_some()
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let result = FillResult::Abandoned { panicked: std::thread::panicking() };
        self.flight.end(result, |flight| flight.leaders == self.rank);
    }
}

impl Waiter {
    pub(super) fn leader_is_queued(&self) -> bool {
        self.leader_is_queued
    }

    /// `None` if the leader is overdue, or at `deadline`. Meanwhile it polls any orphan that it
    /// can get, so that the handler goes on inside a live request, with that request's task-locals.
    pub(super) async fn result(
        mut self,
        deadline: Instant,
        as_carrier: impl Fn() -> CarrierVariant,
    ) -> Option<FillResult> {
        let mut overdue = pin!(sleep_until(self.overdue.min(deadline)));
        loop {
            if let Some(result) = self.result.borrow_and_update().clone() {
                return Some(result);
            }
            if self.may_carry && self.carried.is_none() {
                self.carried = self.flight.with(|flight| flight.orphan.take()).flatten();
                if let Some(orphan) = &self.carried {
                    orphan.note_carrier(as_carrier());
                }
            }
            let carrying =
                poll_fn(|cx| self.carried.as_mut().map_or(Poll::Pending, |fill| fill.poll(cx)));
            tokio::select! {
                biased;
                () = carrying => self.carried = None,
                changed = self.result.changed() => changed.ok()?,
                () = &mut overdue => {
                    // The leader may have started its work later than this waiter reckoned with.
                    let since = self.flight.with(|flight| flight.working_since).flatten();
                    let later = since.map(|since| deadline.min(since + self.max_wait));
                    match later.filter(|later| *later > Instant::now()) {
                        Some(later) => overdue.as_mut().reset(later),
                        None => return self.result.borrow().clone(),
                    }
                }
            }
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let left_behind = self.flight.with(|flight| {
            flight.waiters -= 1;
            flight.carriers -= usize::from(self.may_carry);
            flight.orphan.take_if(|_| flight.carriers == 0)
        });
        if let Some(orphan) = left_behind.flatten() {
            orphan.abandon();
        }
        // Once the flight has ended, the fill has nothing more to give.
        if let Some(carried) = self.carried.take().filter(|_| self.result.borrow().is_none()) {
            self.flight.hand_over(carried);
        }
    }
}
