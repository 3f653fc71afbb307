//! The one seam through which an addition reaches the core: for state of its own, notes and scripts in
//! the store, tasks, and a part in writes, statistics and `shutdown`.

#![cfg_attr(not(feature = "full"), allow(dead_code, reason = "each addition uses a part of it"))]

use std::any::Any;
use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;

use super::remote::Remote;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::script::ScriptCall;
use crate::util::{BoxFuture, detach, lock};
use crate::{Error, Stats};

/// What an addition keeps for one cache.
pub(crate) trait Addition: Any + Send + Sync {
    /// Runs before the cache's own shutdown.
    fn shutdown(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async { Ok(()) })
    }

    /// Runs after each request that may have written, before its response leaves.
    fn after_write(&self) -> Option<BoxFuture<'_, ()>> {
        None
    }

    fn add_stats(&self, _: &mut Stats) {}
}

pub(crate) struct Additions {
    remote: Option<Arc<Remote>>,
    in_use: Mutex<Vec<Arc<dyn Addition>>>,
}

impl Additions {
    pub(super) fn new(remote: Option<Arc<Remote>>) -> Self {
        Self { remote, in_use: Mutex::default() }
    }

    /// This cache's `A`, which is made when it is first asked for.
    pub(crate) fn get<A: Addition + Default>(&self) -> Arc<A> {
        let mut in_use = lock(&self.in_use);
        let as_wanted = |known: &Arc<dyn Addition>| {
            (known.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
        };
        in_use.iter().find_map(as_wanted).unwrap_or_else(|| {
            let addition = Arc::<A>::default();
            in_use.push(addition.clone());
            addition
        })
    }

    /// The deadline of a call to the shared store, if there is one.
    pub(crate) fn store_timeout(&self) -> Option<Duration> {
        self.remote.as_ref().map(|remote| remote.timeout())
    }

    /// Whether the store is Redis, where an addition can keep data of its own.
    pub(crate) fn can_run_scripts(&self) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.members().is_some())
    }

    /// Runs a script on the partition of `key`, within the store's deadline.
    pub(crate) async fn run_script(
        &self,
        key: &Key,
        call: ScriptCall,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let remote =
            self.remote.as_ref().ok_or_else(|| Error::invalid("there is no shared store"))?;
        remote.run_script(key, call).await
    }

    /// What [`Self::write_note`] left in the shared store. No invalidation ends it, but it may be evicted.
    pub(crate) async fn read_note(&self, key: Key) -> Result<Option<Bytes>, Error> {
        let Some(remote) = &self.remote else { return Ok(None) };
        remote.read_note(key).await
    }

    /// Without a shared store it does nothing.
    pub(crate) async fn write_note(
        &self,
        key: Key,
        note: Bytes,
        ttl: Duration,
    ) -> Result<(), Error> {
        let Some(remote) = &self.remote else { return Ok(()) };
        remote.write_note(key, note, ttl).await
    }

    /// Starts work where the calls to the store run. Without a runtime it is dropped.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        match &self.remote {
            Some(remote) => _ = remote.worker().spawn(work),
            None => detach(work),
        }
    }

    /// Asks every part of the store for an answer.
    pub(crate) async fn ping(&self) -> Result<(), Error> {
        self.stamped(&[Scope::ALL]).await.map(drop)
    }

    /// Those of up to 1,000 scopes that an entry in the shared store may depend on.
    pub(crate) async fn stamped(&self, scopes: &[Scope]) -> Result<HashSet<Scope>, Error> {
        let Some(remote) = &self.remote else { return Ok(HashSet::new()) };
        remote.stamped(scopes.into()).await
    }

    pub(crate) async fn after_write(&self) {
        let in_use = lock(&self.in_use).clone();
        for addition in in_use {
            if let Some(work) = addition.after_write() {
                work.await;
            }
        }
    }

    pub(super) fn add_stats(&self, stats: &mut Stats) {
        lock(&self.in_use).iter().for_each(|addition| addition.add_stats(stats));
    }

    pub(super) async fn shutdown(&self) -> Result<(), Error> {
        let (in_use, mut result) = (lock(&self.in_use).clone(), Ok(()));
        for addition in in_use {
            result = result.and(addition.shutdown().await);
        }
        result
    }
}
