//! One queue as this instance sees it: its store, and what follows from each of the store's answers.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::alarm::Alarm;
use super::settings::{LONGEST_TIME, Settings};
use super::store::{Answer, Durability, Lane, Levels, Listing, QueueStore, Reader, Record};
use crate::engine::nested;
use crate::store::outdated::{Name, Outdated};
use crate::store::scope::Scope;
use crate::telemetry::WriteCounters;
use crate::util::{BoxFuture, lock};
use crate::{Cache, Error, value};

/// A running Redis can get another eviction policy, and a failover can bring one.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(10);
const WATCH_INTERVAL: Duration = Duration::from_secs(5);
/// No page or value outlasts this, with its stale windows and a year at a CDN.
const LONGEST_PAGE: Duration = Duration::from_secs(4 * 365 * 24 * 3600);
/// A queue lists the readers of as many keys as its capacity, or of this many.
const LEAST_READERS: usize = 100_000;

pub(super) struct Queue {
    name: String,
    settings: Settings,
    store: Arc<dyn QueueStore>,
    /// The one that is read through and invalidated. The store may be another's.
    cache: Cache,
    counters: Arc<WriteCounters>,
    /// For each lane, when it will have a batch.
    alarms: [Alarm; 2],
    /// When the figures are next read, on an instance that doesn't drain.
    refresh_alarm: Alarm,
    inspected: Mutex<Option<(Durability, Instant)>>,
    levels: Mutex<Levels>,
}

impl Queue {
    pub(super) fn new(
        name: String,
        settings: Settings,
        store: Arc<dyn QueueStore>,
        cache: Cache,
        counters: Arc<WriteCounters>,
    ) -> Self {
        let (alarms, refresh_alarm, inspected, levels) = Default::default();
        Self { name, settings, store, cache, counters, alarms, refresh_alarm, inspected, levels }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.cache
    }

    pub(super) fn counters(&self) -> &WriteCounters {
        &self.counters
    }

    /// From the store's latest answer.
    pub(super) fn levels(&self) -> Levels {
        *lock(&self.levels)
    }

    pub(super) fn alarm(&self, lane: Lane) -> &Alarm {
        &self.alarms[lane as usize]
    }

    pub(super) fn is_in_process(&self) -> bool {
        lock(&self.inspected).is_some_and(|(durability, _)| durability == Durability::InProcess)
    }

    /// Whether other instances drain it, whose invalidations can't reach this instance's cache.
    pub(super) fn has_a_private_cache(&self) -> bool {
        self.cache.engine().additions().store_timeout().is_none() && !self.is_in_process()
    }

    /// Makes one call to the store.
    pub(super) async fn call<'a, T>(
        &'a self,
        call: impl FnOnce(&'a dyn QueueStore) -> Answer<'a, T>,
    ) -> Result<T, Error> {
        let (answer, levels) = call(&*self.store).await?;
        self.note(&levels);
        Ok(answer)
    }

    /// Makes the writes up to this stamp due at once, and tells how the queue stands.
    pub(super) async fn hurry(&self, up_to: u64) -> Result<Levels, Error> {
        let ((), levels) = self.store.hurry(up_to).await?;
        self.note(&levels);
        Ok(levels)
    }

    /// Keeps the figures current on an instance that doesn't drain, until the queue is empty.
    pub(super) async fn watch_levels(&self) {
        loop {
            self.refresh_alarm.wait(LONGEST_TIME).await;
            // This hurries nothing, and only asks for the levels.
            if self.hurry(0).await.is_err() {
                self.refresh_alarm.ring_within(WATCH_INTERVAL);
            }
        }
    }

