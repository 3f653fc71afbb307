//! Keys in the order of a number, as in a sorted set of Redis.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::write_behind::store::contract::Tally;

#[derive(Default)]
pub(super) struct Order {
    scores: HashMap<Arc<str>, u64>,
    sorted: BTreeSet<(u64, Arc<str>)>,
}

impl Order {
    pub(super) fn insert(&mut self, key: &str, score: u64) {
        self.remove(key);
        let key: Arc<str> = key.into();
        self.scores.insert(Arc::clone(&key), score);
        self.sorted.insert((score, key));
    }

    /// Returns its score.
    pub(super) fn remove(&mut self, key: &str) -> Option<u64> {
        let (key, score) = self.scores.remove_entry(key)?;
        self.sorted.remove(&(score, key));
        Some(score)
    }

    pub(super) fn score(&self, key: &str) -> Option<u64> {
        self.scores.get(key).copied()
    }

    /// Those with such a score, lowest first.
    pub(super) fn within(&self, scores: RangeInclusive<u64>) -> impl Iterator<Item = &str> {
        let from = self.sorted.range((*scores.start(), Arc::default())..);
        from.take_while(move |(score, _)| score <= scores.end()).map(|(_, key)| &**key)
    }

    pub(super) fn highest_up_to(&self, limit: u64) -> Option<u64> {
        self.sorted.range(..(limit + 1, Arc::default())).next_back().map(|(score, _)| *score)
    }

    pub(super) fn tally(&self) -> Tally {
        let oldest = self.sorted.first().map(|(score, _)| *score);
        Tally { count: self.scores.len() as u64, oldest }
    }
}
