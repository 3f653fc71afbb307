//! A key-value store as the protocol calls it: with the names of its keys, and this crate's errors.

use std::time::Duration;

use bytes::Bytes;

use super::store::{Store, StoreError, Swap};
use crate::Error;
use crate::store::names::KeyNames;

pub(super) struct Client<S> {
    store: S,
    names: KeyNames,
}

impl<S: Store> Client<S> {
    pub(super) fn new(store: S, prefix: &str) -> Self {
        Self { store, names: KeyNames::new(prefix) }
    }

    pub(super) fn store(&self) -> &S {
        &self.store
    }

    pub(super) fn names(&self) -> &KeyNames {
        &self.names
    }

    pub(super) async fn get(&self, keys: &[String]) -> Result<Vec<Option<Bytes>>, Error> {
        one_each(self.store.get(keys).await, keys.len())
    }

    pub(super) async fn get_one(&self, key: String) -> Result<Option<Bytes>, Error> {
        Ok(self.get(&[key]).await?.pop().flatten())
    }

    pub(super) async fn swap(&self, swaps: &[Swap]) -> Result<Vec<bool>, Error> {
        if swaps.is_empty() {
            Ok(Vec::new())
        } else {
            one_each(self.store.swap(swaps).await, swaps.len())
        }
    }

    pub(super) async fn swap_one(
        &self,
        key: String,
        expected: Option<&[u8]>,
        value: &[u8],
        ttl: Duration,
    ) -> Result<bool, Error> {
        let swap = Swap {
            key,
            expected: expected.map(Bytes::copy_from_slice),
            value: Bytes::copy_from_slice(value),
            ttl,
        };
        Ok(self.swap(&[swap]).await? == [true])
    }

    pub(super) async fn set(&self, key: &str, value: Bytes, ttl: Duration) -> Result<bool, Error> {
        self.store.set(key, value, ttl).await.map_err(failed)
    }

    pub(super) async fn delete(&self, keys: &[String]) -> Result<(), Error> {
        self.store.delete(keys).await.map_err(failed)
    }

    pub(super) async fn touch(&self, key: &str, ttl: Duration) -> Result<(), Error> {
        self.store.touch(key, ttl).await.map_err(failed)
    }

    pub(super) async fn increment(&self, key: &str, ttl: Duration) -> Result<Option<u64>, Error> {
        self.store.increment(key, ttl).await.map_err(failed)
    }
}

fn failed(error: StoreError) -> Error {
    match error.downcast::<Error>() {
        Ok(error) => *error,
        Err(error) => {
            Error::unavailable(format!("the cache's store failed: {error}")).caused_by(error)
        }
    }
}

fn one_each<T>(answers: Result<Vec<T>, StoreError>, asked: usize) -> Result<Vec<T>, Error> {
    let answers = answers.map_err(failed)?;
    if answers.len() != asked {
        let message = format!("the cache's store gave {} answers for {asked} keys", answers.len());
        return Err(Error::invalid(message));
    }
    Ok(answers)
}
