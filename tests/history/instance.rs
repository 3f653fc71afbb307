//! One instance of any version, with its readers and writers on a runtime of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use futures_util::future::BoxFuture;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::data::{self, Data, ITEMS, Kind};
use crate::random::Random;
use crate::record::{Floors, History};
use crate::support::{eventually, finish, get_with};

const READERS: usize = 6;
const WRITERS: usize = 2;

/// Makes an instance's app, with some version of the cache and some options.
pub(crate) trait Setup {
    fn connect(&self, url: String, data: Arc<Data>) -> BoxFuture<'_, Box<dyn App>>;

    /// Whether this version goes on caching once the runtime that connected it has ended.
    fn outlives_its_runtime(&self) -> bool;
}

/// What the checker needs of an app. An invalidation returns whether it was acknowledged.
pub(crate) trait App: Send + Sync {
    fn router(&self) -> &Router;
    fn invalidate(&self, item: usize) -> BoxFuture<'_, bool>;
    fn clear(&self) -> BoxFuture<'_, bool>;
    fn hits(&self) -> u64;
    fn near_hits(&self) -> u64;
    fn is_store_available(&self) -> bool;
    /// A fault during which its options let it miss other instances' invalidations.
    fn weakened_by(&self) -> Option<&'static str>;
}

/// What all the instances share.
#[derive(Clone)]
pub(crate) struct World {
    pub(crate) url: String,
    pub(crate) data: Arc<Data>,
    pub(crate) history: Arc<History>,
    /// After a few reads, a reader rests for a millisecond and for up to so many more.
    pub(crate) longest_rest: usize,
}

pub(crate) struct Instance {
    load: Arc<Load>,
    tasks: Vec<JoinHandle<()>>,
    pub(crate) runtime: Runtime,
}

/// What an instance's readers and writers share.
struct Load {
    number: usize,
    app: Box<dyn App>,
    world: World,
    /// Raised by its own invalidations, which bind it even if they fail, whatever its options.
    floors: Floors,
    acknowledged: AtomicU64,
    over: AtomicBool,
}

impl World {
    /// Connects an app on `runtime`.
    pub(crate) fn connect(&self, setup: &dyn Setup, runtime: &Runtime) -> Box<dyn App> {
        runtime.block_on(async {
            let app = setup.connect(self.url.clone(), self.data.clone()).await;
            // An instance that has never seen the member list can't tell that it was lost.
            eventually("a first invalidation", || app.clear()).await;
            app
        })
    }
}

impl Instance {
    /// Serves `app` on `runtime`, which need not be the one that connected it.
    pub(crate) fn start(
        number: usize,
        app: Box<dyn App>,
        runtime: Runtime,
        world: &World,
        random: &mut Random,
    ) -> Self {
        let load = Arc::new(Load {
            number,
            app,
            world: world.clone(),
            floors: Floors::default(),
            acknowledged: AtomicU64::new(0),
            over: AtomicBool::new(false),
        });
        let mut tasks = Vec::new();
        tasks.extend((0..READERS).map(|_| runtime.spawn(load.clone().read(random.fork()))));
        tasks.extend((0..WRITERS).map(|_| runtime.spawn(load.clone().write(random.fork()))));
        Self { load, tasks, runtime }
    }

    pub(crate) fn hits(&self) -> u64 {
        self.load.app.hits()
    }

    pub(crate) fn near_hits(&self) -> u64 {
        self.load.app.near_hits()
    }

    pub(crate) fn acknowledged(&self) -> u64 {
        self.load.acknowledged.load(SeqCst)
    }

    pub(crate) fn is_store_available(&self) -> bool {
        self.load.app.is_store_available()
    }

    /// Lets its readers and writers end, and fails if one of them has panicked.
    pub(crate) fn stop(self) {
        self.load.over.store(true, SeqCst);
        self.runtime.block_on(finish(self.tasks));
    }
}

impl Load {
    async fn read(self: Arc<Self>, mut random: Random) {
        let history = &self.world.history;
        while !self.over.load(SeqCst) {
            let (item, theme) = (random.below(ITEMS), ["light", "dark"][random.below(2)]);
            let is_weakened = self.app.weakened_by() == Some(*history.last_fault.lock().unwrap());
            let (own_floor, fleet_floor) = (self.floors.of(item), history.floors.of(item));
            let (path, headers) = (data::path(item), [("x-theme", theme)]);
            // Some clients hang up, so that waiters carry their fills on.
            let patience = if random.below(16) == 0 { random.millis(4) } else { Duration::MAX };
            let Ok(seen) = timeout(patience, get_with(self.app.router(), &path, &headers)).await
            else {
                continue;
            };
            let is_weakened = is_weakened
                || self.app.weakened_by() == Some(*history.last_fault.lock().unwrap())
                || seen.outcome() == "hit; detail=stale-if-store-down";
            let floor = if is_weakened { own_floor } else { own_floor.max(fleet_floor) };
            history.record_read(self.number, item, floor, &seen);
            if random.below(4) == 0 {
                sleep(Duration::from_millis(1) + random.millis(self.world.longest_rest)).await;
            }
        }
    }

    async fn write(self: Arc<Self>, mut random: Random) {
        let World { data, history, .. } = &self.world;
        while !self.over.load(SeqCst) {
            sleep(random.millis(400)).await;
            let item = random.below(ITEMS);
            // In bursts, so that a write meets the fill that the one before it caused.
            for _ in 0..=random.below(3) {
                let version = data.write(item);
                let acknowledged = match random.below(100) {
                    0 => self.app.clear().await,
                    _ => self.app.invalidate(item).await,
                };
                // After an `Err`, another instance can still build a page from the old value.
                if acknowledged || data::kind(item) != Kind::Chain {
                    self.floors.raise(item, version);
                }
                if acknowledged {
                    history.floors.raise(item, version);
                    history.acknowledged.fetch_add(1, SeqCst);
                    self.acknowledged.fetch_add(1, SeqCst);
                } else {
                    history.failed.fetch_add(1, SeqCst);
                }
                sleep(random.millis(12)).await;
            }
        }
    }
}
