//! Noticing [`InvalidateTags`] that no `CacheLayer` acts on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use http::Extensions;

use crate::middleware::NO_CACHE_LAYER;
use crate::store::outdated::Outdated;
use crate::{Cache, InvalidateTags};

/// A response extension beside tags that nobody has promised to invalidate. If it is dropped before a
/// `CacheLayer` has seen it, they are lost.
#[derive(Clone, Default)]
pub(super) struct Unheeded(Arc<Alarm>);

#[derive(Default)]
struct Alarm {
    is_off: AtomicBool,
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if !*self.is_off.get_mut() {
            tracing::error!(
                "a response's `InvalidateTags` were lost, so old pages stay. It was dropped, or {NO_CACHE_LAYER}"
            );
        }
    }
}

/// What a response's tags stand for, if it has any. The caller has to invalidate that.
pub(super) fn take_on(cache: &Cache, response: &Extensions) -> Option<Vec<Outdated>> {
    if let Some(Unheeded(alarm)) = response.get() {
        alarm.is_off.store(true, Ordering::Relaxed);
    }
    response.get().map(|InvalidateTags(tags)| cache.tags(tags).collect())
}
