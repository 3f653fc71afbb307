//! The invalidation that has to follow a write, however that write ends.

use std::sync::Arc;

use super::Engine;
use super::remote::Debt;
use crate::route::Route;
use crate::store::outdated::Outdated;

/// `shutdown` waits for it. If it is dropped unsettled, as after a panic, it invalidates.
pub(crate) struct PendingWrite {
    engine: Arc<Engine>,
    outdated: Vec<Outdated>,
    debt: Option<Debt>,
    route: Option<Route>,
}

impl PendingWrite {
    pub(crate) fn new(engine: Arc<Engine>, outdated: Vec<Outdated>) -> Self {
        let debt = engine.remote().map(|remote| remote.incur_debt());
        Self { debt, route: Engine::running_route(), engine, outdated }
    }

    pub(super) fn is_for(&self, engine: &Arc<Engine>) -> bool {
        Arc::ptr_eq(&self.engine, engine)
    }

    /// Invalidates in the background while the write is still running.
    pub(crate) fn invalidate_early(&self) {
        drop(self.engine.start_invalidation(
            self.outdated.clone(),
            self.route.clone(),
            None,
            false,
        ));
    }

    /// The write is done. Invalidates what it was known to change, and `more`. A failure is logged and retried.
    pub(crate) async fn settle(mut self, mut more: Vec<Outdated>) {
        more.append(&mut self.outdated);
        let _ =
            self.engine.start_invalidation(more, self.route.take(), self.debt.take(), false).await;
    }

    /// The write turns out to make these outdated too.
    pub(crate) fn add(&mut self, outdated: impl Iterator<Item = Outdated>) {
        self.outdated.extend(outdated);
    }

    /// Nothing was written.
    pub(crate) fn cancel(mut self) {
        self.outdated.clear();
    }
}

impl Drop for PendingWrite {
    fn drop(&mut self) {
        drop(self.engine.start_invalidation(
            std::mem::take(&mut self.outdated),
            self.route.take(),
            self.debt.take(),
            false,
        ));
    }
}
