//! A fill: from before the handler begins until its result is stored, or isn't.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;
use tracing::Instrument;

use super::flight::{Landing, Lead};
use super::grant::Grant;
use super::lock::Lock;
use super::remote::{Budget, Remote};
use super::{Engine, Visit};
use crate::Reason;
use crate::store::entry::{Content, Edition, Entry, Lifetime, Vary};
use crate::store::format::{compress, encode_directory, encode_entry};
use crate::store::key::Key;
use crate::store::memory::Watch;
use crate::store::scope::{MAX_SCOPES, Scope};
use crate::store::{Commit, Committed, Ticket, compression};
use crate::util::detach;

/// The right to store one result. Dropping it lets a waiter take over.
pub(crate) struct Fill {
    engine: Arc<Engine>,
    key: Key,
    slot: Key,
    scopes: Arc<[Scope]>,
    replaces: Option<Edition>,
    lead: Option<Lead>,
    lock: Option<Lock>,
    watch: Watch,
    /// `None` with the memory store, or if the shared store failed.
    ticket: Option<Ticket>,
    /// The tick before the handler began.
    began: u64,
    budget: Budget,
}

/// A result to store.
pub(crate) struct Draft {
    pub(crate) content: Content,
    pub(crate) lifetime: Lifetime,
    /// The scopes that the handler declared.
    pub(crate) declared: Vec<Scope>,
    /// What it varies by, and the key of this variant.
    pub(crate) variant: Option<(Vary, Key)>,
}

/// A draft, encoded.
struct Sealed {
    key: Key,
    encoded: Bytes,
    entry: Arc<Entry>,
    vary: Option<Vary>,
}

impl Fill {
    pub(super) fn new(visit: &Visit, lead: Option<Lead>, watch: Watch, grant: Grant) -> Box<Self> {
        Box::new(Self {
            engine: Arc::clone(&visit.engine),
            key: visit.key,
            slot: visit.slot,
            scopes: Arc::clone(&visit.scopes),
            replaces: visit.replaces,
            lead,
            lock: grant.lock,
            watch,
            ticket: grant.ticket,
            began: visit.engine.tick(),
            budget: visit.budget,
        })
    }

    /// Whether the store has already failed this fill.
    pub(crate) fn cannot_store(&self) -> bool {
        self.engine.remote.is_some() && self.ticket.is_none()
    }

