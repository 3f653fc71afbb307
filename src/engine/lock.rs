//! The fleet-wide lock on a key: renewed while it is held, and released on drop.

use std::sync::Arc;

use tokio::time::sleep;

use super::remote::Remote;
use crate::store::key::Key;
use crate::store::token::Token;
use crate::store::{LOCK_TTL, LockUpdate};
use crate::util::{Task, detach};

pub(super) struct Lock {
    holder: Holder,
    on_drop: Option<LockUpdate>,
    _renewal: Task,
}

#[derive(Clone)]
struct Holder {
    remote: Arc<Remote>,
    partition: usize,
    key: Key,
    owner: Token,
}

impl Lock {
    /// Made before the store is asked, so that a lock granted to a request that has gone away
    /// is released too.
    pub(super) fn new(remote: Arc<Remote>, partition: usize, key: Key, owner: Token) -> Self {
        let holder = Holder { remote, partition, key, owner };
        let renewer = holder.clone();
        let renewal = Task::spawn(async move {
            loop {
                sleep(LOCK_TTL / 4).await;
                // In a task of its own: a call that is dropped midway can cost its connection.
                let renewer = renewer.clone();
                let _ = tokio::spawn(async move { renewer.update(LockUpdate::Renew).await }).await;
            }
        });
        Self { holder, on_drop: Some(LockUpdate::Release), _renewal: renewal }
    }

    pub(super) fn owner(&self) -> Token {
        self.holder.owner
    }

    /// Releases it, and tells other instances not to queue.
    pub(super) fn pass(mut self) {
        self.on_drop = Some(LockUpdate::Pass);
    }

    /// The store didn't grant it, or has released it already.
    pub(super) fn dismiss(mut self) {
        self.on_drop = None;
    }
}

impl Holder {
    /// If this fails, the lock runs out by itself.
    async fn update(&self, update: LockUpdate) {
        let Self { remote, partition, key, owner } = self;
        let _ = remote
            .call(*partition, &mut remote.full_budget(), |store| {
                store.update_lock(key, *owner, update)
            })
            .await;
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Some(update) = self.on_drop {
            let holder = self.holder.clone();
            detach(async move { holder.update(update).await });
        }
    }
}
