//! [`WriteBehind`], the handle on a queue.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::payload;
use super::queue::Queue;
use super::records::SetAside;
use super::settings::MAX_KEY_BYTES;
use super::started::Started;
use super::store::{Decision, Record, Write};
use crate::Error;
use crate::store::FILL_WINDOW;

/// A queue of writes on their way to a database, from [`Cache::write_behind`](crate::Cache::write_behind).
/// Clones are cheap and share everything.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
/// async fn save(batch: Vec<(String, Option<u64>)>) -> std::io::Result<()> {
///     println!("upsert or delete each of {batch:?}");
///     Ok(())
/// }
///
/// let cache = tower_output_cache::Cache::memory(); // Redis in production
/// let last_seen = cache.write_behind::<u64>("last-seen").start(save).await?;
/// last_seen.set("ann", &1_700_000_000).await?;
/// last_seen.shutdown().await?;
/// # Ok(()) }
/// ```
///
/// Once [`set`](Self::set) or [`remove`](Self::remove) has returned `Ok`, that write or a later one
/// for its key reaches the writer at least once, even if this process is killed. The writer never
/// gets an older write for a key after a newer one. That holds for as long as
/// [Redis keeps it](#the-store).
///
/// Dropping the last handle does a [`shutdown`](Self::shutdown) in the background, so keep one for as
/// long as this instance should drain.
///
#[doc = include_str!("../manual/items/write_behind.md")]
#[doc(alias("write_back"))]
#[must_use = "this instance stops draining when the last handle is dropped"]
pub struct WriteBehind<T> {
    owner: Arc<Owner>,
    tags: Arc<[String]>,
    value: PhantomData<fn() -> T>,
}

/// Shuts the queue down when the last handle is dropped.
struct Owner {
    started: Arc<Started>,
    runtime: Option<Handle>,
}

impl<T: Serialize + DeserializeOwned> WriteBehind<T> {
    /// Queues a value for `key`, in place of any that still waits. A key has up to 1,024 bytes.
    ///
    /// The write takes its place when this is called, and goes on if the future is dropped. So writes
    /// that one instance makes under a lock keep their order, and can be awaited outside it.
    ///
    /// # Errors
    ///
    /// If the queue is full ([`Overloaded`](crate::ErrorKind::Overloaded)) or shut down, the value is too
    /// large or doesn't survive serialization, or the store fails. In the last case the write may have been
    /// accepted all the same.
    pub fn set<K: AsRef<str>>(
        &self,
        key: K,
        value: &T,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<T, K> {
        self.submit(key.as_ref(), payload::encode(value, self.queue().settings().max_size))
    }

    /// Queues a removal of `key`, which the writer gets as `None`.
    ///
    /// # Errors
    ///
    /// As for [`set`](Self::set).
    pub fn remove<K: AsRef<str>>(
        &self,
        key: K,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<T, K> {
        self.submit(key.as_ref(), Ok(payload::removal()))
    }

    /// The latest write for `key` that may not be in the database yet, from any instance. `Some(None)` is
    /// a removal. A write that is set aside counts too.
    ///
    /// A cached page or value that reads this is invalidated when a write for `key` reaches the database.
    ///
    /// # Errors
    ///
    /// If the store fails, or the write doesn't decode.
    pub async fn pending(&self, key: impl AsRef<str>) -> Result<Option<Option<T>>, Error> {
        let payload = self.queue().read(key.as_ref(), None).await?;
        payload.map(|payload| payload::decode(&payload)).transpose()
    }

    /// The [`pending`](Self::pending) write for `key`, or else the cached value, or else what `load`
    /// finds in the database, which is then cached. It is never older than an accepted write.
    ///
    /// # Errors
    ///
    /// The loader's own, and those of [`pending`](Self::pending): without the queue's answer, the
    /// database's might be out of date.
    pub async fn get_or_load<E, F>(
        &self,
        key: impl AsRef<str>,
        load: impl FnOnce() -> F,
    ) -> Result<Option<T>, E>
    where
        F: Future<Output = Result<Option<T>, E>>,
        E: From<Error>,
    {
        let (queue, key) = (self.queue(), key.as_ref());
        let (ttl, started) = (queue.settings().read_ttl, Instant::now());
        if let Some(payload) = queue.read(key, Some(ttl + FILL_WINDOW)).await? {
            return Ok(payload::decode(&payload)?);
        } else if queue.has_a_private_cache() {
            return load().await;
        }
        // As a list, since `Some(None)` and `None` are encoded alike.
        let load = async || Ok::<Vec<T>, E>(load().await?.into_iter().collect());
        let cached = queue.cache().value(queue.value_key(key)).ttl(ttl);
        // The queue has listed this read only for so long.
        let cached = cached.declare(|_: &Vec<T>, declared| {
            if started.elapsed() > FILL_WINDOW {
                declared.ttl(Duration::ZERO);
            }
        });
        Ok(cached.try_get_or_insert_with(load).await?.pop())
    }

    /// The records that are set aside, oldest first. Each stays until you [`retry`](Self::retry) or
    /// [`discard`](Self::discard) it, or its key is written again.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn set_aside(&self) -> Result<Vec<SetAside<T>>, Error> {
        let mut records: Vec<Record> = Vec::new();
        loop {
            let start = records.len();
            records.extend(self.queue().call(|store| store.list_set_aside(start)).await?);
            if records.len() == start {
                break;
            }
        }
        let describe = |record: Record| SetAside {
            value: payload::decode(&record.payload),
            encoded: payload::encoded_value(&record.payload).to_vec(),
            version: record.version.cast_signed(),
            cause: record.failure.map(|failure| failure.cause).unwrap_or_default(),
            key: record.key,
        };
        Ok(records.into_iter().map(describe).collect())
    }
}

impl<T> WriteBehind<T> {
    /// A handle whose writes also have these tags. They are invalidated before `set` or `remove`
    /// returns, and again once the write is in the database.
    ///
    /// If the first of those invalidations fails, the write returns `Err` although it was accepted.
    pub fn with_tags(&self, tags: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let tags = tags.into_iter().map(|tag| tag.as_ref().to_owned());
        Self { tags: self.tags.iter().cloned().chain(tags).collect(), ..self.clone() }
    }

