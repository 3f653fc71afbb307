//! What a fill holds in the shared store while its handler runs: its stamps, and the fleet's lock.
//!
//! Most fills end long before either would expire. One task keeps those of the others alive.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use quick_cache::DefaultHashBuilder;
use tokio::time::{Instant, sleep};

use super::guarded::GuardedPartition;
use crate::Error;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{
    Began, Begin, Conditions, FILL_STAMP_TTL, FILL_WINDOW, LOCK_TTL, LockUpdate, Ticket,
};
use crate::util::{OnePerRuntime, Running, lock};

/// How often the task looks for what is due.
const CHECK_INTERVAL: Duration = Duration::from_millis(125);

/// The reservations of one cache.
#[derive(Default)]
pub(super) struct Reservations {
    open: Mutex<Open>,
    keeper: OnePerRuntime,
}

#[derive(Default)]
struct Open {
    by_number: HashMap<u64, Held, DefaultHashBuilder>,
    next_number: u64,
}

struct Held {
    wanted: Wanted,
    lock_owner: Option<Token>,
    since: Instant,
    lock_renewed: Instant,
    stamps_renewed: Instant,
}

/// What a fill asks the store for.
#[derive(Clone)]
pub(super) struct Wanted {
    pub(super) partition: Arc<GuardedPartition>,
    pub(super) slot: Key,
    pub(super) scopes: Arc<[Scope]>,
}

/// Dropping it releases its lock.
pub(in crate::engine) struct Reservation {
    all: Arc<Reservations>,
    number: u64,
    lock_owner: Option<Token>,
}

/// The store's answer to a request that wants to fill.
pub(in crate::engine) enum Reserved {
    Granted(Ticket, Reservation),
    /// Granted without the lock: another instance has just found the key unshareable.
    Unshareable(Ticket, Reservation),
    /// Another instance is filling.
    Locked(Token),
    /// Something was stored since the look-up.
    Changed,
}

impl Reservations {
    /// Runs on the worker. So if the request goes away meanwhile, the reservation is still made,
    /// and then dropped, which releases its lock.
    pub(super) async fn request(
        self: Arc<Self>,
        wanted: Wanted,
        conditions: Option<Conditions>,
        likely_scopes: Option<&[Scope]>,
    ) -> Result<Reserved, Error> {
        let begin = Begin { key: &wanted.slot, scopes: &wanted.scopes, conditions, likely_scopes };
        let owner = conditions.and_then(|conditions| conditions.owner);
        Ok(match wanted.partition.store().begin(begin).await? {
            Began::Granted(ticket) => Reserved::Granted(ticket, self.hold(wanted, owner)),
            Began::Unshareable(ticket) => Reserved::Unshareable(ticket, self.hold(wanted, None)),
            Began::Locked(holder) => Reserved::Locked(holder),
            Began::Changed => Reserved::Changed,
        })
    }

    fn hold(self: Arc<Self>, wanted: Wanted, lock_owner: Option<Token>) -> Reservation {
        let (mut open, since) = (lock(&self.open), Instant::now());
        let (worker, number) = (wanted.partition.worker().clone(), open.next_number);
        open.next_number += 1;
        let held = Held { wanted, lock_owner, since, lock_renewed: since, stamps_renewed: since };
        open.by_number.insert(number, held);
        drop(open);
        if let Some(running) = worker.claim(&self.keeper) {
            worker.spawn(Arc::clone(&self).keep_alive(running));
        }
        Reservation { all: self, number, lock_owner }
    }

    async fn keep_alive(self: Arc<Self>, running: Running) {
        loop {
            sleep(CHECK_INTERVAL).await;
            let mut open = lock(&self.open);
            if open.by_number.is_empty() {
                // Under the lock, or a new reservation could count on this task.
                return drop(running);
            }
            open.by_number.values_mut().for_each(Held::renew_if_due);
        }
    }
}

impl Held {
    /// If one of these calls fails, the next may succeed. Otherwise the lock runs out by itself, or
    /// the fill is not stored.
    fn renew_if_due(&mut self) {
        let is_due = |renewed: &mut Instant, ttl: Duration| {
            let is_due = renewed.elapsed() >= ttl / 4;
            *renewed = if is_due { Instant::now() } else { *renewed };
            is_due
        };
        if is_due(&mut self.lock_renewed, LOCK_TTL) {
            self.update_lock(LockUpdate::Renew);
        }
        if self.since.elapsed() < FILL_WINDOW && is_due(&mut self.stamps_renewed, FILL_STAMP_TTL) {
            // This prolongs the stamps that still exist. One that was invalidated is made anew
            // with another token, so the fill's ticket still doesn't match.
            let Wanted { partition, slot, scopes } = self.wanted.clone();
            self.wanted.partition.worker().spawn(async move {
                let begin =
                    Begin { key: &slot, scopes: &scopes, conditions: None, likely_scopes: None };
                partition.call(|store| store.begin(begin)).await.is_ok()
            });
        }
    }

    fn update_lock(&self, update: LockUpdate) {
        let Some(owner) = self.lock_owner else { return };
        let Wanted { partition, slot, .. } = self.wanted.clone();
        self.wanted.partition.worker().spawn(async move {
            partition.call(|store| store.update_lock(&slot, owner, update)).await
        });
    }
}

impl Reservation {
    pub(in crate::engine) fn lock_owner(&self) -> Option<Token> {
        self.lock_owner
    }

    /// Releases the lock, and tells other instances not to wait for this key for a while.
    pub(in crate::engine) fn mark_unshareable(&mut self) {
        if let Some(held) = lock(&self.all.open).by_number.get_mut(&self.number) {
            held.update_lock(LockUpdate::MarkUnshareable);
            held.lock_owner = None;
        }
        self.lock_owner = None;
    }

    /// A commit has released the lock.
    pub(super) fn end_unlocked(mut self) {
        self.lock_owner = None;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let held = lock(&self.all.open).by_number.remove(&self.number);
        if let Some(held) = held.filter(|_| self.lock_owner.is_some()) {
            held.update_lock(LockUpdate::Release);
        }
    }
}
