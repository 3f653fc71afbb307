//! What the near tier's members cost: at rest, and for each invalidation.

use std::time::{Duration, Instant};

use tower_output_cache::{Cache, CacheLayer};

use crate::redis_server::Redis;
use crate::table::{Series, heading};

const REST: Duration = Duration::from_secs(5);
const INVALIDATIONS: u32 = 500;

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
    ];
    heading("Near-tier members, all in one process, on one Redis", &columns);
    for members in [2, 10, 50] {
        crate::runtime().block_on(measure(members));
    }
}

async fn measure(members: usize) {
    let redis = Redis::start();
    let mut caches = Vec::new();
    for _ in 0..members {
        let cache = Cache::connect(&redis.url).await.expect("the cache connects");
        // An instance joins when it is first set up to read.
        drop(CacheLayer::new(cache.clone()));
        caches.push(cache);
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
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

    let (mut writers, started) = (tokio::task::JoinSet::new(), Instant::now());
    for writer in 0..64 {
        let cache = caches[writer % members].clone();
        writers.spawn(async move {
            for _ in 0..100 {
                cache.invalidate_tag("tag").await.expect("it works");
            }
        });
    }
    writers.join_all().await;
    println!(
        "| {members} | {resting_commands:.0} | {:.1}% | {} | {:.0} | {commands:.0} | {:.0} | {bytes:.0} | {:.0} |",
        resting_cpu * 100.0,
        times.summary(),
        times.quantile(0.99),
        cpu * 1e6,
        6400.0 / started.elapsed().as_secs_f64(),
    );
}
