//! Durations, counted in buckets that double in size.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::stats::Latency;

/// Bucket `n` counts durations under `2^n` µs. The last is about a minute, and takes the rest.
const BUCKETS: usize = 27;

#[derive(Default)]
pub(super) struct Histogram {
    microseconds: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

impl Histogram {
    pub(super) fn record(&self, duration: Duration) {
        let microseconds = duration.as_micros() as u64;
        let bucket = (u64::BITS - microseconds.leading_zeros()) as usize;
        self.buckets[bucket.min(BUCKETS - 1)].fetch_add(1, Relaxed);
        self.microseconds.fetch_add(microseconds, Relaxed);
    }

    pub(super) fn snapshot(&self) -> Latency {
        let buckets = self.buckets.each_ref().map(|bucket| bucket.load(Relaxed));
        let count: u64 = buckets.iter().sum();
        let percentile = |percent: u64| {
            let mut below = 0;
            let bucket = buckets.iter().position(|bucket| {
                below += bucket;
                below > 0 && below * 100 >= count * percent
            });
            bucket.map_or(Duration::ZERO, |bucket| Duration::from_micros(1 << bucket))
        };
        Latency {
            count,
            total: Duration::from_micros(self.microseconds.load(Relaxed)),
            p50: percentile(50),
            p99: percentile(99),
        }
    }
}
