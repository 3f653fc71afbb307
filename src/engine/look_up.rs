//! Looking up a key: in this process first, then in the shared store.

use std::sync::Arc;

use tokio::time::Instant;

use super::remote::Remote;
use super::{Found, Tier, VariantOf, Visit};
use crate::Error;
use crate::store::entry::{Edition, Entry, Item};
use crate::store::format::decode;
use crate::store::scope::Scope;
use crate::store::token::Token;

/// A read is repeated when its hint about variants was wrong.
const MAX_READS: usize = 3;

impl Visit {
    /// A valid entry, fresh or not. A store that fails has none.
    pub(crate) async fn look_up(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        let now = Instant::now();
        let (slot, local) = self.engine.peek_slot(&self.key, variant_of, now);
        self.slot = slot;
        self.seen = local.as_ref().map(|found| found.entry.edition);
        let found = match self.engine.remote.clone() {
            None => local,
            Some(_)
                if !self.near_is_behind
                    && local.as_ref().is_some_and(|near| near.entry.is_servable(now)) =>
            {
                local
            }
            Some(_) if self.store_failed => None,
            Some(remote) => {
                self.engine.expect_reads();
                let read = self.read(&remote, variant_of).await;
                self.store_failed = read.is_err();
                read.ok().flatten().map(|entry| Found { entry, tier: Tier::Shared })
            }
        };
        if let (None, Some(vary)) = (&found, &self.vary) {
            self.slot = variant_of(vary);
        }
        self.replaces = found.as_ref().map(|found| found.entry.edition);
        found
    }

    /// Reads the entry with its stamps, and brings the near tier up to date with the result.
    async fn read(
        &mut self,
        remote: &Arc<Remote>,
        variant_of: VariantOf<'_>,
    ) -> Result<Option<Arc<Entry>>, Error> {
        let engine = Arc::clone(&self.engine);
        let watch = remote.near.as_ref().map(|_| engine.local.watch(&[]));
        let partition = remote.locate(&self.key);
        let mut vary = self.vary.clone().or_else(|| remote.hints.vary(&self.key));
        for _ in 0..MAX_READS {
            let variant = vary.as_deref().map(variant_of);
            let keys = [self.key, variant.unwrap_or(self.key)];
            let keys = &keys[..1 + usize::from(variant.is_some())];
            let hinted = remote.hints.scopes(&keys[keys.len() - 1]);
            let scopes = hinted.unwrap_or_else(|| Arc::clone(&self.scopes));
            let read = remote.read(partition, &mut self.budget, keys, &scopes).await?;

            let mut records = keys.iter().zip(read.records).map(|(key, record)| {
                let edition = record.as_deref().and_then(Edition::of);
                (*key, edition, record.and_then(|record| decode(key, &record)))
            });
            let mut record = records.next();
            match &record {
                Some((_, _, Some((Item::Directory(names), _)))) if vary.as_ref() != Some(names) => {
                    remote.hints.note_vary(self.key, Arc::clone(names));
                    vary = Some(Arc::clone(names));
                    continue;
                }
                Some((_, _, Some((Item::Directory(names), _)))) => {
                    if watch.is_some() {
                        engine.local.admit_directory(self.key, Arc::clone(names));
                    }
                    record = records.next();
                }
                // The directory is gone or was never stored, but a flight has shown that it varies.
                Some((_, _, None)) if self.vary.is_some() => record = records.next(),
                _ => {}
            }
            let Some((slot, edition, decoded)) = record else { break };
            (self.slot, self.seen) = (slot, edition);

            let valid = match decoded {
                Some((Item::Entry(entry), made_under)) if entry.is_kept(Instant::now()) => {
                    if entry.scopes != scopes || (slot == self.key && variant.is_some()) {
                        remote.hints.note_scopes(slot, &entry.scopes, &self.scopes);
                    }
                    self.stamps_hold(remote, &entry, &made_under, (&scopes, &read.stamps))
                        .await?
                        .then_some(entry)
                }
                _ => None,
            };
            valid.iter().for_each(|entry| remote.slide(partition, slot, entry));
            match (&valid, &watch) {
                (Some(entry), Some(watch)) => _ = engine.admit(slot, entry, watch),
                (None, Some(_)) => engine.local.remove(&slot),
                (_, None) => {}
            }
            return Ok(valid);
        }
        Ok(None)
    }

    /// Compares an entry's stamps with the store's, reading them if they weren't those asked for.
    async fn stamps_hold(
        &mut self,
        remote: &Arc<Remote>,
        entry: &Entry,
        made_under: &[Token],
        (asked, stamps): (&[Scope], &[Option<Token>]),
    ) -> Result<bool, Error> {
        let equal = |stamps: &[Option<Token>]| {
            made_under.iter().zip(stamps).all(|(old, new)| Some(*old) == *new)
        };
        let in_common =
            entry.scopes.iter().zip(asked).take_while(|(own, asked)| own == asked).count();
        if stamps.len() < in_common || !equal(&stamps[..in_common]) {
            return Ok(false);
        }
        if in_common == entry.scopes.len() {
            return Ok(true);
        }
        let read =
            remote.read(remote.locate(&self.key), &mut self.budget, &[], &entry.scopes).await?;
        Ok(read.stamps.len() == made_under.len() && equal(&read.stamps))
    }
}
