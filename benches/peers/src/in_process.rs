//! Hits through a `Router`, with no socket.

use std::hint::black_box;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use axum::Router;
use http::{Method, Uri};

use crate::contenders::{Contender, Handler, item, send};
use crate::redis_server::Redis as Server;
use crate::table::{heading, interleave};

const REQUESTS: u32 = 20_000;
const MANY_KEYS: usize = 10_000;

/// The time of one request, in nanoseconds, when `keys` are asked for in turn.
async fn time(app: &mut Router, requests: u32, keys: usize) -> f64 {
    static PATHS: LazyLock<Vec<String>> =
        LazyLock::new(|| (0..MANY_KEYS).map(|id| item(id as u64).to_string()).collect());
    let paths = PATHS[..keys].iter().cycle().take(requests as usize);
    let started = Instant::now();
    for path in paths {
        black_box(send(app, Method::GET, Uri::from_static(path)).await);
    }
    started.elapsed().as_nanos() as f64 / f64::from(requests)
}

/// Warm apps, whose background work has a thread of its own, so that a near tier keeps its lease.
fn apps(
    contenders: &[Contender],
    background: &tokio::runtime::Runtime,
    redis: &Server,
    keys: usize,
) -> Vec<(Router, Handler)> {
    let app = |(database, &contender): (usize, &Contender)| {
        background.block_on(async {
            let handler = Handler::new(1024, contender);
            let mut app = contender.app(handler, &redis.url, database).await;
            tokio::time::sleep(Duration::from_millis(50)).await;
            time(&mut app, REQUESTS, keys).await;
            (app, handler)
        })
    };
    contenders.iter().enumerate().map(app).collect()
}

fn background() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .expect("a runtime")
}

pub fn hit() {
    hits_on(1, "one key");
    hits_on(MANY_KEYS, "10,000 keys in turn");
}

fn hits_on(keys: usize, name: &str) {
    use Contender::*;
    let contenders =
        [Bare, NoPolicy, Memory, Redis, AxumResponseCache, TowerHttpCacheMemory, HitboxMoka];
    let (redis, runtime) = (Server::start(), background());
    let mut apps = apps(&contenders, &runtime, &redis, keys);
    let times = interleave(crate::rounds(101), apps.len(), |index| {
        runtime.block_on(time(&mut apps[index].0, REQUESTS, keys))
    });

    heading(
        &format!("A 1 KiB hit in process, through a Router, on {name}"),
        &["", "ns", "× axum-response-cache", "× tower-http-cache", "× hitbox"],
    );
    for ((contender, own), (_, handler)) in contenders.iter().zip(&times).zip(&apps) {
        assert!(handler.calls() <= keys as u64, "{} did not hit", contender.name());
        let [a, b, c] = [4, 5, 6].map(|peer| own.ratio_to(&times[peer]));
        println!("| {} | {} | {a:.2} | {b:.2} | {c:.2} |", contender.name(), own.summary());
    }
}

pub fn two_threads() {
    use Contender::*;
    let contenders = [Bare, Memory, Redis, AxumResponseCache, TowerHttpCacheMemory, HitboxMoka];
    let (redis, runtime) = (Server::start(), background());
    let apps = apps(&contenders, &runtime, &redis, 1);
    let rates = interleave(crate::rounds(41), 2 * apps.len(), |index| {
        let (app, threads) = (&apps[index / 2].0, 1 + index as u32 % 2);
        let started = Instant::now();
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| runtime.block_on(time(&mut app.clone(), 2 * REQUESTS, 1)));
            }
        });
        f64::from(threads * 2 * REQUESTS) / started.elapsed().as_secs_f64()
    });

    heading(
        "Threads on one hot key, through one Router, in requests a second",
        &["", "One", "Two", "Two ÷ one"],
    );
    for (contender, rates) in contenders.iter().zip(rates.chunks(2)) {
        println!(
            "| {} | {} | {} | {:.2} |",
            contender.name(),
            rates[0].summary(),
            rates[1].summary(),
            rates[1].ratio_to(&rates[0])
        );
    }
}
