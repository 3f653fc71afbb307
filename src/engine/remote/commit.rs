//! Storing one entry in the shared store, unless an invalidation has overtaken its fill.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Remote;
use super::guarded::{LARGE, Load};
use super::reservation::Reservation;
use crate::Reason;
use crate::engine::handler_id::HandlerId;
use crate::store::entry::{Entry, Variant};
use crate::store::format::encode_directory;
use crate::store::key::Key;
use crate::store::{Commit, Committed, Ticket};

/// How often a commit catches up with a log that keeps growing, before it gives up.
const MAX_COMMIT_ATTEMPTS: usize = 8;

/// An entry on its way into the store, with what its fill holds there.
pub(in crate::engine) struct Upload {
    /// The request's key, which chooses the partition and holds the directory of any variants.
    pub(in crate::engine) key: Key,
    /// The key under which the fill began, and holds its lock.
    pub(in crate::engine) slot: Key,
    pub(in crate::engine) variant: Option<Variant>,
    pub(in crate::engine) entry: Arc<Entry>,
    pub(in crate::engine) record: Bytes,
    pub(in crate::engine) handler: HandlerId,
    pub(in crate::engine) ticket: Ticket,
    pub(in crate::engine) reservation: Reservation,
}

impl Upload {
    /// Stores the entry unless an invalidation covers it, and releases its lock. Runs on the worker.
    pub(in crate::engine) async fn commit(self, remote: &Remote) -> Result<(), Reason> {
        let Self { key, slot, variant, entry, record, handler, mut ticket, reservation } = self;
        let (index, entry_key) = ((remote.locate)(&key), variant.as_ref().map_or(key, |it| it.key));
        let (partition, (known, declared)) =
            (&remote.partitions[index], entry.scopes.split_at(ticket.stamps.len()));
        let listed = variant.as_ref().filter(|variant| variant.writes_directory);
        let directory = listed.map(|variant| encode_directory(&key, &variant.names));
        remote.hints.note_size(handler, record.len());
        for _ in 0..MAX_COMMIT_ATTEMPTS {
            let commit = Commit {
                key: &entry_key,
                encoded: &record,
                ttl: entry.lifetime.store_ttl(Duration::ZERO),
                keep: entry.lifetime.keep,
                scopes: &entry.scopes,
                ticket: &ticket,
                directory: directory.as_deref().map(|directory| (&key, directory)),
                lock: (&slot, reservation.lock_owner()),
                shareable: entry.lifetime.is_shareable(),
            };
            let load = Load { bytes: || record.len(), may_be_large: record.len() >= LARGE };
            let committed = partition.transfer(load, |store| store.commit(commit)).await;
            let result = match committed.map_err(|_| Reason::StoreError)? {
                Committed::LogTooLong(end) => {
                    let is_clear = remote.log_copies[index].is_clear(
                        partition,
                        ticket.position,
                        end,
                        declared,
                    );
                    if !is_clear.await.map_err(|_| Reason::StoreError)? {
                        break;
                    }
                    ticket.position.sequence = end;
                    continue;
                }
                Committed::Stored => {
                    partition.note_in_time();
                    remote.hints.note_present(&entry_key, true);
                    remote.hints.note_scopes(entry_key, &entry.scopes, known);
                    if let Some(variant) = variant {
                        remote.hints.note_vary(key, variant.names);
                    }
                    Ok(())
                }
                Committed::Invalidated => Err(Reason::Invalidated),
                Committed::TooLarge => Err(Reason::TooLarge),
            };
            reservation.end_unlocked();
            return result;
        }
        Err(Reason::Invalidated)
    }
}
