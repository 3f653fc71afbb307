//! A database that a test controls, and the instances that write to it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tokio::time::Instant;
use tower_output_cache::{Cache, VersionedWrite, WriteBehind, WriteBehindBuilder};

use crate::support::*;

pub(crate) type Queue = WriteBehind<u64>;
type Rule = Arc<dyn Fn(&[VersionedWrite<u64>]) -> Result<(), String> + Send + Sync>;

pub(crate) enum Fleet {
    /// Every instance is a handle on this cache.
    Memory(Cache),
    Redis(Redis),
}

impl Fleet {
    pub(crate) fn in_memory() -> Self {
        Self::Memory(Cache::memory())
    }

    pub(crate) fn on_redis() -> Self {
        Self::Redis(Redis::start())
    }

    pub(crate) async fn cache(&self) -> Cache {
        match self {
            Self::Memory(cache) => cache.clone(),
            Self::Redis(redis) => builder().connect(redis.url()).await.unwrap(),
        }
    }

    pub(crate) async fn queue(&self) -> WriteBehindBuilder<u64> {
        patient(&self.cache().await)
    }
}

/// The queue `q`, where nothing happens by time unless a test asks for it.
pub(crate) fn patient(cache: &Cache) -> WriteBehindBuilder<u64> {
    let queue = cache.write_behind("q").max_delay(HOUR).lease(HOUR).writer_timeout(HOUR);
    queue.flush_timeout(PATIENCE).shutdown_timeout(PATIENCE)
}

#[derive(Clone)]
pub(crate) struct Database {
    /// Counts the writer's calls, and can hold them up.
    pub(crate) gate: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    rows: BTreeMap<String, u64>,
    calls: Vec<(Instant, Vec<VersionedWrite<u64>>)>,
    rule: Option<Rule>,
}

impl Database {
    pub(crate) fn new() -> Self {
        Self { gate: Origin::new(), state: Arc::default() }
    }

    pub(crate) fn gated() -> Self {
        Self { gate: Origin::gated(), state: Arc::default() }
    }

    pub(crate) async fn drain(&self, queue: WriteBehindBuilder<u64>) -> Queue {
        let database = self.clone();
        queue.start_versioned(move |batch| database.clone().write(batch)).await.unwrap()
    }

    /// A batch for which `rule` fails is not written.
    pub(crate) fn check(
        &self,
        rule: impl Fn(&[VersionedWrite<u64>]) -> Result<(), String> + Send + Sync + 'static,
    ) {
        self.state.lock().unwrap().rule = Some(Arc::new(rule));
    }

    pub(crate) fn refuse_keys(&self, is_bad: fn(&str) -> bool) {
        self.check(move |batch| match batch.iter().any(|write| is_bad(&write.key)) {
            true => Err("a constraint is violated".into()),
            false => Ok(()),
        });
    }

    pub(crate) fn row(&self, key: &str) -> Option<u64> {
        self.state.lock().unwrap().rows.get(key).copied()
    }

    pub(crate) fn rows(&self) -> usize {
        self.state.lock().unwrap().rows.len()
    }

    /// Each call's batch, such as `a=1 b=-`, sorted by key.
    pub(crate) fn batches(&self) -> Vec<String> {
        let describe = |write: &VersionedWrite<u64>| {
            format!("{}={}", write.key, write.value.map_or("-".into(), |value| value.to_string()))
        };
        let batch = |(_, batch): &(Instant, Vec<VersionedWrite<u64>>)| {
            let mut writes: Vec<String> = batch.iter().map(describe).collect();
            writes.sort();
            writes.join(" ")
        };
        self.calls().iter().map(batch).collect()
    }

    pub(crate) fn calls(&self) -> Vec<(Instant, Vec<VersionedWrite<u64>>)> {
        self.state.lock().unwrap().calls.clone()
    }

    pub(crate) async fn has(&self, key: &str, value: u64) {
        eventually("the write is in the database", || async { self.row(key) == Some(value) }).await;
    }

    async fn write(self, batch: Vec<VersionedWrite<u64>>) -> Result<(), String> {
        self.state.lock().unwrap().calls.push((Instant::now(), batch.clone()));
        self.gate.call().await;
        let rule = self.state.lock().unwrap().rule.clone();
        rule.map_or(Ok(()), |rule| rule(&batch))?;
        let rows = &mut self.state.lock().unwrap().rows;
        for VersionedWrite { key, value, .. } in batch {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(())
    }
}

/// Sets the keys `0` to `count - 1`, all at once.
pub(crate) async fn set_many(queue: &Queue, count: u64) {
    let writes = (0..count).map(|key| queue.set(key.to_string(), &key));
    futures_util::future::try_join_all(writes).await.unwrap();
}

/// Writes and waits for other keys, until `count` records are set aside.
pub(crate) async fn succeed_until_set_aside(queue: &Queue, count: usize) {
    eventually("records are set aside", || async {
        queue.set("good", &1).await.unwrap();
        // The start of a flush makes the write due.
        let _ = tokio::time::timeout(std::time::Duration::from_millis(20), queue.flush()).await;
        queue.set_aside().await.unwrap().len() == count
    })
    .await;
}
