//! Whether an entry will do for one read of a value.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::spec::Spec;
use crate::engine::EntryRule;
use crate::store::entry::Entry;
use crate::store::key::Key;
use crate::store::reuse::{Failure, Reuse};

#[derive(Clone)]
pub(super) struct ValueRule {
    pub(super) spec: Spec,
    /// Whether the loader can run in the background.
    pub(super) can_refresh: bool,
}

impl<T: Serialize + DeserializeOwned, E> EntryRule<Result<T, E>> for ValueRule {
    /// A value has no variants.
    fn variant(&self, _: &[String]) -> Key {
        self.spec.key::<T>()
    }

    fn reuse(&self, entry: &Entry, now: Instant) -> Reuse {
        let is_due = self.can_refresh
            && entry.lifetime.is_expiring(self.spec.ageing.refresh_ahead, entry.elapsed(now));
        match (entry.is_fresh(now), is_due) {
            _ if !self.spec.is_covered_by(entry) => Reuse::Declined,
            (true, false) => Reuse::Fresh,
            (true, true) => Reuse::Expiring,
            (false, true) if entry.is_servable(now) => Reuse::WhileRevalidating,
            (false, _) => Reuse::Expired,
        }
    }

    fn covers(&self, _: Failure, entry: &Entry, now: Instant) -> bool {
        !self.spec.ageing.stale_if_error.is_zero() && entry.elapsed(now) < entry.lifetime.if_error
    }

    fn may_carry_a_fill(&self) -> bool {
        true
    }

    fn answer(&self, entry: Arc<Entry>) -> Option<Result<T, E>> {
        self.spec.read(&entry).map(Ok)
    }
}
