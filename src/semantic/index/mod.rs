//! The prompts that have been answered, by their vectors. An index only suggests keys, so it may be
//! out of date, or lost, without harm.
//!
//! | Store | Where the index is | How it is searched |
//! | --- | --- | --- |
//! | Redis with vector sets | [`vector_sets`] | By Redis |
//! | Another Redis | A [`stream`], which each instance copies | A [`scan`] of that copy |
//! | Any other | In each instance alone | A [`scan`] |

#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(super) mod fuzz;
mod item;
mod redis;
mod scan;
mod stream;
mod vector_sets;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

pub(super) use self::item::{Group, Item, Neighbour};
use self::redis::Redis;
use self::scan::LocalIndex;
use self::stream::Stream;
use crate::Error;
use crate::engine::Engine;
use crate::store::key::Key;
use crate::util::lock;

/// How many indexes a cache keeps in this process. Each pair of a policy and a model has one.
const MAX_INDEXES: usize = 64;

/// How often Redis is asked whether it has vector sets, so that a fleet agrees again after an upgrade.
const KIND_LASTS: Duration = Duration::from_secs(60);

/// One cache's indexes.
#[derive(Default)]
pub(super) struct Indexes(Mutex<HashMap<Key, Arc<Index>>>);

pub(super) struct Index {
    name: Key,
    capacity: usize,
    local: LocalIndex,
    stream: Stream,
    /// What the store offered, and when it was asked.
    kind: Mutex<Option<(Kind, Instant)>>,
}

#[derive(Clone, Copy)]
enum Kind {
    VectorSets,
    Stream,
    Local,
}

impl crate::engine::Addition for Indexes {}

impl Indexes {
    pub(super) fn get(&self, name: Key, capacity: usize) -> Arc<Index> {
        let mut indexes = lock(&self.0);
        if indexes.len() >= MAX_INDEXES && !indexes.contains_key(&name) {
            indexes.extract_if(|_, _| true).next();
        }
        let local = || LocalIndex::new(capacity);
        let new = || Index {
            name,
            capacity,
            local: local(),
            stream: Stream::default(),
            kind: None.into(),
        };
        Arc::clone(indexes.entry(name).or_insert_with(|| Arc::new(new())))
    }
}

impl Index {
    /// The other items of `item`'s group that score `least` or more, in no order.
    pub(super) async fn search(
        &self,
        engine: &Engine,
        item: &Item,
        least: f32,
    ) -> Result<Vec<Neighbour>, Error> {
        let redis = Redis::new(engine, self.name);
        match self.kind(redis).await? {
            Kind::VectorSets => return vector_sets::search(redis, item, least).await,
            Kind::Stream => self.stream.copy_to(&self.local, redis, item).await?,
            Kind::Local => {}
        }
        Ok(self.local.search(item, least))
    }

    /// Redis keeps what it is added to for `keep` more.
    pub(super) async fn add(
        &self,
        engine: &Engine,
        item: Item,
        keep: Duration,
    ) -> Result<(), Error> {
        let redis = Redis::new(engine, self.name);
        match self.kind(redis).await? {
            Kind::VectorSets => vector_sets::add(redis, &item, self.capacity, keep).await?,
            Kind::Stream => stream::add(&self.local, redis, &item, self.capacity, keep).await?,
            Kind::Local => self.local.add(item, &[]),
        }
        Ok(())
    }

    async fn kind(&self, redis: Redis<'_>) -> Result<Kind, Error> {
        if let Some((kind, asked)) = *lock(&self.kind)
            && asked.elapsed() < KIND_LASTS
        {
            return Ok(kind);
        }
        let kind = match redis.is_the_store() {
            true if vector_sets::are_offered(redis).await? => Kind::VectorSets,
            true => Kind::Stream,
            false => Kind::Local,
        };
        *lock(&self.kind) = Some((kind, Instant::now()));
        Ok(kind)
    }
}
