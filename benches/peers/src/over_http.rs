//! Hits over HTTP: a single-threaded server for each contender, under `wrk -t1 -c64`.

use std::net::SocketAddr;
use std::process::Command;

use axum::Router;
use axum::serve::ListenerExt;
use tokio::sync::oneshot;

use crate::contenders::{Contender, Handler, request_each};
use crate::redis_server::Redis as RedisServer;
use crate::relay::Network;
use crate::table::{Series, heading, interleave};

const KEYS: u64 = 10_000;

pub struct Server {
    pub address: SocketAddr,
    handler: Handler,
    _stop: oneshot::Sender<()>,
}

impl Server {
    /// Starts it with `keys` entries cached.
    fn start(contender: Contender, length: usize, keys: u64, url: String, database: usize) -> Self {
        let handler = Handler::new(length, contender);
        Self::of(handler, async move || {
            let app = contender.app(handler, &url, database).await;
            request_each(&app, keys).await;
            app
        })
    }

    pub fn of(handler: Handler, app: impl AsyncFnOnce() -> Router + Send + 'static) -> Self {
        let ((stop, stopped), (ready, address)) = (oneshot::channel(), oneshot::channel());
        std::thread::spawn(move || {
            crate::runtime().block_on(async {
                let app = app().await;
                let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.expect("a port");
                let _ = ready.send(listener.local_addr().expect("an address"));
                let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
                tokio::select! { _ = axum::serve(listener, app).into_future() => {}, _ = stopped => {} }
            });
        });
        Self { address: address.blocking_recv().expect("the server starts"), handler, _stop: stop }
    }

    /// How many requests it answered in a second's load, and their rate.
    pub fn load(&self, keys: u64, fields: &[&str]) -> (f64, f64) {
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-c64", "-d1s", "-H", "Host: shop.test"]);
        wrk.args(fields.iter().flat_map(|field| ["-H", field]));
        if keys > 1 {
            wrk.args(["-s", concat!(env!("CARGO_MANIFEST_DIR"), "/src/keys.lua")]);
        }
        let calls = self.handler.calls();
        let output =
            wrk.arg(format!("http://{}/items/0", self.address)).output().expect("wrk is installed");
        let output = String::from_utf8_lossy(&output.stdout);
        assert!(!output.contains("Non-2xx"), "{output}");
        let first_number =
            |line: &str| line.split_whitespace().find_map(|word| word.parse::<f64>().ok());
        let figure = |words: &str| {
            output
                .lines()
                .find(|line| line.contains(words))
                .and_then(first_number)
                .expect("wrk's report")
        };
        let requests = figure("requests in");
        assert!((self.handler.calls() - calls) as f64 <= requests / 100.0, "it was not hitting");
        (requests, figure("Requests/sec"))
    }
}

/// Each contender's rates, and its Redis commands a request.
fn compare(
    contenders: &[Contender],
    length: usize,
    keys: u64,
    network: Network,
) -> (Vec<Series>, Vec<Series>) {
    let redis = RedisServer::start();
    let url = network.url(&redis);
    let start =
        |(database, &contender)| Server::start(contender, length, keys, url.clone(), database);
    let servers: Vec<Server> = contenders.iter().enumerate().map(start).collect();
    let mut commands = vec![Series::default(); servers.len()];
    let rates = interleave(crate::rounds(21), servers.len(), |index| {
        let before = redis.commands();
        let (requests, rate) = servers[index].load(keys, &[]);
        commands[index].0.push((redis.commands() - before) / requests);
        rate
    });
    (rates, commands)
}

pub fn hot_key() {
    use Contender::*;
    let contenders = [
        Bare,
        NoPolicy,
        Memory,
        Redis,
        AxumResponseCache,
        TowerHttpCacheMemory,
        HitboxMoka,
        GetAndSetex,
        TowerHttpCacheRedis,
        HitboxRedis,
    ];
    let [small, large] =
        [1 << 10, 64 << 10].map(|length| compare(&contenders, length, 1, Network::Loopback).0);
    heading(
        "A hot hit over HTTP, in requests a second",
        &["", "1 KiB", "÷ bare", "64 KiB", "÷ bare"],
    );
    let mut bars = Vec::new();
    for (index, contender) in contenders.iter().enumerate() {
        let shares = [small[index].ratio_to(&small[0]), large[index].ratio_to(&large[0])];
        println!(
            "| {} | {} | {:.2} | {} | {:.2} |",
            contender.name(),
            small[index].summary(),
            shares[0],
            large[index].summary(),
            shares[1]
        );
        bars.push((contender.name(), shares));
    }
    let best_peer =
        large[7..].iter().map(|peer| large[3].ratio_to(peer)).fold(f64::INFINITY, f64::min);
    println!(
        "\nAt 64 KiB on Redis, this crate has {best_peer:.2} times the rate of the best other Redis cache."
    );
    if let Ok(path) = std::env::var("CHART") {
        std::fs::write(path, crate::chart::draw(&bars[2..])).expect("CHART can be written");
    }
}

pub fn many_keys() {
    Network::BOTH.into_iter().for_each(many_keys_over);
}

fn many_keys_over(network: Network) {
    use Contender::*;
    let contenders =
        [NearOffNoTag, NearOff, NearOffTagsAndVary, TowerHttpCacheRedis, HitboxRedis, GetAndSetex];
    let (rates, commands) = compare(&contenders, 1024, KEYS, network);
    let columns =
        ["", "Requests a second", "÷ tower-http-cache", "÷ hitbox", "Redis commands a request"];
    let title = format!("10,000 keys of 1 KiB over HTTP, each hit from Redis ({})", network.name());
    heading(&title, &columns);
    for ((contender, own), commands) in contenders.iter().zip(&rates).zip(&commands) {
        let [first, second] = [3, 4].map(|peer| own.ratio_to(&rates[peer]));
        println!(
            "| {} | {} | {first:.2} | {second:.2} | {:.2} |",
            contender.name(),
            own.summary(),
            commands.median()
        );
    }
}
