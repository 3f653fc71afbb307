//! What a fill holds in the shared store while its handler runs: its stamps, and the fleet's lock.
//! A task on the worker keeps both alive, and releases the lock when the reservation is dropped.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::deadline::Budget;
use super::guarded::GuardedPartition;
use crate::Error;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{
    Began, Begin, Conditions, FILL_STAMP_TTL, FILL_WINDOW, LOCK_TTL, LockUpdate, Ticket,
};

pub(in crate::engine) struct Reservation {
    ticket: Ticket,
    lock_owner: Option<Token>,
    /// Tells the task that the lock has ended: with a last update to send, or with none.
    lock_ended: mpsc::UnboundedSender<Option<LockUpdate>>,
}

/// The store's answer to a request that wants to fill.
pub(in crate::engine) enum Reserved {
    Granted(Reservation),
    /// Granted without the lock: another instance has just found the key unshareable.
    Unshareable(Reservation),
    /// Another instance is filling.
    Locked(Token),
    /// Something was stored since the look-up.
    Changed,
}

impl Reservation {
    /// Runs on the worker. So if the request goes away meanwhile, the reservation is still made,
    /// and then dropped, which releases its lock.
    pub(super) async fn request(
        partition: Arc<GuardedPartition>,
        key: Key,
        scopes: Arc<[Scope]>,
        conditions: Option<Conditions>,
        budget: &mut Budget,
    ) -> Result<Reserved, Error> {
        let begin = Begin { key: &key, scopes: &scopes, conditions };
        let began = partition.call(budget, |store| store.begin(begin)).await?;
        let hold = |ticket: Ticket, lock_owner: Option<Token>| {
            let (lock_ended, orders) = mpsc::unbounded_channel();
            let worker = partition.worker().clone();
            worker.spawn(keep_alive(partition, key, scopes, lock_owner, orders));
            Self { ticket, lock_owner, lock_ended }
        };
        Ok(match began {
            Began::Granted(ticket) => {
                Reserved::Granted(hold(ticket, conditions.and_then(|conditions| conditions.owner)))
            }
            Began::Unshareable(ticket) => Reserved::Unshareable(hold(ticket, None)),
            Began::Locked(holder) => Reserved::Locked(holder),
            Began::Changed => Reserved::Changed,
        })
    }

    pub(in crate::engine) fn ticket(&self) -> &Ticket {
        &self.ticket
    }

    pub(super) fn lock_owner(&self) -> Option<Token> {
        self.lock_owner
    }

    /// The log is known to name none of the fill's declared scopes up to `sequence`.
    pub(super) fn note_log_checked(&mut self, sequence: u64) {
        self.ticket.position.sequence = sequence;
    }

    /// Releases the lock, and tells other instances not to wait for this key for a while.
    pub(in crate::engine) fn mark_unshareable(&mut self) {
        self.end_lock(Some(LockUpdate::MarkUnshareable));
    }

    /// A commit has released the lock.
    pub(super) fn note_unlocked(&mut self) {
        self.end_lock(None);
    }

    fn end_lock(&mut self, update: Option<LockUpdate>) {
        self.lock_owner = None;
        let _ = self.lock_ended.send(update);
    }
}

/// If any of these calls fails, the lock runs out by itself, or the fill is not stored.
async fn keep_alive(
    partition: Arc<GuardedPartition>,
    key: Key,
    scopes: Arc<[Scope]>,
    mut lock_owner: Option<Token>,
    mut lock_ended: mpsc::UnboundedReceiver<Option<LockUpdate>>,
) {
    let update_lock = async |owner: Option<Token>, update: Option<LockUpdate>| {
        if let (Some(owner), Some(update)) = (owner, update) {
            let _ = partition
                .call_with_full_budget(|store| store.update_lock(&key, owner, update))
                .await;
        }
    };
    let started = Instant::now();
    let mut stamps_renewed = started;
    while lock_owner.is_some() || started.elapsed() < FILL_WINDOW {
        tokio::select! {
            biased;
            order = lock_ended.recv() => match order {
                Some(update) => update_lock(lock_owner.take(), update).await,
                None => return update_lock(lock_owner, Some(LockUpdate::Release)).await,
            },
            () = sleep(LOCK_TTL / 4) => update_lock(lock_owner, Some(LockUpdate::Renew)).await,
        }
        if stamps_renewed.elapsed() >= FILL_STAMP_TTL / 4 && started.elapsed() < FILL_WINDOW {
            // This prolongs the stamps that still exist. One that was invalidated is made anew
            // with another token, so the fill's ticket still doesn't match.
            let begin = Begin { key: &key, scopes: &scopes, conditions: None };
            if partition.call_with_full_budget(|store| store.begin(begin)).await.is_ok() {
                stamps_renewed = Instant::now();
            }
        }
    }
}
