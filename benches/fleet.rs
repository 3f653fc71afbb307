//! What a fleet waits for: another instance's fill, an invalidation, an outage, a dead holder.
//! It starts its own Redis, as the tests do.

#[path = "../tests/rig/mod.rs"]
mod rig;
#[path = "../tests/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use rig::{Process, UNCACHED, instance};
use support::{Origin, Redis, get, start};
use tokio::time::sleep;
use tower_output_cache::Cache;

/// Runs `sample` so many times, and prints the spread of what it returns.
async fn report(name: &str, count: usize, mut sample: impl AsyncFnMut(usize) -> Duration) {
    let mut times = Vec::new();
    for index in 0..count {
        times.push(sample(index).await);
    }
    times.sort();
    let [median, p99, max] = [count / 2, count * 99 / 100, count - 1].map(|rank| times[rank]);
    println!("{name:<44} median {median:>9.2?}  p99 {p99:>9.2?}  max {max:>9.2?}  n={count}");
}

async fn time(work: impl Future) -> Duration {
    let started = Instant::now();
    work.await;
    started.elapsed()
}

async fn remote_waiters() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let (_holder, here) = instance(Cache::builder(), &redis.url(), &origin).await;
    let (_waiter, there) = instance(Cache::builder(), &redis.url(), &origin).await;
    report("waiter elsewhere, from the handler's end", 200, async |index| {
        let leader = start(&here, &format!("/{index}"), &[]);
        origin.called(index + 1).await;
        let waiter = start(&there, &format!("/{index}"), &[]);
        // The fill ends at every phase of the waiter's polling.
        sleep(Duration::from_millis(20 + index as u64 % 17)).await;
        origin.allow(index + 1);
        let waited = time(waiter).await;
        leader.await.expect("the leader is answered");
        waited
    })
    .await;
}

async fn invalidations() {
    let redis = Redis::start();
    let cache = Cache::connect(redis.url()).await.expect("Redis is up");
    let invalidate = async || time(async { cache.invalidate_tag("item:1").await.unwrap() }).await;
    report("invalidation, no members", 1000, async |_| invalidate().await).await;
    let member = async || Process::member(&redis, &Origin::new()).await;
    let _healthy = [member().await, member().await, member().await];
    report("invalidation, 3 healthy members", 1000, async |_| invalidate().await).await;
    report("invalidation, 3 healthy members and 1 dead", 5, async |_| {
        member().await.server.kill();
        invalidate().await
    })
    .await;
}

async fn outage() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (cache, app) = instance(Cache::builder().near_capacity(0), &redis.url(), &origin).await;
    report("frozen Redis, first request", 5, async |_| {
        redis.server.signal("CONT");
        rig::available(&cache).await;
        redis.server.signal("STOP");
        time(get(&app, "/1")).await
    })
    .await;
    assert_eq!(get(&app, "/1").await.outcome(), UNCACHED);
    report("frozen Redis, later requests", 10_000, async |_| time(get(&app, "/1")).await).await;
}

async fn takeover() {
    report("takeover from a killed holder", 5, async |_| {
        let (redis, origin) = (Redis::start(), Origin::gated());
        let mut holder = Process::start(&redis.url(), &origin, &[]).await;
        let other = Process::start(&redis.url(), &origin, &[]).await;
        let (mut first, mut second) = (holder.connect().await, other.connect().await);
        first.send("/1").await;
        origin.called(1).await;
        second.send("/1").await;
        holder.server.kill();
        time(origin.called(2)).await
    })
    .await;
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    Process::serve_if_child().await;
    remote_waiters().await;
    invalidations().await;
    outage().await;
    takeover().await;
}
