//! The task that follows the store's log, applies it to the near tier, and renews the lease.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::demand::Demand;
use super::lag::Lag;
use super::lease::Lease;
use crate::engine::remote::{Members, Remote};
use crate::store::Position;
use crate::store::feed::{LARGE_FLEET, RECORDS_PER_WAIT, renewal_spacing};
use crate::store::memory::Memory;
use crate::store::scope::Scope;
use crate::util::wait_until;
use crate::{Error, ErrorKind};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// The pause after each further error that may pass, such as a used-up quota.
const ERROR_PAUSE: Duration = Duration::from_secs(1);
/// How long the tier stays off if the store won't let it wait for the log.
const REFUSAL_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Follower {
    pub(super) remote: Weak<Remote>,
    pub(super) members: Arc<Members>,
    pub(super) local: Arc<Memory>,
    pub(super) lease: Arc<Lease>,
    pub(super) lag: Arc<Lag>,
    pub(super) demand: Arc<Demand>,
}

/// What outlasts one connection, or an idle time.
#[derive(Default)]
struct Progress {
    /// How far the copies reflect the log. `None` drops them all at the next renewal.
    applied: Option<Position>,
    /// The store's errors since it last worked. An outage doesn't count.
    errors: u32,
    has_warned: bool,
}

enum Failed {
    Renewing(Error),
    Waiting(Error),
}

impl Follower {
    /// Follows the log whenever the tier is in demand. Leaves the member list when `stop` is ready.
    pub(super) async fn run(self, stop: impl Future<Output = ()>) {
        let (mut stop, mut progress) = (pin!(stop), Progress::default());
        loop {
            let time_to_leave = async {
                let is_stopped = tokio::select! {
                    () = &mut stop => true,
                    () = self.demand.until_idle() => false,
                };
                self.members.await_renewal().await;
                is_stopped
            };
            let is_stopped = tokio::select! {
                is_stopped = time_to_leave => is_stopped,
                never = self.keep_following(&mut progress) => match never {},
                () = self.members.keep_sweeping() => true,
            };
            self.leave().await;
            if is_stopped {
                return;
            }
            tokio::select! { () = &mut stop => return, () = self.demand.until_busy() => {} }
        }
    }

    async fn leave(&self) {
        self.lease.revoke();
        self.members.disconnect();
        self.members.leave().await;
    }

    async fn keep_following(&self, progress: &mut Progress) -> Infallible {
        loop {
            let Err(failed) = self.follow(progress).await;
            progress.applied = None;
            self.leave().await;
            let (Failed::Renewing(cause) | Failed::Waiting(cause)) = &failed;
            progress.errors += u32::from(cause.kind() != ErrorKind::Unavailable);
            // A new connection mends a single error, and a login that has expired.
            if cause.kind() == ErrorKind::Unavailable || progress.errors == 1 {
                tracing::debug!(%cause, "the near tier lost its connection");
                sleep(RETRY_PAUSE).await;
                continue;
            }
            if !std::mem::replace(&mut progress.has_warned, true) {
                tracing::warn!(%cause, "the near tier is off: the store refuses a command that it needs");
            }
            let lacks_command = matches!(failed, Failed::Waiting(_)) && cause.is_lasting();
            sleep(if lacks_command { REFUSAL_PAUSE } else { ERROR_PAUSE }).await;
        }
    }

    /// Follows the log until something fails. The lease is revoked when this starts.
    async fn follow(&self, progress: &mut Progress) -> Result<Infallible, Failed> {
        let lease = self.members.lease();
        loop {
            let sent = Instant::now();
            let renewal = self.members.renew(progress.applied).await.map_err(Failed::Renewing)?;
            self.local.invalidate(renewal.scopes.as_deref().unwrap_or(&[Scope::ALL]));
            self.lag.applied(renewal.position, sent);
            if !self.lease.is_held(Instant::now()) {
                // The copies may just have been dropped, and until the breakers close, every
                // request for them goes to its handler.
                if let Some(remote) = self.remote.upgrade() {
                    remote.probe_now();
                }
            }
            // A twentieth is left out, for clocks that run at different rates.
            self.lease.extend_to(sent + lease - lease / 20);
            let before = progress.applied.replace(renewal.position);
            let is_acknowledged =
                before.is_none_or(|acknowledged| acknowledged == renewal.position);
            let members = self.members.count();
            // In a small fleet each record is acknowledged at once, and the lease renewed four times in
            // its length. A large one's members acknowledge by renewing, and pause in between, or
            // under steady writes they would take all of the store's time.
            if members < LARGE_FLEET {
                self.await_records(progress, is_acknowledged, sent, true).await?;
            } else {
                if is_acknowledged {
                    self.await_records(progress, true, sent, false).await?;
                }
                wait_until(sent + renewal_spacing(members, lease)).await;
            }
        }
    }

    /// Applies the next records as they come, and returns when it is time to renew. If it `goes_on`
    /// after the first ones, it acknowledges them itself. The last renewal was sent at `renewed`.
    async fn await_records(
        &self,
        progress: &mut Progress,
        mut is_acknowledged: bool,
        renewed: Instant,
        goes_on: bool,
    ) -> Result<(), Failed> {
        let renew_at = Instant::now() + self.members.lease() / 4;
        while let Some(position) = progress.applied {
            let limit = renew_at.saturating_duration_since(Instant::now());
            let records = self.members.next_records(position, !is_acknowledged, limit).await;
            let records = records.map_err(Failed::Waiting)?;
            records.iter().for_each(|scopes| self.local.invalidate(scopes));
            let applied =
                Position { sequence: position.sequence + records.len() as u64, ..position };
            self.lag.applied(applied, renewed);
            (progress.applied, progress.errors, is_acknowledged) = (Some(applied), 0, false);
            if std::mem::take(&mut progress.has_warned) {
                tracing::info!("the near tier is on again");
            }
            // Only a renewal gets past a gap in the log, and it is the quicker way through a flood.
            let is_steady = (1..RECORDS_PER_WAIT).contains(&records.len());
            if !goes_on || !is_steady || Instant::now() >= renew_at {
                break;
            }
        }
        Ok(())
    }
}
