//! What the near tier's members cost: at rest, and for each invalidation.

use std::time::{Duration, Instant};

use tower_output_cache::{Cache, CacheLayer};

use crate::redis_server::Redis;
use crate::table::{Series, heading};

const REST: Duration = Duration::from_secs(5);
const INVALIDATIONS: u32 = 200;
const WRITING: Duration = Duration::from_secs(5);
const OPEN_FILES_A_MEMBER: u64 = 10;

pub fn run() {
    let columns = [
        "Members",
        "At rest: commands a second",
        "At rest: Redis CPU",
        "Invalidation: µs",
        "p99",
        "Commands each",
        "Redis CPU each, µs",
        "Bytes from Redis each",
        "64 at once: invalidations a second",
        "At 100 a second: Redis CPU; median and p99, ms",
        "At 1,000 a second",
        "At 3,000 a second",
    ];
    heading("Near-tier members, all in one process, on one Redis", &columns);
    for members in [2, 10, 50, 500] {
        crate::allow_open_files(1024 + OPEN_FILES_A_MEMBER * members as u64);
        crate::runtime().block_on(measure(members));
    }
}

async fn measure(members: usize) {
    let redis = Redis::start();
    let mut caches = Vec::new();
    for _ in 0..members {
        // They share two cores, so Redis may seem slow to them. An idle one would leave the fleet.
        let builder = Cache::builder().timeout(Duration::from_secs(10)).idle_after(Duration::MAX);
        let cache = builder.connect(&redis.url).await.expect("the cache connects");
        // An instance joins when it is first set up to read.
        drop(CacheLayer::new(cache.clone()));
        caches.push(cache);
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    // Redis ends their waits for the log in groups, so at any one moment most may be renewing.
    let are_waiting = |_| {
        std::thread::sleep(Duration::from_millis(20));
        redis.info("blocked_clients:") >= members as f64 * 0.9
    };
    assert!((0..100).any(are_waiting), "too few follow the log");
    let totals = || [redis.commands(), redis.cpu_seconds(), redis.info("total_net_output_bytes:")];
    let since = |before: [f64; 3], count: f64| {
        let now = totals();
        [0, 1, 2].map(|index| (now[index] - before[index]) / count)
    };

    let before = totals();
    tokio::time::sleep(REST).await;
    let [resting_commands, resting_cpu, _] = since(before, REST.as_secs_f64());

    let (before, mut times) = (totals(), Series::default());
    for _ in 0..INVALIDATIONS {
        let started = Instant::now();
        caches[0].invalidate_tag("tag").await.expect("it works");
        times.0.push(started.elapsed().as_micros() as f64);
    }
    let [commands, cpu, bytes] = since(before, INVALIDATIONS.into());

    let rate = rate(&caches, 64).await;
    let mut steady = Vec::new();
    for offered in [100, 1000, 3000] {
        steady.push(steady_writes(&caches, &redis, offered).await);
    }
    println!(
        "| {members} | {resting_commands:.0} | {:.1}% | {} | {:.0} | {commands:.0} | {:.0} | {bytes:.0} | {rate:.0} | {} |",
        resting_cpu * 100.0,
        times.summary(),
        times.quantile(0.99),
        cpu * 1e6,
        steady.join(" | "),
    );
}

/// Invalidations a second, from writers on different members that each wait for one before the next.
async fn rate(caches: &[Cache], at_once: usize) -> f64 {
    let (mut writers, started) = (tokio::task::JoinSet::new(), Instant::now());
    for writer in 0..at_once {
        let cache = caches[writer % caches.len()].clone();
        writers.spawn(async move {
            let mut count = 0_u32;
            while started.elapsed() < WRITING {
                cache.invalidate_tag(format!("{writer}:{count}")).await.expect("it works");
                count += 1;
            }
            count
        });
    }
    let count: u32 = writers.join_all().await.iter().sum();
    f64::from(count) / started.elapsed().as_secs_f64()
}

/// Starts so many invalidations a second, on each member in turn, whether or not earlier ones have
/// returned. If the fleet can't keep up, their times grow with the length of the run.
async fn steady_writes(caches: &[Cache], redis: &Redis, rate: u32) -> String {
    let (mut writes, started) = (tokio::task::JoinSet::new(), Instant::now());
    let cpu_before = redis.cpu_seconds();
    for (number, cache) in (0..rate * WRITING.as_secs() as u32).zip(caches.iter().cycle()) {
        let (cache, due) = (cache.clone(), started + Duration::from_secs(1) * number / rate);
        if Instant::now() < due {
            tokio::time::sleep_until(due.into()).await;
        }
        writes.spawn(async move {
            let began = Instant::now();
            cache.invalidate_tag(number.to_string()).await.expect("it works");
            began.elapsed().as_secs_f64() * 1e3
        });
    }
    let cpu = 100.0 * (redis.cpu_seconds() - cpu_before) / started.elapsed().as_secs_f64();
    let times = Series(writes.join_all().await);
    format!("{cpu:.0}%; {:.1}, {:.1}", times.median(), times.quantile(0.99))
}
