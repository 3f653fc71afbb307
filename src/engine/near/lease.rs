//! Until when the near tier may be served.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::Instant;

/// Times are nanoseconds from `origin`.
pub(super) struct Lease {
    origin: Instant,
    /// Zero while it is revoked.
    end: AtomicU64,
    /// When it was last revoked, or had run out before that.
    lost: AtomicU64,
}

impl Lease {
    pub(super) fn new() -> Self {
        Self { origin: Instant::now(), end: AtomicU64::new(0), lost: AtomicU64::new(0) }
    }

    #[inline]
    pub(super) fn is_held(&self, now: Instant) -> bool {
        self.offset(now) < self.end.load(SeqCst)
    }

    /// Up to when the copies are known to be valid. That is in the future while the lease is held.
    pub(super) fn held_until(&self) -> Instant {
        self.origin + Duration::from_nanos(self.end.load(SeqCst).max(self.lost.load(SeqCst)))
    }

    pub(super) fn extend_to(&self, end: Instant) {
        self.end.store(self.offset(end), SeqCst);
    }

    pub(super) fn revoke(&self) {
        self.lost.fetch_max(self.end.load(SeqCst).min(self.offset(Instant::now())), SeqCst);
        self.end.store(0, SeqCst);
    }

    #[inline]
    fn offset(&self, time: Instant) -> u64 {
        u64::try_from(time.saturating_duration_since(self.origin).as_nanos()).unwrap_or(u64::MAX)
    }
}
