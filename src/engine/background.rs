//! Fills that no request is waiting for. They are bounded in number and in time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::timeout;

use super::context::Context;
use super::query::Query;
use crate::util::{detach, lock};

/// The most that run at once for one handler, so that a slow route leaves room for the others.
const MAX_OF_A_HANDLER: usize = 64;
/// With this many in all, a handler gets only its first.
const MAX_IN_ALL: usize = 1024;
/// The least time that each gets.
const TIMEOUT: Duration = Duration::from_secs(60);

/// How many are running for each handler.
#[derive(Clone, Default)]
pub(super) struct BackgroundFills(Arc<Mutex<HashMap<u64, usize>>>);

/// The means to run one fill of a request in the background.
pub(super) struct Background {
    fills: BackgroundFills,
    handler: u64,
    limit: Duration,
    context: Context,
}

/// One of them, which is counted until this is dropped.
struct Counted(BackgroundFills, u64);

impl BackgroundFills {
    pub(super) fn have_room_for(&self, handler: u64) -> bool {
        has_room(&lock(&self.0), handler)
    }
}

fn has_room(running: &HashMap<u64, usize>, handler: u64) -> bool {
    let is_within =
        |own: &usize| *own < MAX_OF_A_HANDLER && running.values().sum::<usize>() < MAX_IN_ALL;
    running.get(&handler).is_none_or(is_within)
}

impl Background {
    /// Takes the context of the request that is running. `None` if the user's hook for that panics.
    pub(super) fn of(query: &Query) -> Option<Self> {
        Some(Self {
            fills: query.engine.background().clone(),
            handler: query.handler.number,
            limit: TIMEOUT.max(query.options.max_wait),
            context: query.engine.capture_context()?,
        })
    }

    /// Runs `fill` under the current span, or drops it if there is no room.
    pub(super) fn run(self, fill: impl Future<Output = ()> + Send + 'static) {
        let Self { fills, handler, limit, context } = self;
        let mut running = lock(&fills.0);
        if !has_room(&running, handler) {
            return;
        }
        *running.entry(handler).or_default() += 1;
        drop(running);
        let counted = Counted(fills, handler);
        detach(async move {
            if timeout(limit, context.run(fill)).await.is_err() {
                tracing::warn!(?limit, "a background fill ran out of time");
            }
            drop(counted);
        });
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut running = lock(&self.0.0);
        if let Some(count @ 2..) = running.remove(&self.1) {
            running.insert(self.1, count - 1);
        }
    }
}
