//! What the readers and writers have seen, and the verdict on it.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::data::{self, ITEMS};
use crate::support::Seen;

/// The least version that a read of each item may return.
#[derive(Default)]
pub(crate) struct Floors([AtomicU64; ITEMS]);

#[derive(Default)]
pub(crate) struct History {
    /// Raised by acknowledged invalidations, which bind every instance.
    pub(crate) floors: Floors,
    pub(crate) reads: AtomicU64,
    pub(crate) acknowledged: AtomicU64,
    pub(crate) failed: AtomicU64,
    pub(crate) last_fault: Mutex<&'static str>,
    outcomes: Mutex<BTreeMap<String, u64>>,
    stale: Mutex<Vec<String>>,
}

impl Floors {
    pub(crate) fn of(&self, item: usize) -> u64 {
        self.0[item].load(SeqCst)
    }

    pub(crate) fn raise(&self, item: usize, version: u64) {
        self.0[item].fetch_max(version, SeqCst);
    }
}

impl History {
    /// `floor` is the item's floor from before the read began.
    pub(crate) fn record_read(&self, instance: usize, item: usize, floor: u64, seen: &Seen) {
        let version = (seen.outcome() != "fwd=bypass; detail=overloaded").then(|| {
            let version = seen.text().strip_prefix(&format!("{item} ")).expect("the right item");
            version.parse::<u64>().unwrap()
        });
        if let Some(version) = version.filter(|version| *version < floor) {
            self.stale.lock().unwrap().push(format!(
                "instance {instance} read version {version} of {}, not {floor} ({}; last fault: {})",
                data::path(item),
                seen.outcome(),
                self.last_fault.lock().unwrap(),
            ));
        }
        *self.outcomes.lock().unwrap().entry(seen.outcome().to_owned()).or_default() += 1;
        self.reads.fetch_add(1, SeqCst);
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.stale.lock().unwrap().is_empty()
    }

    pub(crate) fn judge(&self) {
        let (outcomes, stale) = (self.outcomes.lock().unwrap(), self.stale.lock().unwrap());
        let reads = self.reads.load(SeqCst);
        let hits = outcomes.iter().filter(|(outcome, _)| outcome.starts_with("hit"));
        let hit_ratio = hits.map(|(_, count)| *count as f64).sum::<f64>() / reads as f64;
        let (acknowledged, failed) = (self.acknowledged.load(SeqCst), self.failed.load(SeqCst));
        println!("{reads} reads, {} stale, hit ratio {hit_ratio:.3}", stale.len());
        println!("{acknowledged} invalidations acknowledged, {failed} failed\n{outcomes:#?}");
        assert!(stale.is_empty(), "stale reads:\n{}", stale[..stale.len().min(10)].join("\n"));
    }
}
