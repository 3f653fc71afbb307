//! Runs readers and writers against any store, and judges each read.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tower_output_cache::{Cache, Stats};

use crate::data::{self, Data, ITEMS};
use crate::random::Random;
use crate::support::{eventually, finish, get_with};

/// The instances' near capacities. Only the large ones have room for hot copies.
const INSTANCES: [usize; 4] = [64 << 20, 64 << 20, 1 << 20, 0];
const READERS_EACH: usize = 6;
const WRITERS_EACH: usize = 2;
pub(crate) const TIMEOUT: Duration = Duration::from_millis(250);
pub(crate) const LEASE: Duration = Duration::from_millis(150);
/// The hits and acknowledged invalidations between one fault and the next. They are counts, so that
/// a slow machine checks no less, and the cache is known to have been in use.
const CALM_HITS: u64 = 1800;
const CALM_INVALIDATIONS: u64 = 10;

/// A store under test.
pub(crate) trait Store: Sized + 'static {
    /// Each blocks while it does its harm, and leaves the store working.
    const FAULTS: &[Fault<Self>];

    fn url(&self) -> String;
}

pub(crate) type Fault<S> = (&'static str, fn(&mut S, &mut Random));

type Count = fn(Stats) -> u64;

/// The least version that a read of each item may return.
#[derive(Default)]
struct Floors([AtomicU64; ITEMS]);

struct Instance {
    number: usize,
    cache: Cache,
    app: Router,
    /// An invalidation that failed binds the instance that made it.
    floors: Floors,
}

#[derive(Default)]
struct History {
    floors: Floors,
    reads: AtomicU64,
    outcomes: Mutex<BTreeMap<String, u64>>,
    stale: Mutex<Vec<String>>,
    last_fault: Mutex<&'static str>,
    over: AtomicBool,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn sum(caches: &[Cache], count: Count) -> u64 {
    caches.iter().map(|cache| count(cache.stats())).sum()
}

pub(crate) async fn check<S: Store>(mut store: S) {
    let (seed, least_reads) = (setting("HISTORY_SEED", 1), setting("HISTORY_READS", 0));
    let mut random = Random(seed);
    let (data, history) = (Data::new(random.fork()), Arc::new(History::default()));
    let (mut caches, mut tasks) = (Vec::new(), Vec::new());
    for (number, near_capacity) in INSTANCES.into_iter().enumerate() {
        let builder = Cache::builder().timeout(TIMEOUT).near_lease(LEASE);
        let cache = builder.near_capacity(near_capacity).connect(store.url()).await.unwrap();
        // An instance that has never seen the member list can't tell that it was lost.
        eventually("a first invalidation", || async { cache.clear().await.is_ok() }).await;
        caches.push(cache.clone());
        let app = data.app(&cache);
        let instance = Arc::new(Instance { number, cache, app, floors: Floors::default() });
        for _ in 0..READERS_EACH {
            tasks.push(tokio::spawn(history.clone().read(instance.clone(), random.fork())));
        }
        for _ in 0..WRITERS_EACH {
            let writer = history.clone().write(instance.clone(), data.clone(), random.fork());
            tasks.push(tokio::spawn(writer));
        }
    }

    let (started, mut faults) = (Instant::now(), 0);
    while history.is_clean() && (faults == 0 || history.reads.load(SeqCst) < least_reads) {
        let mut round = S::FAULTS.to_vec();
        random.shuffle(&mut round);
        for (name, fault) in round.into_iter().take_while(|_| history.is_clean()) {
            *history.last_fault.lock().unwrap() = name;
            block_in_place(|| fault(&mut store, &mut random.fork()));
            faults += 1;
            // One by one: on a busy machine, some call of the fleet is often past its deadline.
            for (number, cache) in caches.iter().enumerate() {
                let what = format!("instance {number} recovers from {name}");
                eventually(&what, || async { cache.stats().store_available }).await;
            }

            let counts: [(Count, _); 2] = [
                (|stats| stats.total.hits, CALM_HITS),
                (|stats| stats.invalidations, CALM_INVALIDATIONS),
            ];
            for (count, enough) in counts.map(|(count, calm)| (count, sum(&caches, count) + calm)) {
                // Each step has to come in time, but not all of them together.
                while let Some(seen) = Some(sum(&caches, count)).filter(|seen| *seen < enough) {
                    eventually("the cache is in use", || async { sum(&caches, count) > seen })
                        .await;
                }
            }
        }
    }
    history.over.store(true, SeqCst);
    finish(tasks).await;
    println!("seed {seed}: {faults} faults in {:.0?}", started.elapsed());
    history.judge(&caches);
}

impl History {
    async fn read(self: Arc<Self>, instance: Arc<Instance>, mut random: Random) {
        while !self.over.load(SeqCst) {
            let (item, theme) = (random.below(ITEMS), ["light", "dark"][random.below(2)]);
            let floor = self.floors.0[item].load(SeqCst).max(instance.floors.0[item].load(SeqCst));
            let seen = get_with(&instance.app, &data::path(item), &[("x-theme", theme)]).await;
            let version = seen.text().strip_prefix(&format!("{item} ")).expect("the right item");
            if version.parse::<u64>().unwrap() < floor {
                self.stale.lock().unwrap().push(format!(
                    "instance {} read version {version} of {}, not {floor} ({}; last fault: {})",
                    instance.number,
                    data::path(item),
                    seen.outcome(),
                    self.last_fault.lock().unwrap(),
                ));
            }
            *self.outcomes.lock().unwrap().entry(seen.outcome().to_owned()).or_default() += 1;
            self.reads.fetch_add(1, SeqCst);
            if random.below(4) == 0 {
                sleep(Duration::from_millis(1)).await;
            }
        }
    }

    async fn write(self: Arc<Self>, instance: Arc<Instance>, data: Arc<Data>, mut random: Random) {
        while !self.over.load(SeqCst) {
            sleep(random.millis(400)).await;
            let item = random.below(ITEMS);
            // In bursts, so that a write meets the fill that the one before it caused.
            for _ in 0..=random.below(3) {
                let version = data.write(item);
                let result = match random.below(100) {
                    0 => instance.cache.clear().await,
                    _ => data::invalidate(&instance.cache, item).await,
                };
                let floors = if result.is_ok() { &self.floors } else { &instance.floors };
                floors.0[item].fetch_max(version, SeqCst);
                sleep(random.millis(12)).await;
            }
        }
    }

    fn is_clean(&self) -> bool {
        self.stale.lock().unwrap().is_empty()
    }

    fn judge(&self, caches: &[Cache]) {
        let (outcomes, stale) = (self.outcomes.lock().unwrap(), self.stale.lock().unwrap());
        let reads = self.reads.load(SeqCst);
        let hits = outcomes.iter().filter(|(outcome, _)| outcome.starts_with("hit"));
        let hit_ratio = hits.map(|(_, count)| *count as f64).sum::<f64>() / reads as f64;
        let acknowledged = sum(caches, |stats| stats.invalidations);
        let failed = sum(caches, |stats| stats.failed_invalidations);
        println!("{reads} reads, {} stale, hit ratio {hit_ratio:.3}", stale.len());
        println!("{acknowledged} invalidations acknowledged, {failed} failed\n{outcomes:#?}");
        assert!(stale.is_empty(), "stale reads:\n{}", stale[..stale.len().min(10)].join("\n"));
    }
}
