//! Looking up a key: in this process first, then in the shared store.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::remote::Remote;
use super::{Found, Tier, VariantOf, Visit};
use crate::Error;
use crate::store::entry::{Edition, Entry, Item, Vary};
use crate::store::format::decode;
use crate::store::key::Key;
use crate::store::memory::Memory;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::util::random;

/// A read is repeated when its hint about variants was wrong.
const MAX_READS: usize = 3;
const JUST_FILLED: Duration = Duration::from_secs(1);
/// One read in this many is copied to a full near tier.
const ADMISSION_ODDS: u64 = 8;

/// What the records of one read amount to.
enum Records {
    /// An entry, with the stamps that it was made under.
    Entry(Arc<Entry>, Vec<Token>),
    Nothing,
    /// The key varies by these names, which the read didn't expect.
    Varies(Vary),
}

impl Visit {
    /// A valid entry, fresh or not. A store that fails has none.
    pub(crate) async fn look_up(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        let now = Instant::now();
        let (slot, local) = self.engine.peek(&self.key, variant_of, now);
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

    /// Reads the entry, and brings the near tier up to date with the result.
    async fn read(
        &mut self,
        remote: &Arc<Remote>,
        variant_of: VariantOf<'_>,
    ) -> Result<Option<Arc<Entry>>, Error> {
        let watch = remote.near.as_ref().map(|_| self.engine.local.watch(&[]));
        let valid = self.read_valid(remote, variant_of).await?;
        valid.iter().for_each(|entry| remote.slide(remote.locate(&self.key), self.slot, entry));
        let Some(watch) = &watch else { return Ok(valid) };
        match &valid {
            Some(entry) if is_worth_a_copy(&self.slot, entry, &self.engine.local) => {
                let _ = self.engine.admit(self.slot, entry, watch);
            }
            Some(_) => {}
            None => self.engine.local.remove(&self.slot),
        }
        Ok(valid)
    }

    /// One round trip, if the hints about its variants and scopes are right.
    async fn read_valid(
        &mut self,
        remote: &Arc<Remote>,
        variant_of: VariantOf<'_>,
    ) -> Result<Option<Arc<Entry>>, Error> {
        let partition = remote.locate(&self.key);
        let mut vary = self.vary.clone().or_else(|| remote.hints.vary(&self.key));
        for _ in 0..MAX_READS {
            let keys = [self.key, vary.as_deref().map_or(self.key, variant_of)];
            let asked = remote.hints.scopes(&keys[1]).unwrap_or_else(|| Arc::clone(&self.scopes));
            let wanted = &keys[..1 + usize::from(vary.is_some())];
            let read = remote.read(partition, &mut self.budget, wanted, &asked).await?;

            let (entry, made_under) = match self.sort_out(remote, &read.records, &keys[1], &vary) {
                Records::Entry(entry, made_under) => (entry, made_under),
                Records::Nothing => break,
                Records::Varies(names) => {
                    vary = Some(remote.hints.note_vary(self.key, names));
                    continue;
                }
            };
            if entry.scopes != asked || self.slot != keys[1] {
                remote.hints.note_scopes(self.slot, &entry.scopes, &self.scopes);
            }
            let mut holds = compare(&entry.scopes, &made_under, &asked, &read.stamps);
            if holds.is_none() {
                let read = remote.read(partition, &mut self.budget, &[], &entry.scopes).await?;
                holds = compare(&entry.scopes, &made_under, &entry.scopes, &read.stamps);
            }
            return Ok((holds == Some(true)).then_some(entry));
        }
        Ok(None)
    }

    /// Takes the key's own record, or that of `variant` if the key varies by `vary`.
    fn sort_out(
        &mut self,
        remote: &Remote,
        records: &[Option<Bytes>],
        variant: &Key,
        vary: &Option<Vary>,
    ) -> Records {
        let record = |index: usize| records.get(index).and_then(Option::as_ref);
        let item = |index: usize, key: &Key| decode(key, record(index)?);
        let (index, slot, item) = match item(0, &self.key) {
            Some((Item::Directory(names), _)) => {
                let Some(vary) = vary.as_ref().filter(|&vary| *vary == names) else {
                    return Records::Varies(names);
                };
                if remote.near.is_some() {
                    self.engine.local.admit_directory(self.key, Arc::clone(vary));
                }
                (1, *variant, item(1, variant))
            }
            // The directory is gone or was never stored, but a flight has shown that it varies.
            None if self.vary.is_some() => (1, *variant, item(1, variant)),
            own => (0, self.key, own),
        };
        (self.slot, self.seen) = (slot, record(index).and_then(|record| Edition::of(record)));
        match item {
            Some((Item::Entry(entry), made_under)) if entry.is_kept(Instant::now()) => {
                Records::Entry(entry, made_under)
            }
            _ => Records::Nothing,
        }
    }
}

/// Most entries that a full near tier lacks are cold, and a copy would only evict another. A hot
/// one shows itself by being read soon after its fill, or often enough to be lucky.
fn is_worth_a_copy(key: &Key, entry: &Entry, near: &Memory) -> bool {
    near.lists(key)
        || entry.elapsed(Instant::now()) < JUST_FILLED
        || random().is_multiple_of(ADMISSION_ODDS)
        || near.bytes() < near.capacity() / 8 * 7
}

/// Whether the stamps that an entry was made under are still the store's. `None` if those that
/// were asked for don't settle it.
fn compare(
    scopes: &[Scope],
    made_under: &[Token],
    asked: &[Scope],
    stamps: &[Option<Token>],
) -> Option<bool> {
    let in_common = scopes.iter().zip(asked).take_while(|(own, asked)| own == asked).count();
    let same = made_under.iter().zip(stamps).take_while(|(old, new)| Some(**old) == **new).count();
    if same < in_common { Some(false) } else { (in_common == scopes.len()).then_some(true) }
}