    /// Waits until every write that any instance had accepted before this call is in the database.
    /// So is each that was made through this handle, awaited or not. Those writes don't wait for `max_delay`.
    ///
    /// # Errors
    ///
    /// If some still wait after `flush_timeout`, or are set aside, or the store is away for 5 s. If it
    /// has answered, the error says how many remain. They stay in the queue.
    pub async fn flush(&self) -> Result<(), Error> {
        self.owner.started.flush().await
    }

    /// Gives a record that is set aside a new round of tries. Returns `false` if `key` has none.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn retry(&self, key: impl AsRef<str>) -> Result<bool, Error> {
        let key = key.as_ref();
        Ok(self.queue().call(|store| store.decide(key, Decision::Retry)).await?.is_some())
    }

    /// Drops a record that is set aside, for good, and invalidates its tags. Returns `false` if `key`
    /// has none.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn discard(&self, key: impl AsRef<str>) -> Result<bool, Error> {
        let (queue, key) = (self.queue(), key.as_ref());
        let tags = queue.call(|store| store.decide(key, Decision::Discard)).await?;
        // Even with no record: a call whose answer was lost is sent again, and then finds none.
        queue.invalidate([queue.scope_of(key)], tags.iter().flatten()).await?;
        Ok(tags.is_some())
    }

    /// Refuses further writes through this handle and its clones, [flushes](Self::flush), and stops
    /// draining. [`Cache::shutdown`](crate::Cache::shutdown) does this for each of its queues.
    ///
    /// An instance without a writer only waits for its own writes to reach Redis.
    ///
    /// # Errors
    ///
    /// If writes remain after `shutdown_timeout`, or are set aside. The error says how many. They stay
    /// in Redis for another instance, and this one goes on draining while it lives.
    pub async fn shutdown(&self) -> Result<(), Error> {
        self.owner.started.shutdown().await
    }

    pub(super) fn new(started: Arc<Started>) -> Self {
        let owner = Arc::new(Owner { started, runtime: Handle::try_current().ok() });
        Self { owner, tags: Arc::default(), value: PhantomData }
    }

    fn queue(&self) -> &Queue {
        self.owner.started.queue()
    }

    fn submit(
        &self,
        key: &str,
        payload: Result<Vec<u8>, Error>,
    ) -> impl Future<Output = Result<(), Error>> + Send + 'static + use<T> {
        let write = match key.len() {
            ..=MAX_KEY_BYTES => payload.map(|payload| Write {
                key: key.to_owned(),
                payload,
                tags: self.tags.to_vec(),
            }),
            size => Err(Error::invalid(format!(
                "a write's key may have 1,024 bytes, and this has {size}"
            ))),
        };
        self.owner.started.intake().submit(write)
    }
}

impl<T> Clone for WriteBehind<T> {
    fn clone(&self) -> Self {
        Self { owner: Arc::clone(&self.owner), tags: Arc::clone(&self.tags), value: PhantomData }
    }
}

impl<T> fmt::Debug for WriteBehind<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriteBehind").field("name", &self.queue().name()).finish_non_exhaustive()
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        let (started, Some(runtime)) = (Arc::clone(&self.started), &self.runtime) else { return };
        runtime.spawn(async move {
            if let Err(cause) = started.shutdown().await {
                tracing::warn!(%cause, "the last handle on a write-behind queue was dropped, so this instance stops draining it");
            }
        });
    }
}
