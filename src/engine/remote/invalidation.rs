//! One invalidation: delete the stamps in every partition, then wait for the near tiers.
//!
//! A soft purge takes the same steps. Near tiers drop their copies, and read the stale entries back.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::instrument::WithSubscriber;

use super::Remote;
use super::debts::Debt;
use crate::Error;
use crate::store::feed::Receipt;
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::util::lock;

const REPLAY_POLL_PAUSE: Duration = Duration::from_millis(10);

/// From a store with near tiers, its receipt and how long that took to come.
type Delivered = Result<Option<(Receipt, Duration)>, Error>;

pub(super) struct Invalidation {
    remote: Arc<Remote>,
    scopes: Arc<[Scope]>,
    ending: Ending,
    /// Open until every partition has the scopes, or has them in its backlog.
    debt: Option<Debt>,
}

impl Invalidation {
    pub(super) fn new(remote: Arc<Remote>, scopes: Vec<Scope>, ending: Ending, debt: Debt) -> Self {
        Self { remote, scopes: scopes.into(), ending, debt: Some(debt) }
    }

    pub(super) async fn run(mut self) -> Result<(), Error> {
        let mut first_pass = Ok(());
        // Partitions get it at different moments, and so do the log and the stamps of a key-value
        // store. In between, a page may be built from an old value that it hasn't reached, and be
        // stored under new stamps. The second pass ends that page.
        if !self.remote.invalidates_in_one_step() {
            first_pass = self.await_near_tiers(self.deliver().await).await;
        }
        let delivered = self.deliver().await;
        let has_failed = first_pass.is_err() || delivered.is_err();
        if let Some(debt) = self.debt.take()
            && has_failed
            && !self.remote.invalidates_in_one_step()
        {
            self.repeat_after_replay(debt);
        }
        first_pass.and(self.await_near_tiers(delivered).await)
    }

    /// Makes it again, after it has failed on a store that takes several steps.
    ///
    /// A partition that missed it still has the old values. Until that partition gets the replay,
    /// another instance can build a page from one, and store the page in a partition that has had the
    /// invalidation already. Only a whole new invalidation ends that page.
    fn repeat_after_replay(&self, debt: Debt) {
        let Remote { repeats, repeater, worker, .. } = &*self.remote;
        lock(repeats).add(self.scopes.iter().copied());
        let Some(running) = worker.claim(repeater) else { return };
        // The task doesn't keep a dropped cache alive.
        let remote = Arc::downgrade(&self.remote);
        worker.spawn(async move {
            while remote.upgrade().is_some_and(|remote| remote.has_backlog()) {
                sleep(REPLAY_POLL_PAUSE).await;
            }
            let Some(remote) = remote.upgrade() else { return };
            // First, so that a later failure starts another task.
            drop(running);
            let Some(batch) = std::mem::take(&mut *lock(&remote.repeats)).batch(|_| true) else {
                return;
            };
            // If it fails too, it is repeated in its turn.
            let _ = Self::new(remote, batch.items, Ending::Invalidated, debt).run().await;
        });
    }

    async fn deliver(&self) -> Delivered {
        let Remote { partitions, members, near_tier, .. } = &*self.remote;
        // Near tiers follow partition 0. Its record comes last, or one of them could drop its copy
        // and read it back from a partition that still has the old stamp.
        let (last, others) = partitions.split_at(usize::from(members.is_some()));
        let mut deliveries = JoinSet::new();
        for partition in others {
            let (partition, scopes) = (Arc::clone(partition), Arc::clone(&self.scopes));
            let ending = self.ending;
            let delivery = async move { partition.deliver(&scopes, ending).await.map(drop) };
            deliveries.spawn(delivery.with_current_subscriber());
        }
        let others: Result<(), Error> = deliveries.join_all().await.into_iter().collect();
        let Some(last) = last.first() else { return others.map(|()| None) };
        let sent = Instant::now();
        let receipt = last.deliver(&self.scopes, self.ending).await;
        // Our own near tier comes last, or a concurrent read could copy the old entry back from the
        // store. A partition that failed has an open breaker by now, so nothing reads it.
        near_tier.invalidate(&self.scopes);
        others.and(receipt).map(|receipt| receipt.zip(Some(sent.elapsed())))
    }

    async fn await_near_tiers(&self, delivered: Delivered) -> Result<(), Error> {
        if let (Some(members), Some((receipt, round_trip))) = (&self.remote.members, delivered?) {
            members.await_acknowledgements(receipt, round_trip).await?;
        }
        Ok(())
    }
}

/// With a user's own store it runs on the user's runtime. If that ends first, or the store panics,
/// the scopes go to the backlogs, and the next runtime to use the cache replays them.
impl Drop for Invalidation {
    fn drop(&mut self) {
        if self.debt.is_some() {
            let cause = Error::unavailable("an invalidation was cut short");
            self.remote
                .partitions
                .iter()
                .for_each(|partition| partition.trip(&cause, &self.scopes));
        }
    }
}
