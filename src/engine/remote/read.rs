//! Finding a key's entry in the shared store, and checking it against the stamps there.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::Remote;
use super::deadline::Budget;
use super::guarded::{LARGE, Load};
use super::reservation::Reserved;
use crate::engine::handler_id::HandlerId;
use crate::store::entry::{Edition, Entry, Item, VariantOf, Vary};
use crate::store::expiries::Expiries;
use crate::store::format::{decode, wall_clock};
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Conditions, Read};
use crate::{Error, ErrorKind};

/// A read is repeated when its hint about variants was wrong.
const MAX_READS: usize = 3;

/// One look-up in the shared store.
pub(in crate::engine) struct StoreRead<'a> {
    pub(in crate::engine) remote: &'a Remote,
    pub(in crate::engine) key: Key,
    /// The scopes known from the request.
    pub(in crate::engine) scopes: &'a Arc<[Scope]>,
    /// What another request's fill has shown the key to vary by.
    pub(in crate::engine) vary: Option<&'a Vary>,
    pub(in crate::engine) variant_of: VariantOf<'a>,
    pub(in crate::engine) handler: HandlerId,
}

/// What the store has for it.
pub(in crate::engine) struct ReadResult {
    /// The key itself, or the request's variant of it.
    pub(in crate::engine) slot: Key,
    /// What is there, valid or not.
    pub(in crate::engine) edition: Option<Edition>,
    pub(in crate::engine) valid: Option<Arc<Entry>>,
    /// The names that the key varies by, if its directory was read.
    pub(in crate::engine) directory: Option<Vary>,
    /// The scopes whose stamps were read with it, and those stamps.
    pub(in crate::engine) stamps: Option<CurrentStamps>,
}

pub(in crate::engine) type CurrentStamps = (Arc<[Scope]>, Vec<Option<Token>>);

/// A fill's begin that travels with the read, and the store's answer to it.
pub(in crate::engine) struct EarlyBegin {
    pub(in crate::engine) slot: Key,
    pub(in crate::engine) conditions: Conditions,
    pub(in crate::engine) reserved: Option<Reserved>,
}

