//! The fills that wait for their turn, and the order in which they get it.
//!
//! The key that most requests have asked for goes first, and among equals the one that was asked
//! for last. The oldest requests are those whose clients are about to hang up, so serving them
//! first would start fills that never finish.

use std::collections::{BTreeSet, HashMap};

use tokio::sync::oneshot;

use crate::store::key::Key;

#[derive(Default)]
pub(super) struct Line {
    places: HashMap<PlaceId, Place>,
    order: BTreeSet<(Rank, PlaceId)>,
    by_key: HashMap<Key, PlaceId>,
    next_id: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct PlaceId(u64);

struct Place {
    key: Key,
    rank: Rank,
    turn: oneshot::Sender<()>,
}

/// The greatest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    requests: u32,
    latest_arrival: u64,
}

impl Line {
    pub(super) fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// The receiver hears when the place is called. `arrival` orders requests by when they came.
    pub(super) fn join(&mut self, key: Key, arrival: u64) -> (PlaceId, oneshot::Receiver<()>) {
        let (id, rank) = (PlaceId(self.next_id), Rank { requests: 1, latest_arrival: arrival });
        let (turn, called) = oneshot::channel();
        self.next_id += 1;
        self.places.insert(id, Place { key, rank, turn });
        self.order.insert((rank, id));
        self.by_key.insert(key, id);
        (id, called)
    }

    /// One more request waits for the fill of `key`.
    pub(super) fn promote(&mut self, key: &Key, arrival: u64) {
        let Some((&id, Some(Place { rank, .. }))) =
            self.by_key.get(key).map(|id| (id, self.places.get_mut(id)))
        else {
            return;
        };
        self.order.remove(&(*rank, id));
        rank.requests = rank.requests.saturating_add(1);
        rank.latest_arrival = rank.latest_arrival.max(arrival);
        self.order.insert((*rank, id));
    }

    /// Takes the first place out of the line, and tells it. `false` if the line is empty.
    pub(super) fn call_next(&mut self) -> bool {
        let first = self.order.last().map(|(_, id)| *id);
        first.and_then(|id| self.remove(id)).map(|place| place.turn.send(())).is_some()
    }

    /// `false` if the place has been called already.
    pub(super) fn leave(&mut self, id: PlaceId) -> bool {
        self.remove(id).is_some()
    }

    fn remove(&mut self, id: PlaceId) -> Option<Place> {
        let place = self.places.remove(&id)?;
        self.order.remove(&(place.rank, id));
        if self.by_key.get(&place.key) == Some(&id) {
            self.by_key.remove(&place.key);
        }
        Some(place)
    }
}
