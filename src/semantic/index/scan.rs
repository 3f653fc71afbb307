//! An index in this process, which is searched by comparing with every item of a group.

use std::collections::{BTreeMap, HashMap};
use std::sync::{PoisonError, RwLock};

use super::item::{Group, Item, Neighbour};
use crate::store::key::Key;

pub(super) struct LocalIndex {
    capacity: usize,
    items: RwLock<Items>,
}

/// Each item has a number, which is higher the later it was added.
#[derive(Default)]
struct Items {
    by_group: BTreeMap<(Group, u64), Item>,
    groups: BTreeMap<u64, Group>,
    /// With the id that it has in the stream, if it is from one.
    numbers: HashMap<Key, (u64, Box<[u8]>)>,
    added: u64,
}

impl LocalIndex {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, items: RwLock::default() }
    }

    /// It replaces an item with the same key, or else the oldest if there is no room.
    pub(super) fn add(&self, item: Item, id: &[u8]) {
        let mut items = self.items.write().unwrap_or_else(PoisonError::into_inner);
        let oldest = items.groups.keys().next().filter(|_| items.groups.len() >= self.capacity);
        if let Some(&replaced) = items.numbers.get(&item.key).map(|(number, _)| number).or(oldest) {
            items.remove(replaced);
        }
        items.added += 1;
        let number = items.added;
        items.numbers.insert(item.key, (number, id.into()));
        items.groups.insert(number, item.group);
        items.by_group.insert((item.group, number), item);
    }

    /// It is empty if there is no such item.
    pub(super) fn id_of(&self, key: &Key) -> Vec<u8> {
        let items = self.items.read().unwrap_or_else(PoisonError::into_inner);
        items.numbers.get(key).map(|(_, id)| id.to_vec()).unwrap_or_default()
    }

    pub(super) fn search(&self, like: &Item, least: f32) -> Vec<Neighbour> {
        let items = self.items.read().unwrap_or_else(PoisonError::into_inner);
        let group = items.by_group.range((like.group, 0)..=(like.group, u64::MAX));
        let neighbour = |(&(_, added), item): (&(Group, u64), &Item)| {
            let score = like.vector.similarity(&item.vector);
            (score >= least).then(|| Neighbour {
                key: item.key,
                words: item.words.clone(),
                score,
                added,
            })
        };
        group.filter_map(neighbour).collect()
    }
}

impl Items {
    fn remove(&mut self, number: u64) -> Option<()> {
        let group = self.groups.remove(&number)?;
        self.numbers.remove(&self.by_group.remove(&(group, number))?.key).map(drop)
    }
}
