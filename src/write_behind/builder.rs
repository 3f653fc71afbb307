//! [`WriteBehindBuilder`]: a queue's settings, and its start.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::drain::Writer;
use super::handle::WriteBehind;
use super::queue::Queue;
use super::records::VersionedWrite;
use super::registry::Registry;
use super::settings::{
    LARGEST_VALUE, LONGEST_TIME, MAX_NAME_BYTES, MAX_RECORDS_IN_A_CALL, Settings,
};
use super::started::Started;
use super::store::{QueueStore, RedisQueue};
use crate::{Cache, Error};

const SHORTEST_LEASE: Duration = Duration::from_millis(100);

/// The settings of a write-behind queue, from [`Cache::write_behind`]. Give every instance the same.
///
/// A setting that is out of its range makes the start fail. No time may be over a day.
#[must_use]
pub struct WriteBehindBuilder<T> {
    cache: Cache,
    store: Cache,
    name: String,
    settings: Settings,
    value: PhantomData<fn() -> T>,
}

impl Cache {
    /// The write-behind queue of this name, with values of type `T`. See [`WriteBehind`].
    ///
    /// Instances with the same store, prefix and name share one queue. A name has 1 to 128 bytes.
    pub fn write_behind<T>(&self, name: impl AsRef<str>) -> WriteBehindBuilder<T> {
        WriteBehindBuilder {
            cache: self.clone(),
            store: self.clone(),
            name: name.as_ref().to_owned(),
            settings: Settings::default(),
            value: PhantomData,
        }
    }
}

impl<T> WriteBehindBuilder<T> {
    /// Keeps the queue in another cache's store, with that one's prefix, `timeout` and
    /// `wait_for_replicas`. Reads, tags and statistics stay with the first cache.
    ///
    /// The instance that writes a record invalidates its own first cache, so all must share that one too.
    pub fn store(self, other: &Cache) -> Self {
        Self { store: other.clone(), ..self }
    }

    /// A batch goes as soon as this many keys wait, and has no more: 500 by default, from 1 to 1,000.
    pub fn batch_size(self, keys: usize) -> Self {
        self.with(|settings| settings.batch_size = keys)
    }

    /// A smaller batch goes when its oldest write has waited this long: 1 s by default.
    pub fn max_delay(self, delay: Duration) -> Self {
        self.with(|settings| settings.max_delay = delay)
    }

    /// The most keys in the queue, those that are set aside included: 100,000 by default.
    pub fn capacity(self, keys: usize) -> Self {
        self.with(|settings| settings.capacity = keys)
    }

    /// The most bytes of keys, values and tags in the queue: 256 MiB by default.
    pub fn capacity_bytes(self, bytes: usize) -> Self {
        self.with(|settings| settings.capacity_bytes = bytes)
    }

    /// The largest encoded value: 1 MiB by default, and at most 16 MiB.
    pub fn max_size(self, bytes: usize) -> Self {
        self.with(|settings| settings.max_size = bytes)
    }

    /// How often a record may fail, while others succeed, before it is set aside: 10 by default. It is
    /// alone in its batch at least the last time.
    pub fn max_tries(self, tries: u32) -> Self {
        self.with(|settings| settings.max_tries = tries)
    }

    /// How long after an instance's last sign of life another takes over its batch: 10 s by default,
    /// and at least 100 ms. It is renewed while the writer runs.
    pub fn lease(self, lease: Duration) -> Self {
        self.with(|settings| settings.lease = lease)
    }

    /// When a call of the writer is dropped, and counts as failed: after 30 s by default.
    pub fn writer_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.writer_timeout = timeout)
    }

    /// How long [`WriteBehind::flush`] waits: 60 s by default.
    pub fn flush_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.flush_timeout = timeout)
    }

    /// How long [`WriteBehind::shutdown`] waits: 10 s by default.
    pub fn shutdown_timeout(self, timeout: Duration) -> Self {
        self.with(|settings| settings.shutdown_timeout = timeout)
    }

    /// How long [`WriteBehind::get_or_load`] caches what it has loaded: five minutes by default.
    pub fn read_ttl(self, ttl: Duration) -> Self {
        self.with(|settings| settings.read_ttl = ttl)
    }

    /// Whether a record with a field that `T` lacks is left in the queue, for an instance of the release that
    /// wrote it. By default the writer gets it without that field. Either way it is logged, and counted in
    /// [`WriteQueue::unknown_fields`](crate::WriteQueue::unknown_fields).
    ///
    /// If no instance knows the field, as after a rollback, the record stays and holds up `flush`.
    pub fn leave_newer_records(self, enabled: bool) -> Self {
        self.with(|settings| settings.leaves_newer_records = enabled)
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }
}