    /// Whether none of `earlier`'s scopes was invalidated between its start and this one's.
    #[cfg(feature = "values")]
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        match (&self.ticket, &earlier.ticket) {
            (Some(ticket), Some(before)) => {
                let stamps: HashSet<_> = self.scopes.iter().zip(&ticket.stamps).collect();
                earlier.scopes.iter().zip(&before.stamps).all(|stamp| stamps.contains(&stamp))
            }
            _ => self.engine.remote.is_none() && earlier.watch.holds(),
        }
    }

    /// Sends every waiter, here and elsewhere, to its own handler call, and keeps later requests
    /// from queueing for a while. The fill can still be stored.
    pub(crate) fn release_waiters(&mut self, reason: Reason) {
        self.engine.passes.remember(self.slot, reason);
        self.lock.take().into_iter().for_each(Lock::pass);
        self.land(Landing::Unshareable);
    }

    /// The result is not to be shared. It also ends the entry that it would have replaced.
    pub(crate) fn decline(mut self: Box<Self>, reason: Reason) {
        self.release_waiters(reason);
        let Some(edition) = self.replaces else { return };
        self.engine.local.discard(&self.slot, edition);
        if let Some(remote) = self.engine.remote.clone() {
            let (partition, slot) = (remote.locate(&self.key), self.slot);
            detach(async move {
                let _ = remote
                    .call(partition, &mut remote.full_budget(), |store| {
                        store.discard(&slot, edition)
                    })
                    .await;
            });
        }
    }

    /// The handler failed, and the entry that the fill would have replaced stays.
    pub(crate) fn fail(mut self: Box<Self>) {
        self.engine.passes.remember_failure(self.slot);
        self.land(Landing::Failed);
    }

    /// Stores the result if no invalidation covers it, and hands it to the waiters who may have it.
    pub(crate) async fn store(mut self: Box<Self>, draft: Draft) -> Result<(), Reason> {
        let sealed = match self.seal(draft) {
            Ok(sealed) => sealed,
            Err(reason) => {
                self.decline(reason);
                return Err(reason);
            }
        };
        let checked = self.engine.tick();
        let Some(remote) = self.engine.remote.clone() else {
            let stored = self.admit(&sealed);
            return self.finish(sealed, stored, checked);
        };
        // In a task, so that it finishes even if the client goes away or the budget runs out.
        let budget = self.budget;
        let commit = async move {
            let stored = self.commit(&remote, &sealed).await;
            if stored.is_ok() && remote.near.is_some() {
                let _ = self.admit(&sealed);
            }
            self.finish(sealed, stored, checked)
        };
        let stored = timeout(budget.0, tokio::spawn(commit.in_current_span())).await;
        stored.ok().and_then(Result::ok).unwrap_or(Err(Reason::StoreError))
    }

    fn seal(&self, draft: Draft) -> Result<Sealed, Reason> {
        let mut scopes = self.scopes.to_vec();
        let mut distinct: HashSet<Scope> = scopes.iter().copied().collect();
        scopes.extend(draft.declared.into_iter().filter(|scope| distinct.insert(*scope)));
        if scopes.len() > MAX_SCOPES {
            return Err(Reason::TooManyTags);
        }
        let (vary, key) = draft.variant.map_or((None, self.key), |(vary, key)| (Some(vary), key));
        let (encoded, entry) =
            encode_entry(&key, &draft.content, &draft.lifetime, &scopes).ok_or(Reason::TooLarge)?;
        Ok(Sealed { key, encoded, entry, vary })
    }

    fn admit(&self, sealed: &Sealed) -> Result<(), Reason> {
        self.engine.admit(sealed.key, &sealed.entry, &self.watch)?;
        if let Some(vary) = &sealed.vary {
            self.engine.local.admit_directory(self.key, Arc::clone(vary));
        }
        Ok(())
    }

    async fn commit(&mut self, remote: &Arc<Remote>, sealed: &Sealed) -> Result<(), Reason> {
        let directory = sealed.vary.as_ref().map(|vary| encode_directory(&self.key, vary));
        let compressed = compression::is_worthwhile(&sealed.entry.content, remote.compress_above)
            .then(|| compress(&sealed.key, &sealed.encoded))
            .flatten();
        let commit = Commit {
            key: &sealed.key,
            encoded: compressed.as_ref().unwrap_or(&sealed.encoded),
            ttl: sealed.entry.lifetime.store_ttl(Duration::ZERO),
            keep: sealed.entry.lifetime.keep,
            scopes: &sealed.entry.scopes,
            ticket: self.ticket.as_ref().ok_or(Reason::StoreError)?,
            directory: directory.as_deref().map(|directory| (&self.key, directory)),
            lock: (&self.slot, self.lock.as_ref().map(Lock::owner)),
            shareable: sealed.is_shareable(),
        };
        let stored = remote
            .call(remote.locate(&self.key), &mut remote.full_budget(), |store| store.commit(commit))
            .await;
        let stored = stored.map_err(|_| Reason::StoreError)?;
        self.lock.take().into_iter().for_each(Lock::dismiss);
        match stored {
            Committed::Stored => {}
            Committed::Invalidated => return Err(Reason::Invalidated),
            Committed::TooLarge => return Err(Reason::TooLarge),
        }
        remote.hints.note_scopes(sealed.key, &sealed.entry.scopes, &self.scopes);
        if let Some(vary) = &sealed.vary {
            remote.hints.note_vary(self.key, Arc::clone(vary));
        }
        Ok(())
    }

    fn finish(
        &mut self,
        sealed: Sealed,
        stored: Result<(), Reason>,
        checked: u64,
    ) -> Result<(), Reason> {
        if !sealed.is_shareable() {
            self.release_waiters(Reason::NoLifetime);
            return stored;
        }
        self.engine.passes.forget(&self.slot);
        let good_before = if stored.is_ok() { checked } else { self.began };
        let variant = sealed.vary.map(|vary| (vary, sealed.key));
        self.land(Landing::Filled { entry: sealed.entry, variant, good_before });
        stored
    }

    fn land(&mut self, landing: Landing) {
        if let Some(lead) = self.lead.take() {
            lead.land(landing);
        }
    }
}

impl Sealed {
    /// An entry that is stale from the start is kept only to be revalidated.
    fn is_shareable(&self) -> bool {
        let lifetime = &self.entry.lifetime;
        !lifetime.fresh.max(lifetime.while_revalidating).is_zero()
    }
}
