//! A shop's traffic on two instances: 100,000 keys under Zipf 0.99, a 5 ms handler, 1% writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Path;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, put};
use http::{Method, Uri};
use redis::AsyncCommands;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Invalidates};

use crate::contenders::{TTL, connection, get_and_setex, item, request_each, send};
use crate::redis_server::Redis;
use crate::relay::Network;
use crate::table::{Series, heading, interleave};
use crate::zipf::Zipf;

const KEYS: usize = 100_000;
const ROUND: Duration = Duration::from_secs(3);

/// An item's version, and the latest that a write has acknowledged.
#[derive(Default)]
struct Versions {
    current: AtomicU64,
    acknowledged: AtomicU64,
}

#[derive(Clone, Copy)]
enum Caching {
    OnRedis,
    GetAndSetex,
    /// Both instances share one memory store. This shows what serving no stale read costs by
    /// itself, with no store to wait for.
    InMemory,
}

/// Each is compared with the one at [`PLAIN`].
const CACHES: [(Caching, &str); 3] = [
    (Caching::OnRedis, "this crate"),
    (Caching::GetAndSetex, "GET and SETEX"),
    (Caching::InMemory, "this crate, one memory store"),
];
const PLAIN: usize = 1;

struct Shop {
    instances: [Router; 2],
    items: &'static [Versions],
    redis: Redis,
}

#[derive(Default)]
struct Tally {
    /// How long each took, in microseconds.
    reads: Vec<f64>,
    writes: Vec<f64>,
    stale: u64,
}

impl Shop {
    async fn start(caching: Caching, network: Network) -> Self {
        let redis = Redis::start();
        let url = network.url(&redis);
        let items: &'static [Versions] =
            (0..KEYS).map(|_| Versions::default()).collect::<Vec<_>>().leak();
        let filler: &'static [u8] = crate::codecs::json(1016).leak();
        let read = get(async move |Path(id): Path<usize>| {
            let version = items[id].current.load(SeqCst);
            tokio::time::sleep(Duration::from_millis(5)).await;
            [&version.to_be_bytes(), filler].concat()
        });
        let write = move |id: usize| (items[id].current.fetch_add(1, SeqCst) + 1).to_be_bytes();
        let memory = Cache::builder().memory_capacity(1 << 30).connect("memory:").await;
        let memory = memory.expect("a memory store needs no connection");
        let instance = async || {
            let route =
                |read, write| Router::new().route("/items/{id}", read).route("/items/{id}", write);
            let cache = match caching {
                Caching::OnRedis => Some(Cache::connect(&url).await.expect("the cache connects")),
                Caching::GetAndSetex => None,
                Caching::InMemory => Some(memory.clone()),
            };
            if let Some(cache) = cache {
                let write =
                    put(async move |Path(id)| write(id)).route_layer(Invalidates::tag("item:{id}"));
                return route(
                    read.clone().route_layer(CachePolicy::ttl(TTL).tag("item:{id}")),
                    write,
                )
                .layer(CacheLayer::new(cache));
            }
            let connection = connection(&url).await;
            let read =
                read.clone().route_layer(from_fn_with_state(connection.clone(), get_and_setex));
            let write = put(async move |Path(id), uri: Uri| {
                let version = write(id);
                connection.clone().del::<_, ()>(uri.to_string()).await.expect("DEL works");
                version
            });
            route(read, write)
        };
        let instances = [instance().await.with_state(()), instance().await.with_state(())];
        request_each(&instances[0], KEYS as u64).await;
        Self { instances, items, redis }
    }

    async fn load(&self, zipf: &Arc<Zipf>, count: u64, round: u64) -> Tally {
        let mut clients = tokio::task::JoinSet::new();
        let end = Instant::now() + ROUND;
        for client in 0..count {
            let (mut app, items, zipf) =
                (self.instances[client as usize % 2].clone(), self.items, Arc::clone(zipf));
            clients.spawn(async move {
                let (mut random, mut tally) = (
                    fastrand::Rng::with_seed((round * 1000 + count) * 10_000 + client),
                    Tally::default(),
                );
                while Instant::now() < end {
                    let id = zipf.draw(&mut random);
                    let writes = random.u32(..100) == 0;
                    let (least, started) = (items[id].acknowledged.load(SeqCst), Instant::now());
                    // Stands for the socket, so that a quick answer also waits its turn.
                    tokio::task::yield_now().await;
                    let body = send(
                        &mut app,
                        if writes { Method::PUT } else { Method::GET },
                        item(id as u64),
                    )
                    .await;
                    let version = u64::from_be_bytes(*body.first_chunk().expect("a version"));
                    let times = if writes { &mut tally.writes } else { &mut tally.reads };
                    times.push(started.elapsed().as_micros() as f64);
                    tally.stale += u64::from(version < least);
                    if writes {
                        items[id].acknowledged.fetch_max(version, SeqCst);
                    }
                }
                tally
            });
        }
        clients.join_all().await.into_iter().fold(Tally::default(), |mut all, tally| {
            all.reads.extend(tally.reads);
            all.writes.extend(tally.writes);
            Tally { stale: all.stale + tally.stale, ..all }
        })
    }
}

pub fn run() {
    let runtime = crate::runtime();
    let zipf = Arc::new(Zipf::new(KEYS, 0.99));
    let columns = [
        "Network",
        "Clients",
        "",
        "Requests a second",
        "÷ GET and SETEX",
        "Redis commands a request",
        "p99 of reads, µs",
        "p99 of writes, µs",
        "Stale reads",
    ];
    heading(
        "100,000 keys, Zipf 0.99, a 5 ms handler, 1% writes, two instances, clients in process",
        &columns,
    );
    for network in Network::BOTH {
        let shops = CACHES.map(|(caching, _)| runtime.block_on(Shop::start(caching, network)));
        shops.iter().for_each(|shop| _ = runtime.block_on(shop.load(&zipf, 256, 0)));
        for clients in [64, 1024] {
            compare(&runtime, &shops, &zipf, (network, clients));
        }
    }
}

fn compare(
    runtime: &tokio::runtime::Runtime,
    shops: &[Shop],
    zipf: &Arc<Zipf>,
    (network, clients): (Network, u64),
) {
    let [mut read_p99, mut write_p99, mut commands] =
        [(); 3].map(|()| vec![Series::default(); CACHES.len()]);
    let (mut stale, mut total) = ([0; CACHES.len()], [0; CACHES.len()]);
    let rates = interleave(crate::rounds(11), CACHES.len(), |index| {
        let (shop, round) = (&shops[index], commands[index].0.len() as u64 + 1);
        let before = shop.redis.commands();
        let tally = runtime.block_on(shop.load(zipf, clients, round));
        let requests = tally.reads.len() + tally.writes.len();
        commands[index].0.push((shop.redis.commands() - before) / requests as f64);
        (stale[index], total[index]) =
            (stale[index] + tally.stale, total[index] + tally.reads.len());
        read_p99[index].0.push(Series(tally.reads).quantile(0.99));
        write_p99[index].0.push(Series(tally.writes).quantile(0.99));
        requests as f64 / ROUND.as_secs_f64()
    });

    for (index, (_, name)) in CACHES.into_iter().enumerate() {
        let (rate, ratio, commands) = (
            rates[index].summary(),
            rates[index].ratio_to(&rates[PLAIN]),
            commands[index].median(),
        );
        println!(
            "| {} | {clients} | {name} | {rate} | {ratio:.2} | {commands:.2} | {} | {} | {} of {} |",
            network.name(),
            read_p99[index].summary(),
            write_p99[index].summary(),
            stale[index],
            total[index]
        );
    }
}
