//! A shard's values: in one list without gaps, linked into two queues, and indexed by key.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use hashbrown::HashTable;
use quick_cache::DefaultHashBuilder;

use crate::store::key::Key;
use crate::util::push_sparingly;

/// A position in the list. It is good until the next removal.
pub(super) type Place = u32;

/// The end of a queue.
const NOWHERE: Place = Place::MAX;
const MOST_USES: u8 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    Small,
    Main,
}

pub(super) struct Queues<V> {
    nodes: Vec<Node<V>>,
    index: HashTable<Place>,
    hasher: DefaultHashBuilder,
    /// By [`Queue`].
    ends: [Ends; 2],
}

pub(super) struct Node<V> {
    pub(super) key: Key,
    pub(super) value: V,
    pub(super) queue: Queue,
    uses: AtomicU8,
    weight: u32,
    older: Place,
    newer: Place,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Place,
    newest: Place,
    weight: u64,
}

impl<V> Node<V> {
    /// A popular value is only read, so that threads don't take its memory from each other.
    #[inline]
    pub(super) fn note_use(&self) {
        let uses = self.uses();
        if uses < MOST_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    #[inline]
    pub(super) fn uses(&self) -> u8 {
        self.uses.load(Relaxed)
    }

    pub(super) fn weight(&self) -> u32 {
        self.weight
    }
}

impl<V> Queues<V> {
    pub(super) fn new() -> Self {
        Self {
            nodes: Vec::new(),
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            ends: [Ends { oldest: NOWHERE, newest: NOWHERE, weight: 0 }; 2],
        }
    }

    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Whether every place is taken.
    pub(super) fn is_full(&self) -> bool {
        self.nodes.len() == NOWHERE as usize
    }

    pub(super) fn weight(&self, queue: Queue) -> u64 {
        self.ends[queue as usize].weight
    }

    pub(super) fn oldest(&self, queue: Queue) -> Option<Place> {
        Some(self.ends[queue as usize].oldest).filter(|&place| place != NOWHERE)
    }

    #[inline]
    pub(super) fn find(&self, key: &Key) -> Option<Place> {
        self.index.find(self.hasher.hash_one(key), |&place| self.node(place).key == *key).copied()
    }

    #[inline]
    pub(super) fn node(&self, place: Place) -> &Node<V> {
        &self.nodes[place as usize]
    }

    /// Adds a key that is not here, as the newest of `queue`.
    pub(super) fn push(&mut self, key: Key, value: V, weight: u32, queue: Queue, uses: u8) {
        let (place, uses) = (self.nodes.len() as Place, AtomicU8::new(uses));
        let node = Node { key, value, queue, uses, weight, older: NOWHERE, newer: NOWHERE };
        push_sparingly(&mut self.nodes, node);
        let hash = |place: &Place| self.hasher.hash_one(self.nodes[*place as usize].key);
        self.index.insert_unique(hash(&place), place, hash);
        self.link_as_newest(place);
    }

    /// Makes a node the newest of the main queue, with this count of uses.
    pub(super) fn move_to_main(&mut self, place: Place, uses: u8) {
        self.unlink(place);
        let node = &mut self.nodes[place as usize];
        (node.queue, node.uses) = (Queue::Main, AtomicU8::new(uses));
        self.link_as_newest(place);
    }

    /// The last node takes the place.
    pub(super) fn remove(&mut self, place: Place) -> V {
        self.unlink(place);
        let removed = self.nodes.swap_remove(place as usize);
        if let Ok(listed) = self.index.find_entry(self.hasher.hash_one(removed.key), is(place)) {
            listed.remove();
        }
        if let Some(&Node { key, queue, older, newer, .. }) = self.nodes.get(place as usize) {
            let last = self.nodes.len() as Place;
            if let Some(listed) = self.index.find_mut(self.hasher.hash_one(key), is(last)) {
                *listed = place;
            }
            self.join(queue, older, place);
            self.join(queue, place, newer);
        }
        self.give_back_room();
        removed.value
    }

    /// For when many small values have made way for a few large ones.
    fn give_back_room(&mut self) {
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to_fit();
            let hash = |place: &Place| self.hasher.hash_one(self.nodes[*place as usize].key);
            self.index.shrink_to_fit(hash);
        }
    }

    fn link_as_newest(&mut self, place: Place) {
        let &Node { queue, weight, .. } = self.node(place);
        self.ends[queue as usize].weight += u64::from(weight);
        self.join(queue, self.ends[queue as usize].newest, place);
        self.join(queue, place, NOWHERE);
    }

    fn unlink(&mut self, place: Place) {
        let &Node { queue, weight, older, newer, .. } = self.node(place);
        self.ends[queue as usize].weight -= u64::from(weight);
        self.join(queue, older, newer);
    }

    /// Makes two nodes neighbours. Either may be [`NOWHERE`].
    fn join(&mut self, queue: Queue, older: Place, newer: Place) {
        let ends = &mut self.ends[queue as usize];
        match self.nodes.get_mut(older as usize) {
            Some(node) => node.newer = newer,
            None => ends.oldest = newer,
        }
        match self.nodes.get_mut(newer as usize) {
            Some(node) => node.older = older,
            None => ends.newest = older,
        }
    }
}

fn is(place: Place) -> impl Fn(&Place) -> bool {
    move |listed| *listed == place
}
