//! A running fill whose request has gone: its client hung up, or took a stale answer instead.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::background::BackgroundFills;
use crate::util::BoxFuture;

pub(super) struct Orphan {
    /// The rest of the fill. Its response is for nobody, and waiters get only what it shares.
    work: BoxFuture<'static, ()>,
    rescue: Rescue,
}

/// Whether an orphan that no waiter carries on is finished in the background.
#[derive(Clone)]
pub(super) struct Rescue {
    pub(super) background: BackgroundFills,
    /// From when on it is, if ever.
    pub(super) from: Option<Instant>,
    pub(super) max_wait: Duration,
}

impl Orphan {
    pub(super) fn new(work: BoxFuture<'static, ()>, rescue: Rescue) -> Self {
        Self { work, rescue }
    }

    /// A panic in the handler ends the fill, and not the request that was only carrying it.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        catch_unwind(AssertUnwindSafe(|| self.work.as_mut().poll(cx))).unwrap_or(Poll::Ready(()))
    }

    /// No request will carry it on.
    pub(super) fn abandon(self) {
        let Rescue { background, from, max_wait } = self.rescue;
        if from.is_some_and(|from| Instant::now() >= from)
            && let Some(room) = background.room()
        {
            room.run(max_wait, self.work);
        }
    }
}
