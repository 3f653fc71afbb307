//! One write-behind queue's series in the `metrics` crate.

use std::time::Duration;

use super::series::Metric::{self, Counter, Gauge};
use super::series::Series;

const WRITES: Metric =
    Counter("output_cache_writes_total", "Writes to a write-behind queue, by queue and result");
const FAILURES: Metric = Counter(
    "output_cache_write_failures_total",
    "Failed calls of a writer, and records that didn't decode",
);
const UNKNOWN_FIELDS: Metric = Counter(
    "output_cache_write_unknown_fields_total",
    "Claims of a record with a field that its type here lacks",
);
const DEPTH: Metric =
    Gauge("output_cache_write_queue_depth", "Keys with a write that is on its way to the database");
const OLDEST_AGE: Metric =
    Gauge("output_cache_write_queue_oldest_seconds", "How long the oldest of those has waited");
const SET_ASIDE: Metric =
    Gauge("output_cache_write_queue_set_aside", "Records that kept failing, and were set aside");

pub(super) struct WriteMetrics {
    /// In the order of `WriteEvent`.
    counts: [Series; 5],
    levels: [Series; 3],
}

impl WriteMetrics {
    pub(super) fn new(cache: &str, queue: &str) -> Self {
        [WRITES, FAILURES, UNKNOWN_FIELDS, DEPTH, OLDEST_AGE, SET_ASIDE]
            .into_iter()
            .for_each(Metric::describe);
        let plain = |metric: Metric| metric.series(&[("cache", cache), ("queue", queue)]);
        let writes =
            |result| WRITES.series(&[("cache", cache), ("queue", queue), ("result", result)]);
        let counts = [
            writes("accepted"),
            writes("refused"),
            writes("written"),
            plain(FAILURES),
            plain(UNKNOWN_FIELDS),
        ];
        counts.iter().for_each(|counter| counter.add(0));
        Self { counts, levels: [DEPTH, OLDEST_AGE, SET_ASIDE].map(plain) }
    }

    pub(super) fn count(&self, event: usize, times: u64) {
        self.counts[event].add(times);
    }

    pub(super) fn set_levels(&self, depth: u64, oldest_age: Duration, set_aside: u64) {
        for (gauge, level) in
            self.levels.iter().zip([depth as f64, oldest_age.as_secs_f64(), set_aside as f64])
        {
            gauge.set(level);
        }
    }
}
