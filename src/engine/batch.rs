//! Looking up many keys with one read for each partition.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::remote::{Budget, Remote};
use super::{Engine, Found, Tier};
use crate::Error;
use crate::store::entry::{Entry, Item};
use crate::store::format::decode;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;

/// More keys than this are read in several commands, which are sent together.
const KEYS_PER_READ: usize = 1024;

/// A key that has no variants, with the scopes that its entry is known to have.
pub(crate) struct Wanted {
    pub(crate) key: Key,
    pub(crate) scopes: Vec<Scope>,
}

type Stamps = HashMap<Scope, Option<Token>>;

impl Engine {
    /// The valid entries of these keys, in order. A partition that fails has none.
    pub(crate) async fn look_up_many(self: &Arc<Self>, wanted: Vec<Wanted>) -> Vec<Option<Found>> {
        let now = Instant::now();
        let near = |Wanted { key, .. }: &Wanted| {
            (!self.near_lags()).then(|| self.peek(key, &|_| *key, now))?
        };
        let mut found: Vec<Option<Found>> = wanted.iter().map(near).collect();
        let Some(remote) = &self.remote else { return found };
        self.expect_reads();

        let mut reads = JoinSet::new();
        let mut read = |partition: usize, batch: Vec<(usize, Wanted)>| {
            let (engine, remote) = (Arc::clone(self), Arc::clone(remote));
            reads.spawn(async move { engine.read_batch(&remote, partition, batch).await });
        };
        let mut batches: HashMap<usize, Vec<(usize, Wanted)>> = HashMap::new();
        for (index, wanted) in wanted.into_iter().enumerate() {
            found[index].take_if(|near| !near.entry.is_fresh(now));
            if found[index].is_none() {
                let partition = remote.locate(&wanted.key);
                let batch = batches.entry(partition).or_default();
                batch.push((index, wanted));
                if batch.len() == KEYS_PER_READ {
                    read(partition, std::mem::take(batch));
                }
            }
        }
        batches
            .into_iter()
            .filter(|(_, batch)| !batch.is_empty())
            .for_each(|(partition, batch)| read(partition, batch));
        for (index, entry) in reads.join_all().await.into_iter().flatten().flatten() {
            found[index] = Some(Found { entry, tier: Tier::Shared });
        }
        found
    }

    async fn read_batch(
        &self,
        remote: &Arc<Remote>,
        partition: usize,
        batch: Vec<(usize, Wanted)>,
    ) -> Result<Vec<(usize, Arc<Entry>)>, Error> {
        let watch = remote.near.as_ref().map(|_| self.local.watch(&[]));
        let budget = &mut remote.full_budget();
        let keys: Vec<Key> = batch.iter().map(|(_, wanted)| wanted.key).collect();
        let mut expected = HashSet::new();
        for (_, wanted) in &batch {
            expected.extend(remote.hints.scopes(&wanted.key).as_deref().unwrap_or(&wanted.scopes));
        }
        let mut stamps = Stamps::new();
        let records = read(remote, partition, budget, &keys, expected, &mut stamps).await?;

        let mut entries = Vec::new();
        for ((index, wanted), record) in batch.iter().zip(records) {
            if let Some((Item::Entry(entry), made_under)) =
                record.and_then(|record| decode(&wanted.key, &record))
            {
                remote.hints.note_scopes(wanted.key, &entry.scopes, &wanted.scopes);
                entries.push((*index, wanted.key, entry, made_under));
            }
        }
        let scopes = entries.iter().flat_map(|(_, _, entry, _)| entry.scopes.iter().copied());
        let unexpected: HashSet<Scope> =
            scopes.filter(|scope| !stamps.contains_key(scope)).collect();
        if !unexpected.is_empty() {
            read(remote, partition, budget, &[], unexpected, &mut stamps).await?;
        }

        let now = Instant::now();
        let mut valid = Vec::new();
        for (index, key, entry, made_under) in entries {
            let holds = |(scope, stamp): (&Scope, Token)| stamps.get(scope) == Some(&Some(stamp));
            if entry.is_kept(now) && entry.scopes.iter().zip(made_under).all(holds) {
                remote.slide(partition, key, &entry);
                if let Some(watch) = &watch {
                    let _ = self.admit(key, &entry, watch);
                }
                valid.push((index, entry));
            }
        }
        Ok(valid)
    }
}

/// Returns the records, and adds the stamps to `stamps`.
async fn read(
    remote: &Arc<Remote>,
    partition: usize,
    budget: &mut Budget,
    keys: &[Key],
    scopes: HashSet<Scope>,
    stamps: &mut Stamps,
) -> Result<Vec<Option<bytes::Bytes>>, Error> {
    let scopes = Vec::from_iter(scopes);
    let read = remote.call(partition, budget, |store| store.read(keys, &scopes)).await?;
    stamps.extend(scopes.iter().copied().zip(read.stamps));
    Ok(read.records)
}