impl<T: Serialize + DeserializeOwned + Send + 'static> WriteBehindBuilder<T> {
    /// Starts the queue, and drains it into `writer` on the current runtime.
    ///
    /// `writer` gets each key at most once in a batch, with its latest value, or `None` for a
    /// removal. It may get a write again, so it should upsert and not add. It may run twice at once,
    /// but not for the same key. Its error is logged, and kept with a record that is set aside.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, or the store may evict the queue or forbids a command that it
    /// needs. A Redis that is down is no error: writes fail until it is up and has been checked.
    pub async fn start<F, E>(
        self,
        writer: impl Fn(Vec<(String, Option<T>)>) -> F + Send + Sync + 'static,
    ) -> Result<WriteBehind<T>, Error>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display,
    {
        let without_version = |write: VersionedWrite<T>| (write.key, write.value);
        self.start_versioned(move |batch| writer(batch.into_iter().map(without_version).collect()))
            .await
    }

    /// [`start`](Self::start) for a writer that gets each write's version.
    ///
    /// A statement that the writer has sent can commit after its lease has run out, and after another
    /// instance has written a newer value. Have the database refuse a version that isn't higher than
    /// the one that it has.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub async fn start_versioned<F, E>(
        self,
        writer: impl Fn(Vec<VersionedWrite<T>>) -> F + Send + Sync + 'static,
    ) -> Result<WriteBehind<T>, Error>
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display,
    {
        self.open(Some(Writer::new(writer))).await
    }

    /// Starts the queue for writes and reads only. Another instance has to drain it.
    ///
    /// # Errors
    ///
    /// As for [`start`](Self::start).
    pub async fn start_without_writer(self) -> Result<WriteBehind<T>, Error> {
        self.open(None).await
    }

    async fn open(self, writer: Option<Writer>) -> Result<WriteBehind<T>, Error> {
        self.check().map_err(Error::invalid)?;
        let counters = self.cache.engine().counters().write_queues().counters(&self.name);
        let (counters, place) = counters.ok_or_else(|| {
            Error::invalid("a cache may have 256 write-behind queues at a time; shut some down")
        })?;
        let (store, registry) = (self.open_store()?, Registry::of(&self.cache));
        let queue = Queue::new(self.name, self.settings, store, self.cache, counters);
        match queue.inspect().await {
            Err(error) if error.is_lasting() => return Err(error),
            Err(cause) => {
                tracing::warn!(queue = queue.name(), %cause, "a write-behind queue takes no writes until its Redis answers");
            }
            Ok(()) => {}
        }
        if queue.has_a_private_cache() && !queue.cache().is_disabled() {
            tracing::warn!(
                queue = queue.name(),
                "a write-behind queue is in Redis and its cache in memory, which other instances can't invalidate: `get_or_load` caches nothing, and pages may outlive a write; put the cache in a shared store"
            );
        }
        let started = Arc::new(Started::new(Arc::new(queue), writer, place));
        registry.add(&started);
        Ok(WriteBehind::new(started))
    }

    fn open_store(&self) -> Result<Arc<dyn QueueStore>, Error> {
        let engine = self.store.engine();
        match engine.additions().store_timeout() {
            None => Ok(Registry::of(&self.store).memory_queue(&self.name)),
            Some(timeout) if engine.additions().can_run_scripts() => {
                Ok(Arc::new(RedisQueue::new(Arc::clone(engine), &self.name, timeout)))
            }
            Some(_) => Err(Error::invalid(
                "Memcached, or a store of your own, may evict writes that wait in a write-behind \
                 queue: give the queue a Redis with `store`",
            )),
        }
    }

    fn check(&self) -> Result<(), &'static str> {
        let Settings { batch_size, capacity, capacity_bytes, max_size, max_tries, .. } =
            self.settings;
        let Settings {
            max_delay,
            lease,
            writer_timeout,
            flush_timeout,
            shutdown_timeout,
            read_ttl,
            ..
        } = self.settings;
        let times = [max_delay, lease, writer_timeout, flush_timeout, shutdown_timeout, read_ttl];
        let rules = [
            (
                (1..=MAX_NAME_BYTES).contains(&self.name.len()),
                "a write-behind queue's name must have 1 to 128 bytes",
            ),
            (
                (1..=MAX_RECORDS_IN_A_CALL).contains(&batch_size),
                "`batch_size` must be from 1 to 1,000",
            ),
            (
                capacity > 0 && capacity_bytes > 0,
                "`capacity` and `capacity_bytes` must be above zero",
            ),
            ((1..=LARGEST_VALUE).contains(&max_size), "`max_size` must be from 1 byte to 16 MiB"),
            (max_tries > 0, "`max_tries` must be above zero"),
            (lease >= SHORTEST_LEASE, "`lease` must be at least 100 ms"),
            (!writer_timeout.is_zero(), "`writer_timeout` must be above zero"),
            (
                times.iter().all(|time| *time <= LONGEST_TIME),
                "no time of a write-behind queue may be over a day",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule))
    }
}

impl<T> fmt::Debug for WriteBehindBuilder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("WriteBehindBuilder");
        fields.field("name", &self.name).field("settings", &self.settings).finish_non_exhaustive()
    }
}
