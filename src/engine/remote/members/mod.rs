//! The fleet's near tiers as one instance sees them: being one, waiting for the others, and
//! removing dead ones. Every wait is on this process's monotonic clock.

mod acknowledgements;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use self::acknowledgements::Acknowledgements;
use super::deadline::{time_to_reconnect, within};
use crate::Error;
use crate::store::Position;
use crate::store::feed::{Feed, Receipt, Renewal};
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::util::{lock, wait_until};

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
    acknowledgements: Arc<Acknowledgements>,
}

impl Members {
    pub(super) fn new(feed: Arc<dyn Feed>, lease: Duration, timeout: Duration) -> Arc<Self> {
        let id = Token::random();
        Arc::new(Self {
            acknowledgements: Acknowledgements::new(Arc::clone(&feed), id, lease, timeout),
            feed,
            id,
            lease,
            timeout,
            epoch: Mutex::default(),
            renewing: Default::default(),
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

    /// The next records after `position`, or none after about `limit`. If it `acknowledges` that
    /// position, the two calls travel together.
    pub(in crate::engine) async fn next_records(
        &self,
        position: Position,
        acknowledges: bool,
        limit: Duration,
    ) -> Result<Vec<Vec<Scope>>, Error> {
        let acknowledge = async {
            if acknowledges { self.feed.acknowledge(self.id, position).await } else { Ok(()) }
        };
        let both = async { tokio::try_join!(biased; acknowledge, self.feed.wait(position, limit)) };
        within(limit + self.patience(), both).await.map(|((), records)| records)
    }

    /// How many members there were when they were last counted.
    pub(in crate::engine) fn count(&self) -> usize {
        self.feed.size()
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
    /// The receipt took `round_trip` to come.
    pub(super) async fn await_acknowledgements(
        &self,
        receipt: Receipt,
        round_trip: Duration,
    ) -> Result<(), Error> {
        let settled = self.note_epoch(receipt.record.epoch);
        self.acknowledgements.wait(receipt, round_trip).await?;
        wait_until(settled).await;
        Ok(())
    }

    /// Removes members that died, so that the next invalidation needn't wait for them. The more
    /// members there are, the less often each does it.
    pub(in crate::engine) async fn keep_sweeping(&self) {
        loop {
            let others = self.acknowledgements.roster().await.map_or(Vec::new(), |all| all.members);
            sleep(others.iter().map(|member| member.lease).fold(self.lease, Duration::max)).await;
            self.acknowledgements.forget(&others).await;
            sleep(self.lease.mul_f64(others.len().saturating_sub(1) as f64)).await;
        }
    }

    /// If this fails, the next invalidation waits one lease.
    pub(in crate::engine) async fn leave(&self) {
        let _ = within(self.timeout, self.feed.leave(self.id)).await;
    }
}
