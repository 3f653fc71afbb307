//! One queue as this instance sees it: its store, and what follows from each of the store's answers.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::alarm::Alarm;
use super::settings::{LONGEST_TIME, Settings};
use super::store::{Answer, Durability, Lane, Levels, QueueStore};
use crate::store::outdated::{Name, Outdated};
use crate::store::scope::Scope;
use crate::telemetry::WriteCounters;
use crate::util::{BoxFuture, lock};
use crate::{Cache, Error, value};

/// A running Redis can get another eviction policy, and a failover can bring one.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(10);
const WATCH_INTERVAL: Duration = Duration::from_secs(5);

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
}

impl Queue {
    pub(super) fn new(
        name: String,
        settings: Settings,
        store: Arc<dyn QueueStore>,
        cache: Cache,
        counters: Arc<WriteCounters>,
    ) -> Self {
        let (alarms, refresh_alarm, inspected) = Default::default();
        Self { name, settings, store, cache, counters, alarms, refresh_alarm, inspected }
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

    /// Invalidates tags, and what was read through these keys.
    pub(super) fn invalidate<'a>(
        &self,
        keys: impl IntoIterator<Item = &'a str>,
        tags: impl IntoIterator<Item = &'a String>,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let values =
            keys.into_iter().map(|key| Outdated::new(Name::Value, vec![self.scope_of(key)]));
        let outdated = values.chain(tags.into_iter().map(|tag| Outdated::tag(tag))).collect();
        let engine = Arc::clone(self.cache.engine());
        Box::pin(async move { engine.invalidate(outdated).await })
    }

    fn note(&self, levels: &Levels) {
        let Levels { waiting, set_aside, bytes, .. } = *levels;
        self.counters.set_levels(waiting.count, levels.oldest_age(), set_aside.count, bytes);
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
