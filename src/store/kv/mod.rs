//! The protocol on any key-value store: Memcached, or a user's own.
//!
//! Nothing here is atomic beyond one key, so the order of the steps is what keeps the promises.

mod client;
mod fill;
mod lock;
mod log;
mod stamps;
mod store;

use std::sync::Arc;
use std::time::Duration;

use self::client::Client;
pub use self::store::{Store, StoreError, Swap};
#[cfg(feature = "memcached")]
pub(super) use self::store::{increment_by_swapping, number, touch_by_swapping};
use super::entry::Edition;
use super::feed::Receipt;
use super::key::Key;
use super::outdated::Ending;
use super::scope::Scope;
use super::token::Token;
use super::{
    Began, Begin, Commit, Committed, LockUpdate, Partition, Read, SharedStore, StoreFuture,
};

struct KvPartition<S> {
    client: Client<S>,
    reconnect: Option<Reconnect<S>>,
}

/// Replaces a store's connections, for one that doesn't see to that by itself.
pub(crate) type Reconnect<S> = fn(&S) -> StoreFuture<'_, ()>;

/// A user's store keeps its own connections, so it only has to be spared an endless flood.
const MAX_CALLS: usize = 1024;

/// Each of `stores` is a partition.
pub(crate) fn open<S: Store>(
    stores: Vec<S>,
    prefix: &str,
    locate: impl Fn(&Key) -> usize + Send + Sync + 'static,
    reconnect: Option<Reconnect<S>>,
) -> SharedStore {
    let partition = |store| {
        Arc::new(KvPartition { client: Client::new(store, prefix), reconnect })
            as Arc<dyn Partition>
    };
    SharedStore {
        partitions: stores.into_iter().map(partition).collect(),
        locate: Box::new(locate),
        feed: None,
        upkeep: Vec::new(),
        max_calls: MAX_CALLS,
        round_trips: fill::ROUND_TRIPS,
        has_atomic_steps: false,
        is_users_own: true,
    }
}

impl<S: Store> Partition for KvPartition<S> {
    fn reconnect(&self) -> StoreFuture<'_, ()> {
        self.reconnect.map_or_else(|| self.ping(), |reconnect| reconnect(self.client.store()))
    }

    fn ping(&self) -> StoreFuture<'_, ()> {
        Box::pin(async move { self.read(&[], &[Scope::ALL]).await.map(drop) })
    }

    fn read<'a>(&'a self, keys: &'a [Key], scopes: &'a [Scope]) -> StoreFuture<'a, Read> {
        Box::pin(async move {
            let mut records =
                self.client.get(&self.client.names().entries_and_stamps(keys, scopes)).await?;
            let stamps = records.drain(keys.len()..).map(|stamp| stamps::token(&stamp?)).collect();
            Ok(Read { records, stamps })
        })
    }

    fn begin<'a>(&'a self, begin: Begin<'a>) -> StoreFuture<'a, Began> {
        Box::pin(fill::begin(&self.client, begin))
    }

    fn commit<'a>(&'a self, commit: Commit<'a>) -> StoreFuture<'a, Committed> {
        Box::pin(fill::commit(&self.client, commit))
    }

    fn read_log(&self, sequence: u64, count: u64) -> StoreFuture<'_, Vec<Vec<Scope>>> {
        Box::pin(log::records_after(&self.client, sequence, count))
    }

    fn touch<'a>(&'a self, key: &'a Key, ttl: Duration) -> StoreFuture<'a, ()> {
        Box::pin(async move { self.client.touch(&self.client.names().entry(key), ttl).await })
    }

    fn lock_owner<'a>(&'a self, key: &'a Key) -> StoreFuture<'a, Option<Token>> {
        Box::pin(lock::owner(&self.client, key))
    }

    fn update_lock<'a>(
        &'a self,
        key: &'a Key,
        owner: Token,
        update: LockUpdate,
    ) -> StoreFuture<'a, ()> {
        Box::pin(lock::update(&self.client, key, owner, update))
    }

    /// If a newer entry lands between the two steps it goes too, which costs a miss.
    fn discard<'a>(&'a self, key: &'a Key, edition: Edition) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            let name = self.client.names().entry(key);
            if self.client.get_one(name.clone()).await?.as_deref().and_then(Edition::of)
                == Some(edition)
            {
                self.client.delete(&[name]).await?;
            }
            Ok(())
        })
    }

    fn invalidate<'a>(
        &'a self,
        scopes: &'a [Scope],
        ending: Ending,
    ) -> StoreFuture<'a, Option<Receipt>> {
        Box::pin(async move {
            // The log first: a fill that takes a new stamp after the deletion must find the record.
            log::append(&self.client, scopes).await?;
            let scopes = match ending {
                Ending::Invalidated => scopes.to_vec(),
                Ending::Expired => stamps::advance(&self.client, scopes).await?,
            };
            if !scopes.is_empty() {
                self.client.delete(&self.client.names().stamps(&scopes)).await?;
            }
            Ok(None)
        })
    }
}
