//! Asking the shared store for leave to fill, and waiting while another instance has it.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Visit;
use super::flight::Lead;
use super::lock::Lock;
use super::remote::Remote;
use crate::Error;
use crate::store::token::Token;
use crate::store::{Began, Begin, Claim, Ticket};

/// How many other instances' fills a leader waits for in vain before it goes without the lock.
const MAX_LOCK_WAITS: u32 = 2;
/// Another instance's lock is polled after a quarter of the time waited so far, within these bounds.
const SHORTEST_POLL_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(15);

/// What the store allowed a fill.
#[derive(Default)]
pub(super) struct Grant {
    pub(super) ticket: Option<Ticket>,
    pub(super) lock: Option<Lock>,
    /// Another instance has just found the key unshareable.
    pub(super) passed: bool,
}

impl Visit {
    /// Takes the fleet's lock, waiting while another instance holds it. `None` if something was
    /// stored since the look-up.
    pub(super) async fn acquire(
        &mut self,
        remote: &Arc<Remote>,
        lead: &Lead,
    ) -> Result<Option<Grant>, Error> {
        let partition = remote.locate(&self.key);
        let mut overdue = None;
        let mut waits = 0;
        loop {
            let wants_lock =
                self.coalescing.fleet_lock && !self.store_failed && waits <= MAX_LOCK_WAITS;
            let owner = wants_lock.then_some(lead.id);
            let lock =
                owner.map(|owner| Lock::new(Arc::clone(remote), partition, self.slot, owner));
            let began = self.begin(remote, Some(Claim { seen: self.seen, owner, overdue })).await?;
            if let Began::Granted(ticket) = began {
                return Ok(Some(Grant { ticket: Some(ticket), lock, passed: false }));
            }
            lock.into_iter().for_each(Lock::dismiss);
            match began {
                Began::Passed(ticket) => {
                    return Ok(Some(Grant { ticket: Some(ticket), lock: None, passed: true }));
                }
                Began::Locked(holder) => overdue = self.outwait(remote, lead, holder).await?,
                Began::Granted(_) | Began::Changed => return Ok(None),
            }
            waits += 1;
        }
    }

    /// Waits until `holder` gives up the lock. Returns it if it is overdue.
    async fn outwait(
        &mut self,
        remote: &Arc<Remote>,
        lead: &Lead,
        holder: Token,
    ) -> Result<Option<Token>, Error> {
        let started = Instant::now();
        let deadline = self.deadline.min(started + self.coalescing.max_wait);
        while Instant::now() < deadline {
            lead.reassure();
            sleep((started.elapsed() / 4).clamp(SHORTEST_POLL_PAUSE, LONGEST_POLL_PAUSE)).await;
            self.renew_budget();
            let owner = remote
                .call(remote.locate(&self.key), &mut remote.full_budget(), |store| {
                    store.lock_owner(&self.slot)
                })
                .await;
            if owner.inspect_err(|_| self.store_failed = true)? != Some(holder) {
                return Ok(None);
            }
        }
        Ok(Some(holder))
    }

    pub(super) async fn begin(
        &mut self,
        remote: &Arc<Remote>,
        claim: Option<Claim>,
    ) -> Result<Began, Error> {
        if self.store_failed {
            return Err(Error::unavailable("the cache's store has failed this request"));
        }
        let begin = Begin { key: &self.slot, scopes: &self.scopes, claim };
        let partition = remote.locate(&self.key);
        let began = remote.call(partition, &mut self.budget, |store| store.begin(begin)).await;
        self.store_failed = began.is_err();
        if let (0, Some(members), Ok(Began::Granted(ticket) | Began::Passed(ticket))) =
            (partition, &remote.members, &began)
        {
            members.note_epoch(ticket.position.epoch);
            remote.near.iter().for_each(|near| near.lag.saw(ticket.position));
        }
        began
    }
}
