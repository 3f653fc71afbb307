//! One write-behind queue's series in the `metrics` crate.

use std::time::Duration;

use ::metrics::{Counter, Gauge, Unit, counter, describe_counter, describe_gauge, gauge};

const WRITES: &str = "output_cache_writes_total";
const FAILURES: &str = "output_cache_write_failures_total";
const UNKNOWN_FIELDS: &str = "output_cache_write_unknown_fields_total";
const DEPTH: &str = "output_cache_write_queue_depth";
const OLDEST_AGE: &str = "output_cache_write_queue_oldest_seconds";
const SET_ASIDE: &str = "output_cache_write_queue_set_aside";

pub(super) struct WriteMetrics {
    /// In the order of `WriteEvent`.
    counts: [Counter; 5],
    depth: Gauge,
    oldest_age: Gauge,
    set_aside: Gauge,
}

impl WriteMetrics {
    pub(super) fn new(cache: &str, queue: &str) -> Self {
        describe_counter!(WRITES, "Writes to a write-behind queue, by queue and result");
        describe_counter!(FAILURES, "Failed calls of a writer, and records that didn't decode");
        describe_counter!(
            UNKNOWN_FIELDS,
            "Claims of a record with a field that its type here lacks"
        );
        describe_gauge!(DEPTH, "Keys with a write that is on its way to the database");
        describe_gauge!(OLDEST_AGE, Unit::Seconds, "How long the oldest of those has waited");
        describe_gauge!(SET_ASIDE, "Records that kept failing, and were set aside");
        let labels = [("cache", cache.to_owned()), ("queue", queue.to_owned())];
        let writes = |result: &str| {
            counter!(WRITES, &[&labels[..], &[("result", result.to_owned())]].concat())
        };
        let (failures, unknown) = (counter!(FAILURES, &labels), counter!(UNKNOWN_FIELDS, &labels));
        Self {
            counts: [writes("accepted"), writes("refused"), writes("written"), failures, unknown],
            depth: gauge!(DEPTH, &labels),
            oldest_age: gauge!(OLDEST_AGE, &labels),
            set_aside: gauge!(SET_ASIDE, &labels),
        }
    }

    pub(super) fn count(&self, event: usize, times: u64) {
        self.counts[event].increment(times);
    }

    pub(super) fn set_levels(&self, depth: u64, oldest_age: Duration, set_aside: u64) {
        self.depth.set(depth as f64);
        self.oldest_age.set(oldest_age);
        self.set_aside.set(set_aside as f64);
    }
}
