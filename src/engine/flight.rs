//! Single flight within the process: one request leads a fill, and the rest wait for it to land.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::store::entry::{Entry, Vary};
use crate::store::key::Key;
use crate::store::token::Token;
use crate::util::lock;

#[derive(Default)]
pub(super) struct Flights(Mutex<HashMap<Key, Flight>>);

struct Flight {
    /// Names the flight, and owns its lock in the store.
    id: Token,
    landing: watch::Sender<Option<Landing>>,
    /// How many leaders it has had. An overdue leader is joined by another, and whichever
    /// finishes first lands it.
    leaders: u32,
    led_since: Instant,
}

/// How a flight ended.
#[derive(Clone)]
pub(super) enum Landing {
    Filled {
        entry: Arc<Entry>,
        variant: Option<(Vary, Key)>,
        /// Only requests that arrived before this tick may have the entry: it is when the
        /// handler began, or when a check began that found the stamps still valid.
        good_before: u64,
    },
    /// The store has something new.
    Changed,
    /// Every waiter makes its own call.
    Unshareable,
    /// The handler failed, and the leader had a stale entry to serve.
    Failed,
    /// The leader went away.
    Abandoned { panicked: bool },
}

pub(super) enum Role {
    Leader(Lead),
    Waiter(Wait),
}

/// The right to fill a key. Dropping it frees the waiters to choose another leader.
pub(super) struct Lead {
    flights: Arc<Flights>,
    key: Key,
    pub(super) id: Token,
    rank: u32,
}

pub(super) struct Wait {
    landing: watch::Receiver<Option<Landing>>,
    overdue: Instant,
}

impl Flights {
    pub(super) fn waiters(&self) -> usize {
        lock(&self.0).values().map(|flight| flight.landing.receiver_count()).sum()
    }

    /// Leads the key's flight if it has no leader, or one that has had `patience`.
    pub(super) fn join(self: &Arc<Self>, key: Key, patience: Duration) -> Role {
        let now = Instant::now();
        let mut flights = lock(&self.0);
        let flight = match flights.entry(key) {
            Slot::Occupied(flight) if now < flight.get().led_since + patience => {
                let flight = flight.get();
                return Role::Waiter(Wait {
                    landing: flight.landing.subscribe(),
                    overdue: flight.led_since + patience,
                });
            }
            slot => slot.or_insert_with(|| Flight {
                id: Token::random(),
                landing: watch::Sender::new(None),
                leaders: 0,
                led_since: now,
            }),
        };
        flight.leaders += 1;
        flight.led_since = now;
        Role::Leader(Lead { flights: Arc::clone(self), key, id: flight.id, rank: flight.leaders })
    }
}

impl Wait {
    /// `None` if the leader is overdue, or at `deadline`.
    pub(super) async fn landing(mut self, deadline: Instant) -> Option<Landing> {
        let landed = timeout_at(self.overdue.min(deadline), self.landing.wait_for(Option::is_some));
        landed.await.ok()?.ok()?.clone()
    }
}

impl Lead {
    pub(super) fn land(self, landing: Landing) {
        self.end(landing, |_| true);
    }

    /// Starts the waiters' patience anew: time spent on another instance's lock is not a hang.
    pub(super) fn reassure(&self) {
        if let Some(flight) =
            lock(&self.flights.0).get_mut(&self.key).filter(|flight| flight.id == self.id)
        {
            flight.led_since = Instant::now();
        }
    }

    fn end(&self, landing: Landing, condition: impl FnOnce(&Flight) -> bool) {
        let ended = match lock(&self.flights.0).entry(self.key) {
            Slot::Occupied(flight) if flight.get().id == self.id && condition(flight.get()) => {
                flight.remove()
            }
            _ => return,
        };
        ended.landing.send_replace(Some(landing));
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        let landing = Landing::Abandoned { panicked: std::thread::panicking() };
        self.end(landing, |flight| flight.leaders == self.rank);
    }
}
