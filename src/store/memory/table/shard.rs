//! What one shard evicts. The policy is S3-FIFO (Yang and others, SOSP 2023).
//!
//! Most keys are asked for once or twice, so a new one starts in a small queue. If it has been used
//! enough when it reaches the end, it moves to the main queue, and otherwise it is evicted. A key
//! that comes back soon after that goes straight to the main queue. There, each use buys one more
//! round. A use only raises a count, so readers share the lock.

use tokio::time::Instant;

use super::Value;
use super::ghosts::Ghosts;
use super::queues::{Place, Queue, Queues};
use crate::store::key::Key;

/// The small queue gives way once it has one part in this many of the shard.
const SMALL_SHARE: u64 = 10;
/// A use is a look-up. A hit makes one, and a request that finds its entry stale makes several.
const USES_TO_STAY: u8 = 2;
/// How many older values are checked for each one that is inserted.
const SWEEP_STEPS: usize = 6;

#[repr(align(64))]
pub(super) struct Shard<V> {
    queues: Queues<V>,
    ghosts: Ghosts,
    /// The next place that [`Self::sweep`] checks.
    cursor: Place,
}

impl<V: Value> Shard<V> {
    pub(super) fn new() -> Self {
        Self { queues: Queues::new(), ghosts: Ghosts::default(), cursor: 0 }
    }

    #[inline]
    pub(super) fn get(&self, key: &Key) -> Option<&V> {
        let node = self.queues.node(self.queues.find(key)?);
        node.note_use();
        Some(&node.value)
    }

    /// Returns the value that made way. A key that was here keeps its queue and its uses.
    pub(super) fn insert(&mut self, key: Key, value: V, weight: u32) -> Option<V> {
        let (queue, uses, removed) = match self.queues.find(&key) {
            Some(place) => {
                let node = self.queues.node(place);
                (node.queue, node.uses(), Some(self.remove(place)))
            }
            None if self.queues.is_full() => (Queue::Small, 0, self.evict()),
            None if self.ghosts.take(&key) => (Queue::Main, 0, None),
            None => (Queue::Small, 0, None),
        };
        self.queues.push(key, value, weight, queue, uses);
        self.ghosts.fit(self.queues.len());
        removed
    }

    pub(super) fn remove_if(&mut self, key: &Key, is_meant: impl FnOnce(&V) -> bool) -> Option<V> {
        let place = self.queues.find(key)?;
        is_meant(&self.queues.node(place).value).then(|| self.remove_outdated(place))
    }

    pub(super) fn len(&self) -> usize {
        self.queues.len()
    }

    pub(super) fn weight_of(&self, key: &Key) -> u32 {
        self.queues.find(key).map_or(0, |place| self.queues.node(place).weight())
    }

    pub(super) fn weight(&self) -> u64 {
        self.queues.weight(Queue::Small) + self.queues.weight(Queue::Main)
    }

    /// Removes a few values that are dead. Eviction alone would leave those in the main queue for as
    /// long as the small one has any to give, and they would keep new values out.
    pub(super) fn sweep(&mut self, now: Instant) -> Vec<V> {
        let mut removed = Vec::new();
        for _ in 0..SWEEP_STEPS.min(self.queues.len()) {
            if self.cursor as usize >= self.queues.len() {
                self.cursor = 0;
            }
            if self.queues.node(self.cursor).value.is_dead(now) {
                // Another value takes its place, and is checked next.
                removed.push(self.remove_outdated(self.cursor));
            } else {
                self.cursor += 1;
            }
        }
        removed
    }

    /// `None` if the shard is empty.
    pub(super) fn evict(&mut self) -> Option<V> {
        loop {
            let is_small_due = self.queues.weight(Queue::Small) > self.weight() / SMALL_SHARE
                || self.queues.oldest(Queue::Main).is_none();
            let place =
                self.queues.oldest(if is_small_due { Queue::Small } else { Queue::Main })?;
            let node = self.queues.node(place);
            match (node.queue, node.uses()) {
                (Queue::Small, USES_TO_STAY..) => self.queues.move_to_main(place, 0),
                (Queue::Small, _) => {
                    self.ghosts.add(&node.key);
                    return Some(self.remove(place));
                }
                (Queue::Main, 0) => return Some(self.remove(place)),
                (Queue::Main, uses) => self.queues.move_to_main(place, uses - 1),
            }
        }
    }

    /// The key of a value that was invalidated or has expired is as popular as it was. So if it had
    /// earned the main queue, its next value goes there too.
    fn remove_outdated(&mut self, place: Place) -> V {
        let node = self.queues.node(place);
        if node.queue == Queue::Main || node.uses() >= USES_TO_STAY {
            self.ghosts.add(&node.key);
        }
        self.remove(place)
    }

    fn remove(&mut self, place: Place) -> V {
        let value = self.queues.remove(place);
        value.note_removed();
        value
    }
}
