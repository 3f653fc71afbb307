//! What is still owed to a store or a CDN: in order, without repeats, and bounded.
//!
//! An item stays until its batch is settled, so a task that is cut short loses nothing.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::Hash;

use crate::store::scope::Scope;

/// Something that a [`Backlog`] holds.
pub(super) trait Owed: Clone + Eq + Hash {
    /// Whether so many items, with so many [`bytes`](Self::bytes) in all, are too many to keep.
    fn are_too_many(count: usize, bytes: usize) -> bool;

    /// The one item that stands for all of `items`.
    fn everything<'a>(items: impl Iterator<Item = &'a Self>) -> Self
    where
        Self: 'a;

    fn bytes(&self) -> usize {
        0
    }

    /// Whether it makes every other item needless.
    fn covers_all(&self) -> bool {
        false
    }
}

/// Additions are numbered from zero.
pub(super) struct Backlog<T> {
    /// Each item, with the number of the first addition that it stands for.
    items: VecDeque<(u64, T)>,
    /// The number of each item's latest addition.
    latest: HashMap<T, u64>,
    bytes: usize,
    added: u64,
}

/// A copy of some of the items.
pub(super) struct Batch<T> {
    pub(super) items: Vec<T>,
    /// How many additions there had been when it was made.
    as_of: u64,
}

impl<T: Owed> Backlog<T> {
    pub(super) fn add(&mut self, items: impl IntoIterator<Item = T>) {
        for item in items {
            let is_covered =
                item.covers_all() || self.items.front().is_some_and(|first| first.1.covers_all());
            if self.latest.insert(item.clone(), self.added).is_none() {
                self.bytes += item.bytes();
                self.items.push_back((self.added, item));
            }
            if is_covered || T::are_too_many(self.items.len(), self.bytes) {
                let everything = T::everything(self.latest.keys());
                self.items = VecDeque::from([(self.settled(), everything.clone())]);
                (self.latest, self.bytes) = (HashMap::from([(everything, self.added)]), 0);
            }
            self.added += 1;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// How many additions there have been.
    pub(super) fn added(&self) -> u64 {
        self.added
    }

    /// Every addition with a lower number than this is settled.
    pub(super) fn settled(&self) -> u64 {
        self.items.iter().map(|(first, _)| *first).min().unwrap_or(self.added)
    }

    /// The items that `fits` accepts, oldest first. `None` if there are none.
    pub(super) fn batch(&self, mut fits: impl FnMut(&T) -> bool) -> Option<Batch<T>> {
        let items = self.items.iter().map(|(_, item)| item).filter(|item| fits(item));
        let batch = Batch { items: items.cloned().collect(), as_of: self.added };
        (!batch.items.is_empty()).then_some(batch)
    }

    /// The batch has been delivered. An item that was added again meanwhile is still owed: the batch
    /// may have arrived before the write that the new addition stands for.
    pub(super) fn settle(&mut self, batch: &Batch<T>) {
        let delivered: HashSet<&T> = batch.items.iter().collect();
        self.items.retain(|(_, item)| !delivered.contains(item));
        for item in &batch.items {
            match self.latest.get(item) {
                Some(latest) if *latest >= batch.as_of => {
                    self.items.push_back((batch.as_of, item.clone()));
                }
                Some(_) => {
                    self.latest.remove(item);
                    self.bytes -= item.bytes();
                }
                // It has become a part of everything.
                None => {}
            }
        }
    }
}

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        Self { items: VecDeque::new(), latest: HashMap::new(), bytes: 0, added: 0 }
    }
}

/// The most scopes that wait to be invalidated again.
const MAX_SCOPES: usize = 4096;

impl Owed for Scope {
    fn are_too_many(count: usize, _: usize) -> bool {
        count > MAX_SCOPES
    }

    fn everything<'a>(_: impl Iterator<Item = &'a Self>) -> Self {
        Self::ALL
    }

    fn covers_all(&self) -> bool {
        *self == Self::ALL
    }
}

#[test]
fn an_addition_is_settled_only_by_a_batch_that_was_made_after_it() {
    let mut backlog = Backlog::default();
    backlog.add([Scope(1), Scope(2), Scope(1), Scope(3)]);
    let batch = backlog.batch(|scope| *scope != Scope(3)).unwrap();
    assert_eq!(batch.items, [Scope(1), Scope(2)]);
    backlog.add([Scope(1)]);
    backlog.settle(&batch);
    assert_eq!((backlog.settled(), backlog.added()), (3, 5));

    let batch = backlog.batch(|_| true).unwrap();
    assert_eq!(batch.items, [Scope(3), Scope(1)]);
    backlog.add((1..=10 * MAX_SCOPES as u64).map(Scope));
    backlog.settle(&batch);
    let batch = backlog.batch(|_| true).unwrap();
    assert_eq!((&batch.items[..], backlog.settled()), (&[Scope::ALL][..], 3));
    backlog.settle(&batch);
    assert!(backlog.is_empty() && backlog.settled() == backlog.added());
}
