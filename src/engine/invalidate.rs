//! Invalidation: delete the stamps in every partition, then wait for the near tiers.

use std::sync::Arc;

use tokio::task::JoinSet;
use tracing::Instrument;

use super::Engine;
use super::remote::{Remote, within};
use crate::Error;
use crate::store::RECORD_SCOPES;
use crate::store::feed::Roster;
use crate::store::memory::Memory;
use crate::store::scope::Scope;

impl Engine {
    /// Runs to its end even if the caller goes away. On `Err` it has taken effect in this
    /// process, and the store gets it before this process trusts the store again.
    pub(crate) async fn invalidate(&self, scopes: Vec<Scope>) -> Result<(), Error> {
        if scopes.is_empty() {
            return Ok(());
        }
        let Some(remote) = self.remote.clone() else {
            self.local.invalidate(&scopes);
            self.counters.invalidation(true);
            return Ok(());
        };
        let (local, counters) = (Arc::clone(&self.local), Arc::clone(&self.counters));
        let work = async move {
            let scopes: Arc<[Scope]> = scopes.into();
            let mut result = remote.invalidate(&scopes, &local).await;
            // Partitions get it at different moments. In between, a page on one may have been
            // built from an old value on another, and stored under new stamps.
            if remote.store.partitions.len() > 1 {
                result = result.and(remote.invalidate(&scopes, &local).await);
            }
            counters.invalidation(result.is_ok());
            result
        };
        let stopped = |error| {
            Err(Error::unavailable("the runtime stopped during an invalidation").caused_by(error))
        };
        tokio::spawn(work.in_current_span()).await.unwrap_or_else(stopped)
    }
}

impl Remote {
    async fn invalidate(
        self: &Arc<Self>,
        scopes: &Arc<[Scope]>,
        local: &Memory,
    ) -> Result<(), Error> {
        let mut others = JoinSet::new();
        let count = self.store.partitions.len();
        // Near tiers follow partition 0. Its record comes last, or they could drop a copy and
        // read it back from a partition that still has the old stamp.
        let first = usize::from(self.members.is_some());
        for index in first..count {
            let (remote, scopes) = (Arc::clone(self), Arc::clone(scopes));
            others.spawn(async move { remote.deliver(index, &scopes).await.map(drop) });
        }
        let others: Result<(), Error> = others.join_all().await.into_iter().collect();
        let Some(members) = &self.members else { return others };
        let announced = self.deliver(0, scopes).await;
        // After the store, for the same reason; and by now a partition that failed is not read.
        local.invalidate(scopes);
        others?;
        if let Some(roster) = announced? {
            members.await_acknowledgements(roster).await;
        }
        Ok(())
    }

    /// Sends scopes to one partition, or leaves them in its backlog.
    async fn deliver(
        self: &Arc<Self>,
        index: usize,
        scopes: &[Scope],
    ) -> Result<Option<Roster>, Error> {
        let mut roster = None;
        for record in scopes.chunks(RECORD_SCOPES) {
            let sent = self.send_record(index, record).await;
            roster = sent.inspect_err(|error| self.trip(index, error, scopes))?;
        }
        Ok(roster)
    }

    /// Sends a backlog to a partition whose breaker is still open.
    pub(super) async fn replay(
        self: &Arc<Self>,
        index: usize,
        scopes: &[Scope],
    ) -> Result<(), Error> {
        for record in scopes.chunks(RECORD_SCOPES) {
            within(self.timeout, self.store.partitions[index].invalidate(record)).await?;
        }
        if index != 0 && self.members.is_some() {
            // Near tiers may have read old entries from it meanwhile. A failure here lands in
            // the backlog of partition 0.
            let _ = self.deliver(0, scopes).await;
        }
        Ok(())
    }
}