    /// Fails unless the store was lately found fit to hold the queue. Warns if it isn't durable.
    pub(super) async fn inspect(&self) -> Result<(), Error> {
        let before = *lock(&self.inspected);
        if before.is_some_and(|(_, at)| at.elapsed() < INSPECTION_INTERVAL) {
            return Ok(());
        }
        let durability = self.store.inspect().await?;
        // This also starts the watch for instances that list no readers, before the first write.
        self.call(|store| store.readers(&[])).await?;
        *lock(&self.inspected) = Some((durability, Instant::now()));
        self.counters.set_durable(durability == Durability::AppendOnlyFile);
        let warning = match durability {
            _ if before.is_some_and(|(before, _)| before == durability) => return Ok(()),
            Durability::AppendOnlyFile => return Ok(()),
            Durability::NoAppendOnlyFile => {
                "Redis has no append-only file, so a write-behind queue is not durable: a restart of Redis loses writes; set `appendonly yes`"
            }
            Durability::Unknown => {
                "Redis won't say whether it has an append-only file or evicts, so a write-behind queue may not be durable; allow INFO, or make sure of `appendonly yes` and a maxmemory-policy other than allkeys-*"
            }
            Durability::InProcess => {
                "a write-behind queue in memory is not durable: its writes are lost if this process dies; use Redis in production"
            }
        };
        tracing::warn!(queue = self.name, "{warning}");
        Ok(())
    }

    /// The key under which a read-through caches what the database has for `key`.
    pub(super) fn value_key<'a>(&'a self, key: &'a str) -> (&'static str, &'a str, &'a str) {
        ("write-behind", &self.name, key)
    }

    pub(super) fn scope_of(&self, key: &str) -> Scope {
        value::scope_of(self.value_key(key))
    }

    /// The payload of a key's record. What is cached from this read `lasts` at most so long, if anything is.
    pub(super) async fn read(
        &self,
        key: &str,
        lasts: Option<Duration>,
    ) -> Result<Option<Vec<u8>>, Error> {
        let (scope, capacity) = (self.scope_of(key), self.settings.capacity.max(LEAST_READERS));
        nested::depend_on(&[scope], &[]);
        let lasts = if nested::is_inside_fill() { Some(LONGEST_PAGE) } else { lasts };
        let reader = lasts.map(|lasts| Reader { scope, lasts, capacity });
        self.call(|store| store.read(key, reader)).await
    }

    /// Invalidates the tags of records that are now in the database, and whatever has read their keys. A
    /// key that nothing has read costs no record in the log and no purge. Returns each one's listing.
    pub(super) async fn invalidate_written(
        &self,
        records: &[&Record],
    ) -> Result<Vec<Option<Listing>>, Error> {
        let scopes: Vec<Scope> = records.iter().map(|record| self.scope_of(&record.key)).collect();
        // The stamps show what an earlier release has cached, and what was listed in a store that lost it.
        // If the cache's store is away, this fails before an invalidation can pile up for it.
        let stamped = self.cache.engine().additions().stamped(&scopes);
        let (stamped, readers) =
            tokio::try_join!(stamped, self.call(|store| store.readers(&scopes)))?;
        let is_read = |(scope, listing): &(&Scope, &Option<Listing>)| {
            readers.may_be_unlisted || listing.is_some() || stamped.contains(scope)
        };
        let read = scopes.iter().zip(&readers.listings).filter(is_read).map(|(scope, _)| *scope);
        self.invalidate(read, records.iter().flat_map(|record| &record.tags)).await?;
        // Each instance has a cache of its own then, and only this one's has been invalidated.
        Ok(if self.has_a_private_cache() { vec![None; records.len()] } else { readers.listings })
    }

    /// Invalidates tags, and what was read through the keys with these scopes.
    pub(super) fn invalidate<'a>(
        &self,
        keys: impl IntoIterator<Item = Scope>,
        tags: impl IntoIterator<Item = &'a String>,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let values = keys.into_iter().map(|scope| Outdated::new(Name::Value, vec![scope]));
        let outdated = values.chain(tags.into_iter().map(|tag| Outdated::tag(tag))).collect();
        let engine = Arc::clone(self.cache.engine());
        Box::pin(async move { engine.invalidate(outdated).await })
    }

    fn note(&self, levels: &Levels) {
        let Levels { waiting, set_aside, bytes, .. } = *levels;
        let mut known = lock(&self.levels);
        if !levels.is_just_before(&known) {
            *known = *levels;
            self.counters.set_levels(waiting.count, levels.oldest_age(), set_aside.count, bytes);
        }
        drop(known);
        for lane in [Lane::New, Lane::Retry] {
            if let Some(time) = levels.time_to_batch(lane, &self.settings) {
                self.alarm(lane).ring_within(time);
            }
        }
        if waiting.count + set_aside.count > 0 {
            self.refresh_alarm.ring_within(WATCH_INTERVAL);
        }
    }
}
