//! How large each handler's entries have lately been, so that a read can be weighed before it is sent.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Handlers that share a slot only make each other's estimate worse.
const SLOTS: usize = 1024;

/// Entries that are likely to be of a size.
#[derive(Clone, Copy)]
pub(in crate::engine) struct SizeClass {
    pub(in crate::engine) handler: u64,
    /// How large to take them for, until this process has read or stored one.
    pub(in crate::engine) assumed: usize,
}

/// Zero stands for no estimate.
pub(super) struct Sizes(Box<[AtomicUsize]>);

impl Sizes {
    pub(super) fn new() -> Self {
        Self((0..SLOTS).map(|_| AtomicUsize::new(0)).collect())
    }

    pub(super) fn expected(&self, class: SizeClass) -> usize {
        Some(self.slot(class).load(Relaxed)).filter(|&bytes| bytes > 0).unwrap_or(class.assumed)
    }

    /// The estimate jumps up to a larger entry, and sinks slowly towards smaller ones.
    pub(super) fn note(&self, class: SizeClass, bytes: usize) {
        let slot = self.slot(class);
        let old = slot.load(Relaxed);
        let new = bytes.max(old - old / 16).max(1);
        if new != old {
            slot.store(new, Relaxed);
        }
    }

    fn slot(&self, class: SizeClass) -> &AtomicUsize {
        &self.0[class.handler as usize % SLOTS]
    }
}
