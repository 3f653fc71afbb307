//! The bytes that one cache's recordings hold, all together.
//!
//! A recording is kept until its client has read it, however slow that is. So the bytes stay charged
//! until then, and the recorders look at the total.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

/// Past this total, a body is read only as fast as its client takes it.
const READ_AHEAD_BYTES: usize = 32 << 20;
/// Past this one, a body is no longer recorded.
const MAX_BYTES: usize = 128 << 20;
/// A body is charged only beyond this length, so that large downloads hold up no page.
const FREE_BYTES: usize = 64 << 10;

/// What one recording has added to the total. Dropping it takes that off.
#[derive(Default)]
pub(super) struct Charge {
    total: Option<Arc<AtomicUsize>>,
    bytes: usize,
}

struct Charged(Bytes, #[expect(dead_code, reason = "it is only dropped")] Charge);

impl Charge {
    pub(super) fn to(total: &Arc<AtomicUsize>) -> Self {
        Self { total: Some(Arc::clone(total)), bytes: 0 }
    }

    /// Charges for a recording of `length`, unless the others have left no room.
    pub(super) fn grow_to(&mut self, length: usize) -> bool {
        let more = length.saturating_sub(FREE_BYTES + self.bytes);
        let Some(total) = self.total.as_ref().filter(|_| more > 0) else { return true };
        let others = total.fetch_add(more, Relaxed) - self.bytes;
        self.bytes += more;
        others < MAX_BYTES
    }

    pub(super) fn may_read_ahead(&self) -> bool {
        let others = |total: &Arc<AtomicUsize>| total.load(Relaxed) - self.bytes;
        self.bytes == 0 || self.total.as_ref().map_or(0, others) < READ_AHEAD_BYTES
    }

    /// Leaves the charge to `bytes`, until the last part of them is dropped.
    pub(super) fn pass_to(&mut self, bytes: Bytes) -> Bytes {
        if self.bytes == 0 {
            bytes
        } else {
            Bytes::from_owner(Charged(bytes, std::mem::take(self)))
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if let Some(total) = self.total.as_ref().filter(|_| self.bytes > 0) {
            total.fetch_sub(self.bytes, Relaxed);
        }
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
