//! The Memcached store, over the `memcache` crate's meta protocol.
//!
//! Each server is a partition with its own stamps and log. A key never moves to another server
//! when its own is down, since that could bring old stamps back.

mod pool;
mod url;

use std::time::Duration;

use bytes::Bytes;
use memcache::exp::{Error as Failure, MetaCommand, MetaOp, ReturnCode};

use self::pool::{MAX_CONNECTIONS, Pool, Response};
use super::key::{Key, KeyHasher};
use super::{SharedStore, kv};
use crate::{Error, ErrorKind, Store, StoreError, Swap};

/// Memcached reads a longer TTL as a Unix time.
const LONGEST_TTL_SECONDS: u64 = 30 * 24 * 3600;

/// Describes the store at `memcached[+unix]://rest`. Nothing connects until it is used.
pub(crate) fn open(is_unix: bool, rest: &str, prefix: &str) -> Result<SharedStore, Error> {
    let addresses = url::parse(is_unix, rest)?;
    let seeds: Vec<u64> = addresses
        .iter()
        .map(|address| KeyHasher::new("server").part(address.to_string()).finish().short())
        .collect();
    let servers = addresses.into_iter().map(|address| Memcached(Pool::new(address))).collect();
    let store = kv::open(servers, prefix, move |key| rendezvous(key, &seeds));
    Ok(SharedStore { max_calls: MAX_CONNECTIONS, is_users_own: false, ..store })
}

/// The server that scores highest for a key. The order of the list doesn't matter, and adding or
/// removing a server moves only that server's share.
fn rendezvous(key: &Key, seeds: &[u64]) -> usize {
    let score = |seed: u64| {
        let product = u128::from(key.short() ^ seed) * 0x9e37_79b9_7f4a_7c15;
        ((product >> 64) as u64 ^ product as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    };
    (0..seeds.len()).max_by_key(|&index| score(seeds[index])).unwrap_or(0)
}

struct Memcached(Pool);

impl Memcached {
    async fn run(&self, commands: Vec<MetaCommand>) -> Result<Vec<Response>, StoreError> {
        let responses = self.0.exchange(commands).await?;
        responses.into_iter().map(|response| response.map_err(refusal)).collect()
    }

    async fn run_one(&self, command: MetaCommand) -> Result<Result<Response, Failure>, StoreError> {
        Ok(self.0.exchange(vec![command]).await?.pop().ok_or("Memcached gave no answer")?)
    }
}

impl Store for Memcached {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Bytes>>, StoreError> {
        let responses = self.run(keys.iter().map(|key| get(key)).collect()).await?;
        Ok(responses.into_iter().map(|response| response.value.map(Bytes::from)).collect())
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Duration) -> Result<bool, StoreError> {
        match self
            .run_one(MetaCommand::new(MetaOp::Set, key).flag(expiry(ttl)).value(value))
            .await?
        {
            Err(Failure::Server(message)) if message.contains("too large") => Ok(false),
            response => response.map(|_| true).map_err(refusal),
        }
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        let commands: Vec<_> =
            keys.iter().map(|key| MetaCommand::new(MetaOp::Delete, key.as_str())).collect();
        self.run(commands).await.map(drop)
    }

    /// Memcached compares versions, not values, so a key that must hold something is read first.
    async fn swap(&self, swaps: &[Swap]) -> Result<Vec<bool>, StoreError> {
        let reads: Vec<_> = swaps
            .iter()
            .filter(|swap| swap.expected.is_some())
            .map(|swap| get(&swap.key).flag("c"))
            .collect();
        let mut held = self.run(reads).await?.into_iter();
        let mut writes = Vec::new();
        let mut tried = Vec::new();
        for swap in swaps {
            let condition = match &swap.expected {
                None => Some(b"ME".to_vec()),
                Some(expected) => held
                    .next()
                    .filter(|held| held.value.as_deref() == Some(expected))
                    .and_then(|held| {
                        held.header
                            .flags()
                            .find_map(|flag| Some([b"C", flag.strip_prefix(b"c")?].concat()))
                    }),
            };
            tried.push(condition.is_some());
            let write = MetaCommand::new(MetaOp::Set, swap.key.as_str())
                .flag(expiry(swap.ttl))
                .value(swap.value.clone());
            writes.extend(condition.map(|condition| write.flag(condition)));
        }
        let mut written = self
            .run(writes)
            .await?
            .into_iter()
            .map(|response| response.header.rc() == ReturnCode::Hd);
        Ok(tried.into_iter().map(|tried| tried && written.next() == Some(true)).collect())
    }

    async fn touch(&self, key: &str, ttl: Duration) -> Result<(), StoreError> {
        self.run(vec![MetaCommand::new(MetaOp::Get, key).flag(expiry(ttl))]).await.map(drop)
    }

    async fn increment(&self, key: &str, ttl: Duration) -> Result<Option<u64>, StoreError> {
        match self
            .run_one(MetaCommand::new(MetaOp::Arithmetic, key).flag(expiry(ttl)).flag("v"))
            .await?
        {
            Err(Failure::Rejected(message)) if message.contains("non-numeric") => Ok(None),
            response => Ok(response.map_err(refusal)?.value.as_deref().and_then(kv::number)),
        }
    }
}

fn get(key: &str) -> MetaCommand {
    MetaCommand::new(MetaOp::Get, key).flag("v")
}

/// Whole seconds, and one more, since the server's clock may be about to tick. An entry's own
/// lifetime is exact whatever this is.
fn expiry(ttl: Duration) -> String {
    let seconds = ttl.as_secs().saturating_add(1 + u64::from(ttl.subsec_nanos() > 0));
    format!("T{}", seconds.min(LONGEST_TTL_SECONDS))
}

fn refusal(failure: Failure) -> StoreError {
    let message = match &failure {
        Failure::Rejected(message) if message == "ERROR" => {
            "Memcached doesn't know the meta commands; it must be 1.6 or later".to_owned()
        }
        failure => format!("Memcached: {failure}"),
    };
    Error::new(ErrorKind::Rejected, message).caused_by(failure).into()
}

#[test]
fn keys_go_to_the_servers_that_format_1_names() {
    let store = open(false, "A,b:11211,c:1", "toc").unwrap();
    let servers = (0..12).map(|id| (store.locate)(&KeyHasher::new(&id.to_string()).finish()));
    assert_eq!(servers.collect::<Vec<_>>(), [2, 0, 2, 1, 1, 2, 1, 0, 2, 0, 2, 2]);
}
