//! The near tier's lease. This instance serves its copies only while it holds one, and an
//! invalidation waits until each member has acknowledged it or that member's lease has run out.

mod lag;
mod members;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use self::lag::Lag;
pub(super) use self::members::Members;
use super::remote::{CONNECT_TIMEOUT, within};
use crate::store::Position;
use crate::store::memory::Memory;
use crate::store::scope::Scope;
use crate::{Error, ErrorKind};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long the tier stays off after the store has refused it.
const REFUSAL_PAUSE: Duration = Duration::from_secs(30);

/// The engine's handle on the task that follows the log. Dropping it ends that task.
pub(super) struct Near {
    lease: Arc<Lease>,
    pub(super) lag: Arc<Lag>,
    started: AtomicBool,
    wanted: watch::Sender<Wanted>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    NotYet,
    Yes,
    NoLonger,
}

struct Lease {
    origin: Instant,
    /// Nanoseconds from `origin` to its end.
    end: AtomicU64,
}

struct Follower {
    members: Arc<Members>,
    local: Arc<Memory>,
    lease: Arc<Lease>,
    lag: Arc<Lag>,
}

impl Near {
    pub(super) fn new(members: Arc<Members>, local: Arc<Memory>) -> Self {
        let lease = Arc::new(Lease { origin: Instant::now(), end: AtomicU64::new(0) });
        let (wanted, orders) = watch::channel(Wanted::NotYet);
        let lag = Arc::<Lag>::default();
        tokio::spawn(
            Follower { members, local, lease: Arc::clone(&lease), lag: Arc::clone(&lag) }
                .run(orders),
        );
        Self { lease, lag, started: AtomicBool::new(false), wanted }
    }

    pub(super) fn is_leased(&self, now: Instant) -> bool {
        self.lease.offset(now) < self.lease.end.load(Ordering::SeqCst)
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

impl Lease {
    fn offset(&self, time: Instant) -> u64 {
        u64::try_from(time.saturating_duration_since(self.origin).as_nanos()).unwrap_or(u64::MAX)
    }

    fn extend_to(&self, end: Instant) {
        self.end.store(self.offset(end), Ordering::SeqCst);
    }

    fn revoke(&self) {
        self.end.store(0, Ordering::SeqCst);
    }
}

impl Follower {
    async fn run(self, mut orders: watch::Receiver<Wanted>) {
        if !orders
            .wait_for(|wanted| *wanted != Wanted::NotYet)
            .await
            .is_ok_and(|wanted| *wanted == Wanted::Yes)
        {
            return;
        }
        tokio::select! {
            _ = async { orders.wait_for(|wanted| *wanted == Wanted::NoLonger).await.is_ok() } => {}
            () = self.keep_following() => {}
            () = self.members.keep_sweeping() => {}
        }
        self.lease.revoke();
        self.members.leave().await;
    }

    async fn keep_following(&self) {
        let mut refused = false;
        loop {
            let Err(cause) = self.follow(&mut refused).await;
            self.lease.revoke();
            self.members.feed.disconnect();
            self.members.leave().await;
            if cause.kind() == ErrorKind::Unavailable {
                tracing::debug!(%cause, "the near tier lost its connection");
                sleep(RETRY_PAUSE).await;
                continue;
            }
            if !std::mem::replace(&mut refused, true) {
                tracing::warn!(%cause, "the near tier is off: the store refuses a command that it needs");
            }
            sleep(REFUSAL_PAUSE).await;
        }
    }

    /// Follows the log until something fails. The lease is revoked when this starts.
    async fn follow(&self, refused: &mut bool) -> Result<std::convert::Infallible, Error> {
        let Members { feed, id, lease, timeout, .. } = &*self.members;
        let patience = CONNECT_TIMEOUT.max(*timeout);
        let mut applied: Option<Position> = None;
        loop {
            let sent = Instant::now();
            let renewal = within(patience, feed.renew(*id, *lease, applied)).await?;
            self.members.note_epoch(renewal.position.epoch);
            self.local.invalidate(renewal.scopes.as_deref().unwrap_or(&[Scope::ALL]));
            self.lag.applied(renewal.position, sent);
            // A twentieth is left out, for clocks that run at different rates.
            self.lease.extend_to(sent + *lease - *lease / 20);
            let acknowledged =
                applied.replace(renewal.position).is_none_or(|applied| applied == renewal.position);
            if acknowledged {
                let wait = feed.wait(renewal.position, *lease / 4);
                let records = within(*lease / 4 + patience, wait).await?;
                // Applied now, so that the next renewal acknowledges them.
                records.iter().for_each(|scopes| self.local.invalidate(scopes));
                let sequence = renewal.position.sequence + records.len() as u64;
                applied = Some(Position { sequence, ..renewal.position });
                if std::mem::take(refused) {
                    tracing::info!("the near tier is on again");
                }
            }
        }
    }
}
