//! The fleet's near tiers as one instance sees them: being one, waiting for the others, and
//! removing dead ones. Every wait is on this process's monotonic clock.

mod tally;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use self::tally::TallyWait;
use super::deadline::{time_to_reconnect, within};
use crate::Error;
use crate::store::Position;
use crate::store::feed::{Feed, Member, Receipt, Renewal, Roster};
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::util::{lock, wait_until};

/// Healthy members answer within a few round trips, so the first polls don't pause.
const EAGER_POLLS: u32 = 3;
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(25);

pub(in crate::engine) struct Members {
    feed: Arc<dyn Feed>,
    /// This instance, and its lease.
    id: Token,
    lease: Duration,
    timeout: Duration,
    /// The latest epoch, and when any lease granted under an earlier one has run out.
    epoch: Mutex<Option<(Token, Instant)>>,
    /// Held while a renewal is on its way.
    renewing: tokio::sync::Mutex<()>,
    /// When an invalidation last asked for a large fleet's roster.
    listed_at: Mutex<Option<Instant>>,
}

impl Members {
    pub(super) fn new(feed: Arc<dyn Feed>, lease: Duration, timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            feed,
            id: Token::random(),
            lease,
            timeout,
            epoch: Mutex::default(),
            renewing: Default::default(),
            listed_at: Mutex::default(),
        })
    }

    pub(in crate::engine) fn lease(&self) -> Duration {
        self.lease
    }

    /// Joins or stays, acknowledges the log up to `applied`, and reads what follows.
    pub(in crate::engine) async fn renew(
        &self,
        applied: Option<Position>,
    ) -> Result<Renewal, Error> {
        let _renewing = self.renewing.lock().await;
        let renewal =
            within(self.patience(), self.feed.renew(self.id, self.lease, applied)).await?;
        self.note_epoch(renewal.position.epoch);
        Ok(renewal)
    }

    /// Waits a little for a renewal that is on its way. It races with a farewell, which takes another
    /// connection. If it came second it would list this member again, and the next invalidation
    /// would wait for a whole lease.
    pub(in crate::engine) async fn await_renewal(&self) {
        let _ = within(self.timeout, async { Ok(self.renewing.lock().await) }).await;
    }

    /// The next records after `position`, or none when it is time to renew the lease.
    pub(in crate::engine) async fn next_records(
        &self,
        position: Position,
    ) -> Result<Vec<Vec<Scope>>, Error> {
        let limit = self.lease / 4;
        within(limit + self.patience(), self.feed.wait(position, limit)).await
    }

    /// Drops the connection that follows the log.
    pub(in crate::engine) fn disconnect(&self) {
        self.feed.disconnect();
    }

    /// Either call may have to connect first.
    fn patience(&self) -> Duration {
        time_to_reconnect(self.timeout)
    }

    /// A new epoch means that the member list may have been lost, while its members hold leases.
    /// Returns when those have run out.
    pub(in crate::engine) fn note_epoch(&self, epoch: Token) -> Instant {
        let mut known = lock(&self.epoch);
        let settled = match *known {
            Some((known, settled)) if known == epoch => settled,
            Some(_) => Instant::now() + self.lease,
            None => Instant::now(),
        };
        *known = Some((epoch, settled));
        settled
    }

    /// Returns `Ok` when no other instance can serve a copy that the receipt's record covers.
    pub(super) async fn await_acknowledgements(&self, receipt: Receipt) -> Result<(), Error> {
        match receipt {
            Receipt::SmallFleet(roster) => self.await_each(roster).await,
            Receipt::LargeFleet { record, members } => {
                let settled = self.note_epoch(record.epoch);
                TallyWait::new(self, record).run(members).await?;
                wait_until(settled).await;
            }
        }
        Ok(())
    }

    /// The members that haven't acknowledged `record`. A large fleet's roster is costly, so this
    /// lists none if it was asked less than a lease ago, or if the store doesn't answer.
    async fn list_those_behind(&self, record: Position) -> Vec<Member> {
        {
            let mut listed_at = lock(&self.listed_at);
            if listed_at.is_some_and(|listed_at| listed_at.elapsed() < self.lease) {
                return Vec::new();
            }
            *listed_at = Some(Instant::now());
        }
        let mut members = self.list_others().await;
        members.retain(|member| !member.applied.reaches(record));
        members
    }

    /// Lists none if the store doesn't answer.
    async fn list_others(&self) -> Vec<Member> {
        let roster = within(self.timeout, self.feed.roster()).await;
        roster.map_or(Vec::new(), |roster| self.others(roster.members))
    }

    /// Waits until each member acknowledges the roster's position, or its lease has run out.
    async fn await_each(&self, roster: Roster) {
        let appended = Instant::now();
        let settled = self.note_epoch(roster.position.epoch);
        let mut behind = self.others(roster.members);
        let mut silent = Vec::new();
        for polls in 0_u32.. {
            // A lease granted after the record was appended starts with the record applied.
            silent.extend(behind.extract_if(.., |member| appended.elapsed() >= member.lease));
            let Some(last_end) = behind.iter().map(|member| appended + member.lease).max() else {
                break;
            };
            if polls >= EAGER_POLLS {
                sleep_until(
                    last_end.min(Instant::now() + (appended.elapsed() / 4).min(LONGEST_POLL_PAUSE)),
                )
                .await;
            }
            // If the store doesn't answer, the leases run out all the same.
            if let Ok(Ok(latest)) =
                timeout_at(last_end, within(self.timeout, self.feed.roster())).await
            {
                keep_those_behind(&mut behind, roster.position, &latest);
            }
        }
        self.forget(&silent).await;
        wait_until(settled).await;
    }

    /// Removes members that died, so that the next invalidation needn't wait for them. The more
    /// members there are, the less often each does it.
    pub(in crate::engine) async fn keep_sweeping(&self) {
        loop {
            let others = self.list_others().await;
            sleep(others.iter().map(|member| member.lease).fold(self.lease, Duration::max)).await;
            self.forget(&others).await;
            sleep(self.lease.mul_f64(others.len().saturating_sub(1) as f64)).await;
        }
    }

    /// If this fails, the next invalidation waits one lease.
    pub(in crate::engine) async fn leave(&self) {
        let _ = within(self.timeout, self.feed.leave(self.id)).await;
    }

    /// `members` were listed at least their lease ago, so one that hasn't renewed since holds none.
    async fn forget(&self, members: &[Member]) {
        if !members.is_empty() {
            let _ = within(self.timeout, self.feed.forget(members)).await;
        }
    }

    fn others(&self, mut members: Vec<Member>) -> Vec<Member> {
        members.retain(|member| member.id != self.id);
        members
    }
}

fn keep_those_behind(behind: &mut Vec<Member>, record: Position, latest: &Roster) {
    // A member may also be missing because the list was lost, or was read from a replica that lags.
    if latest.position.reaches(record) {
        let applied: HashMap<Token, Position> =
            latest.members.iter().map(|member| (member.id, member.applied)).collect();
        let lags = |applied: &Position| !applied.reaches(record);
        behind.retain(|member| applied.get(&member.id).is_some_and(lags));
    }
}
