//! The task that follows the store's log, applies it to the near tier, and renews the lease.

use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::lag::Lag;
use super::lease::Lease;
use crate::engine::remote::{Members, Remote};
use crate::store::Position;
use crate::store::memory::Memory;
use crate::store::scope::Scope;
use crate::{Error, ErrorKind};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How long the tier stays off after the store has refused it.
const REFUSAL_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Follower {
    pub(super) remote: Weak<Remote>,
    pub(super) members: Arc<Members>,
    pub(super) local: Arc<Memory>,
    pub(super) lease: Arc<Lease>,
    pub(super) lag: Arc<Lag>,
}

impl Follower {
    /// Follows the log until `stop` is ready, and then leaves the member list.
    pub(super) async fn run(self, stop: impl Future<Output = ()>) {
        tokio::select! {
            () = stop => {}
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
            self.members.disconnect();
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
    async fn follow(&self, refused: &mut bool) -> Result<Infallible, Error> {
        let lease = self.members.lease();
        let mut applied: Option<Position> = None;
        loop {
            let sent = Instant::now();
            let renewal = self.members.renew(applied).await?;
            self.local.invalidate(renewal.scopes.as_deref().unwrap_or(&[Scope::ALL]));
            self.lag.applied(renewal.position, sent);
            if !self.lease.is_held(Instant::now()) {
                // The copies may just have been dropped, and until the breakers close, every
                // request for them goes to its handler.
                self.remote.upgrade().inspect(|remote| remote.probe_now());
            }
            // A twentieth is left out, for clocks that run at different rates.
            self.lease.extend_to(sent + lease - lease / 20);
            let acknowledged =
                applied.replace(renewal.position).is_none_or(|applied| applied == renewal.position);
            if acknowledged {
                let records = self.members.next_records(renewal.position).await?;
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
