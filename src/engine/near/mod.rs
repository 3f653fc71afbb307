//! When the near tier may be served. This instance serves its copies only while it holds a lease,
//! and an invalidation waits until each member has acknowledged it or that member's lease has run out.
//! The copies themselves are in `store::memory`, and are reached through [`super::local`].

mod demand;
mod follower;
mod lag;
mod lease;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use self::demand::Demand;
use self::follower::Follower;
use self::lag::Lag;
use self::lease::Lease;
use super::remote::Remote;
use crate::store::Position;
use crate::store::memory::Memory;

/// The engine's handle on the task that follows the log. Dropping it ends that task.
pub(super) struct Near {
    lease: Arc<Lease>,
    lag: Arc<Lag>,
    demand: Arc<Demand>,
    started: AtomicBool,
    wanted: watch::Sender<Wanted>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    NotYet,
    Yes,
    NoLonger,
}

impl Near {
    /// `None` if the store has no log to follow.
    pub(super) fn new(
        remote: &Arc<Remote>,
        local: Arc<Memory>,
        idle_after: Duration,
    ) -> Option<Self> {
        let demand = Arc::new(Demand::new(idle_after));
        let (lease, lag) = (Arc::new(Lease::new()), Arc::<Lag>::default());
        let follower = Follower {
            remote: Arc::downgrade(remote),
            members: Arc::clone(remote.members()?),
            local,
            lease: Arc::clone(&lease),
            lag: Arc::clone(&lag),
            demand: Arc::clone(&demand),
        };
        let (wanted, mut orders) = watch::channel(Wanted::NotYet);
        remote.worker().spawn(async move {
            let first =
                orders.wait_for(|wanted| *wanted != Wanted::NotYet).await.map(|wanted| *wanted);
            if first.is_ok_and(|wanted| wanted == Wanted::Yes) {
                // `orders` outlives the follower, so that `stop` waits until it has left.
                follower
                    .run(async { _ = orders.wait_for(|wanted| *wanted == Wanted::NoLonger).await })
                    .await;
            }
        });
        Some(Self { lease, lag, demand, started: AtomicBool::new(false), wanted })
    }

    #[inline]
    pub(super) fn is_leased(&self, now: Instant) -> bool {
        self.demand.note_use();
        self.lease.is_held(now)
    }

    /// Up to when the copies are known to be valid. `None` once the tier is stopped.
    pub(super) fn leased_until(&self) -> Option<Instant> {
        (*self.wanted.borrow() != Wanted::NoLonger).then(|| self.lease.held_until())
    }

    /// Whether a fill here has seen a position of the log that it hasn't reached.
    pub(super) fn is_behind(&self) -> bool {
        self.lag.is_behind()
    }

    /// A fill that is beginning found the log at `position`.
    pub(super) fn note_position(&self, position: Position) {
        self.lag.saw(position);
    }

    /// A request is about to read from the store.
    pub(super) fn note_read(&self) {
        self.start();
        self.demand.note_read();
    }

    pub(super) fn start(&self) {
        if !self.started.load(Ordering::Relaxed) && !self.started.swap(true, Ordering::Relaxed) {
            self.wanted.send_modify(|wanted| {
                if *wanted == Wanted::NotYet {
                    *wanted = Wanted::Yes;
                }
            });
        }
    }

    /// Returns when this instance has left the member list, or has failed to.
    pub(super) async fn stop(&self) {
        self.wanted.send_replace(Wanted::NoLonger);
        self.wanted.closed().await;
    }
}
