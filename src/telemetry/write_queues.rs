//! The figures of write-behind queues, for [`Stats`](crate::Stats) and for `metrics`.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use crate::util::lock;

/// One write-behind queue.
///
/// The first four figures are the whole fleet's, as this instance last heard them. The counts of
/// writes and failures are this instance's own.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct WriteQueue {
    /// Keys with a write that is on its way to the database.
    pub depth: u64,
    /// How long the oldest of those writes has waited.
    pub oldest_age: Duration,
    /// How long ago the store last answered. `oldest_age` counts on meanwhile.
    pub figures_age: Duration,
    /// Records that kept failing, and wait for you to retry or discard them.
    pub set_aside: u64,
    /// The size of all the keys, values and tags in the queue.
    pub bytes: u64,
    /// Writes that the queue took.
    pub accepted: u64,
    /// Writes for which it returned `Err`.
    pub refused: u64,
    /// Records that the writer has written. Writes to one key merge, so they are fewer.
    pub written: u64,
    /// Calls of the writer that failed, panicked or hung, and records that didn't decode.
    pub failures: u64,
    /// How often a record was claimed that has a field which this instance's type lacks.
    pub unknown_fields: u64,
    /// Whether the queue is known to outlive a restart of its store: Redis with an append-only file.
    pub is_durable: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum WriteEvent {
    Accepted,
    Refused,
    Written,
    Failure,
    UnknownFields,
}

/// Those of one cache.
pub(crate) struct WriteQueues {
    #[cfg_attr(not(feature = "metrics"), expect(dead_code, reason = "it is only a label"))]
    cache: String,
    queues: Mutex<BTreeMap<String, Arc<WriteCounters>>>,
}

pub(crate) struct WriteCounters {
    figures: Mutex<WriteQueue>,
    heard_at: Mutex<Instant>,
    place: QueuePlace,
    #[cfg(feature = "metrics")]
    exported: super::write_metrics::WriteMetrics,
}

/// Held while a queue is in use. The figures of one that isn't make room for another's.
#[derive(Clone, Default)]
pub(crate) struct QueuePlace(Arc<()>);

impl WriteQueues {
    pub(crate) const MAX: usize = 256;

    pub(super) fn new(cache: &str) -> Self {
        Self { cache: cache.to_owned(), queues: Mutex::default() }
    }

    /// `None` if it would be one more than [`Self::MAX`].
    pub(crate) fn counters(&self, name: &str) -> Option<(Arc<WriteCounters>, QueuePlace)> {
        let mut queues = lock(&self.queues);
        if queues.len() >= Self::MAX && !queues.contains_key(name) {
            let unused = queues.iter().find(|(_, queue)| Arc::strong_count(&queue.place.0) == 1);
            let unused = unused?.0.clone();
            queues.remove(&unused);
        }
        let new = || WriteCounters {
            figures: Mutex::default(),
            heard_at: Mutex::new(Instant::now()),
            place: QueuePlace::default(),
            #[cfg(feature = "metrics")]
            exported: super::write_metrics::WriteMetrics::new(&self.cache, name),
        };
        let counters = queues.entry(name.to_owned()).or_insert_with(|| Arc::new(new()));
        Some((Arc::clone(counters), counters.place.clone()))
    }

    pub(super) fn snapshot(&self) -> BTreeMap<String, WriteQueue> {
        let figures = |counters: &WriteCounters| {
            let (figures, figures_age) =
                (lock(&counters.figures).clone(), lock(&counters.heard_at).elapsed());
            let oldest_age =
                if figures.depth > 0 { figures.oldest_age + figures_age } else { Duration::ZERO };
            WriteQueue { oldest_age, figures_age, ..figures }
        };
        lock(&self.queues).iter().map(|(name, queue)| (name.clone(), figures(queue))).collect()
    }
}

impl WriteCounters {
    pub(crate) fn count(&self, event: WriteEvent, times: usize) {
        let mut figures = lock(&self.figures);
        *match event {
            WriteEvent::Accepted => &mut figures.accepted,
            WriteEvent::Refused => &mut figures.refused,
            WriteEvent::Written => &mut figures.written,
            WriteEvent::Failure => &mut figures.failures,
            WriteEvent::UnknownFields => &mut figures.unknown_fields,
        } += times as u64;
        #[cfg(feature = "metrics")]
        self.exported.count(event as usize, times as u64);
    }

    pub(crate) fn set_levels(&self, depth: u64, oldest_age: Duration, set_aside: u64, bytes: u64) {
        *lock(&self.heard_at) = Instant::now();
        let mut figures = lock(&self.figures);
        *figures = WriteQueue { depth, oldest_age, set_aside, bytes, ..*figures };
        #[cfg(feature = "metrics")]
        self.exported.set_levels(depth, oldest_age, set_aside);
    }

    pub(crate) fn set_durable(&self, is_durable: bool) {
        lock(&self.figures).is_durable = is_durable;
    }
}