impl StoreRead<'_> {
    /// The slot to begin a fill under together with the read, if that will probably miss.
    pub(in crate::engine) fn likely_miss(&self) -> Option<Key> {
        let slot = self.likely_vary().as_deref().map_or(self.key, self.variant_of);
        let Remote { has_atomic_steps, hints, .. } = self.remote;
        (*has_atomic_steps && hints.is_miss_likely(self.handler, &slot)).then_some(slot)
    }

    /// One round trip, if the hints about the key's variants and scopes are right. It counts as a hit
    /// for sliding expiry.
    pub(in crate::engine) async fn run(
        &self,
        begin: Option<&mut EarlyBegin>,
        budget: &mut Budget,
    ) -> Result<ReadResult, Error> {
        let stored = self.find(begin, budget).await?;
        let is_hit = stored.valid.as_ref().is_some_and(|entry| entry.is_servable(Instant::now()));
        self.remote.hints.note_read(self.handler, is_hit);
        self.remote.hints.note_present(&stored.slot, is_hit);
        if let Some(entry) = &stored.valid {
            self.remote.renew_if_due(&self.key, stored.slot, entry);
        }
        Ok(stored)
    }

    fn likely_vary(&self) -> Option<Vary> {
        self.vary.cloned().or_else(|| self.remote.hints.vary(&self.key))
    }

    async fn find(
        &self,
        mut begin: Option<&mut EarlyBegin>,
        budget: &mut Budget,
    ) -> Result<ReadResult, Error> {
        let (hints, batcher) = (&self.remote.hints, self.remote.batcher(&self.key));
        let mut vary = self.likely_vary();
        for _ in 0..MAX_READS {
            let keys = [self.key, vary.as_deref().map_or(self.key, self.variant_of)];
            let asked = hints.scopes(&keys[1]).unwrap_or_else(|| Arc::clone(self.scopes));
            let wanted = &keys[..1 + usize::from(vary.is_some())];
            let read = match begin.take() {
                Some(begin) => self.read_and_begin(wanted, &asked, begin, budget).await?,
                None => batcher.read(budget, wanted, self.handler, &asked).await?,
            };
            let (mut stored, made_under) = match self.decode(&read.records, keys[1], vary.as_ref())
            {
                Ok(decoded) => decoded,
                Err(names) => {
                    vary = Some(hints.note_vary(self.key, names));
                    continue;
                }
            };
            let largest = read.records.iter().flatten().map(Bytes::len).max();
            hints.note_size(self.handler, largest.unwrap_or(0));
            let (_, stamps) = stored.stamps.insert((Arc::clone(&asked), read.stamps));

            let Some(entry) = &stored.valid else { return Ok(stored) };
            if entry.scopes != asked || stored.slot != keys[1] {
                hints.note_scopes(stored.slot, &entry.scopes, self.scopes);
            }
            let mut stamps = compare_stamps(entry, &made_under, &asked, stamps);
            if matches!(stamps, Validity::NotAllRead) {
                let read = batcher.read(budget, &[], self.handler, &entry.scopes).await?;
                stamps = compare_stamps(entry, &made_under, &entry.scopes, &read.stamps);
            }
            match stamps {
                Validity::Hold => {}
                Validity::Advanced(advanced) => {
                    stored.valid = self.purged(budget, entry, &advanced).await?;
                }
                Validity::Ended | Validity::NotAllRead => stored.valid = None,
            }
            return Ok(stored);
        }
        Ok(ReadResult { slot: self.key, edition: None, valid: None, directory: None, stamps: None })
    }

    /// Sends both in one write. The begin goes first: if it gets the lock, the read then sees whatever
    /// the lock's last holder has stored.
    async fn read_and_begin(
        &self,
        keys: &[Key],
        scopes: &Arc<[Scope]>,
        begin: &mut EarlyBegin,
        budget: &mut Budget,
    ) -> Result<Read, Error> {
        let (remote, handler, conditions) = (self.remote, self.handler, Some(begin.conditions));
        let (partition, hints) = (remote.partition(&self.key), Arc::clone(&remote.hints));
        partition.check()?;
        let wanted = remote.wanted(&self.key, begin.slot, Arc::clone(self.scopes));
        let (keys, scopes) = (keys.to_vec(), Arc::clone(scopes));
        let (store, reservations) = (partition.store(), Arc::clone(&remote.reservations));
        let both = async move {
            let begin = reservations.request(wanted, conditions, Some(&scopes));
            match tokio::join!(biased; begin, store.read(&keys, &scopes)) {
                // A full store refuses the begin, and still serves hits.
                (Err(error), _) if error.kind() != ErrorKind::Rejected => Err(error),
                (reserved, read) => Ok((reserved.ok(), read?)),
            }
        };
        let may_be_large = hints.expected_size(handler) >= LARGE;
        let load = Load { bytes: move || hints.expected_size(handler), may_be_large };
        let ((reserved, read), spent) = partition.ask(*budget, load, both).await?;
        budget.charge(spent);
        begin.reserved = reserved;
        Ok(read)
    }

    /// The entry as soft purges have left it, if nothing else has ended it and it is still of use.
    async fn purged(
        &self,
        budget: &mut Budget,
        entry: &Entry,
        advanced: &[Advanced],
    ) -> Result<Option<Arc<Entry>>, Error> {
        let keys: Vec<Key> = advanced.iter().map(|stamp| Expiries::key(stamp.scope)).collect();
        let notes = self.remote.batcher(&self.key).read(budget, &keys, self.handler, &[]).await?;
        let times = advanced
            .iter()
            .zip(notes.records)
            .map(|(stamp, note)| Expiries::parse(&note?)?.time_of(stamp.made_under, stamp.current));
        let first_purge = times.collect::<Option<Vec<Duration>>>().into_iter().flatten().min();
        let now = Instant::now();
        let purged = first_purge.map(|time| entry.purged(wall_clock().saturating_sub(time), now));
        Ok(purged.filter(|purged| purged.is_kept(now)).map(Arc::new))
    }

    /// Takes the key's own record, or that of `variant` if the key varies by `vary`. With it come
    /// the stamps that it was made under. `Err` has other names that the key varies by.
    fn decode(
        &self,
        records: &[Option<Bytes>],
        variant: Key,
        vary: Option<&Vary>,
    ) -> Result<(ReadResult, Vec<Token>), Vary> {
        let record = |index: usize| records.get(index).and_then(Option::as_ref);
        let item = |index: usize, key: &Key| decode(key, record(index)?);
        let (index, slot, item, directory) = match item(0, &self.key) {
            Some((Item::Directory(names), _)) => match vary {
                Some(vary) if *vary == names => {
                    (1, variant, item(1, &variant), Some(Arc::clone(vary)))
                }
                _ => return Err(names),
            },
            // The directory is gone or was never stored, but a fill has shown that it varies.
            None if self.vary.is_some() => (1, variant, item(1, &variant), None),
            own => (0, self.key, own, None),
        };
        let (valid, made_under) = match item {
            Some((Item::Entry(entry), stamps)) if entry.is_kept(Instant::now()) => {
                (Some(entry), stamps)
            }
            _ => (None, Vec::new()),
        };
        let edition = record(index).and_then(|record| Edition::of(record));
        Ok((ReadResult { slot, edition, valid, directory, stamps: None }, made_under))
    }
}

/// How the store's stamps compare with those that an entry was made under.
enum Validity {
    Hold,
    /// The others hold, and these may only have had soft purges.
    Advanced(Vec<Advanced>),
    Ended,
    /// Those that were asked for don't settle it.
    NotAllRead,
}

struct Advanced {
    scope: Scope,
    made_under: Token,
    current: Token,
}

/// `stamps` are those of the scopes that were `asked` for.
fn compare_stamps(
    entry: &Entry,
    made_under: &[Token],
    asked: &[Scope],
    stamps: &[Option<Token>],
) -> Validity {
    let in_common = entry.scopes.iter().zip(asked).take_while(|(own, asked)| own == asked);
    let has_window = entry.lifetime.keep > entry.lifetime.fresh;
    let (mut compared, mut advanced) = (0, Vec::new());
    for (((&scope, _), &made_under), current) in in_common.zip(made_under).zip(stamps) {
        match *current {
            Some(current) if current == made_under => {}
            Some(current) if has_window && Expiries::may_span(made_under, current) => {
                advanced.push(Advanced { scope, made_under, current });
            }
            _ => return Validity::Ended,
        }
        compared += 1;
    }
    if compared < entry.scopes.len() {
        Validity::NotAllRead
    } else if advanced.is_empty() {
        Validity::Hold
    } else {
        Validity::Advanced(advanced)
    }
}
