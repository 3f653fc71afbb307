//! Storing one entry in the shared store, unless an invalidation has overtaken its fill.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Remote;
use super::batch::LARGE;
use super::reservation::Reservation;
use super::sizes::SizeClass;
use crate::Reason;
use crate::store::entry::{Entry, Vary};
use crate::store::format::encode_directory;
use crate::store::key::Key;
use crate::store::{Commit, Committed};

/// How often a commit catches up with a log that keeps growing, before it gives up.
const MAX_COMMIT_ATTEMPTS: usize = 8;

/// An entry on its way into the store.
pub(in crate::engine) struct Upload {
    /// The request's key, which chooses the partition and holds the directory of any variants.
    pub(in crate::engine) key: Key,
    /// The key under which the fill began, and holds its lock.
    pub(in crate::engine) slot: Key,
    /// The key of the entry itself.
    pub(in crate::engine) entry_key: Key,
    pub(in crate::engine) entry: Arc<Entry>,
    pub(in crate::engine) record: Bytes,
    pub(in crate::engine) vary: Option<Vary>,
    /// Whether the directory is written with it, which also prolongs the directory.
    pub(in crate::engine) writes_directory: bool,
    pub(in crate::engine) size_class: SizeClass,
}

impl Upload {
    /// Stores the entry unless an invalidation covers it, and releases its lock. Runs on the worker.
    pub(in crate::engine) async fn commit(
        &self,
        remote: &Remote,
        reservation: &mut Reservation,
    ) -> Result<(), Reason> {
        let Upload { key, slot, entry_key, entry, record, vary, writes_directory, size_class } =
            self;
        let (index, known) = ((remote.locate)(key), reservation.ticket().stamps.len());
        let (partition, (known, declared)) =
            (&remote.partitions[index], entry.scopes.split_at(known));
        let directory =
            vary.as_ref().filter(|_| *writes_directory).map(|vary| encode_directory(key, vary));
        remote.sizes.note(*size_class, record.len());
        for _ in 0..MAX_COMMIT_ATTEMPTS {
            let commit = Commit {
                key: entry_key,
                encoded: record,
                ttl: entry.lifetime.store_ttl(Duration::ZERO),
                keep: entry.lifetime.keep,
                scopes: &entry.scopes,
                ticket: reservation.ticket(),
                directory: directory.as_deref().map(|directory| (key, directory)),
                lock: (slot, reservation.lock_owner()),
                shareable: entry.lifetime.is_shareable(),
            };
            let (budget, is_large) = (&mut remote.full_budget(), record.len() >= LARGE);
            let committed =
                partition.transfer(budget, || record.len(), is_large, |store| store.commit(commit));
            let result = match committed.await.map_err(|_| Reason::StoreError)? {
                Committed::LogTooLong(end) => {
                    let since = reservation.ticket().position;
                    let is_clear =
                        remote.log_copies[index].is_clear(partition, since, end, declared);
                    if !is_clear.await.map_err(|_| Reason::StoreError)? {
                        break;
                    }
                    reservation.note_log_checked(end);
                    continue;
                }
                Committed::Stored => {
                    remote.hints.note_scopes(*entry_key, &entry.scopes, known);
                    vary.iter().for_each(|vary| _ = remote.hints.note_vary(*key, Arc::clone(vary)));
                    Ok(())
                }
                Committed::Invalidated => Err(Reason::Invalidated),
                Committed::TooLarge => Err(Reason::TooLarge),
            };
            reservation.note_unlocked();
            return result;
        }
        Err(Reason::Invalidated)
    }
}
