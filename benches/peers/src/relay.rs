//! A relay on loopback that gives Redis the round trip of another machine in the same zone.
//!
//! It runs on threads, since tokio's timers count whole milliseconds. Each request is delayed on
//! its own, as on a network, so any number can be on their way.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use redis::AsyncCommands;

use crate::redis_server::Redis;
use crate::table::{Series, heading, interleave};

#[derive(Clone, Copy)]
pub enum Network {
    Loopback,
    Relay,
}

impl Network {
    pub const BOTH: [Self; 2] = [Self::Loopback, Self::Relay];

    pub fn name(self) -> &'static str {
        match self {
            Self::Loopback => "Loopback",
            Self::Relay => "0.5 ms",
        }
    }

    /// A URL that leads to `redis` over this network.
    pub fn url(self, redis: &Redis) -> String {
        match self {
            Self::Loopback => redis.url.clone(),
            Self::Relay => start(redis.port, Duration::from_micros(500)),
        }
    }
}

/// Shows that the relay has its round trip, and passes more than any cache here asks of it.
pub fn run() {
    let (redis, runtime) = (Redis::start(), crate::runtime());
    let urls = Network::BOTH.map(|network| network.url(&redis));
    let rates = interleave(crate::rounds(7), 2, |index| runtime.block_on(gets(&urls[index])));
    let columns = ["Network", "A PING, µs", "GETs of 1 KiB a second, 1,024 at once"];
    heading("The way to Redis", &columns);
    for ((network, url), rates) in Network::BOTH.iter().zip(&urls).zip(rates) {
        println!("| {} | {} | {} |", network.name(), pings(url).summary(), rates.summary());
    }
}

/// Returns its URL. It listens until the program ends.
pub fn start(redis_port: u16, round_trip: Duration) -> String {
    let round_trip_micros = round_trip.as_micros() as f64;
    let listener = TcpListener::bind("127.0.0.1:0").expect("a port");
    let url = format!("redis://{}", listener.local_addr().expect("an address"));
    let delay_micros = Arc::new(AtomicU64::new(round_trip_micros as u64));
    let delay = Arc::clone(&delay_micros);
    spawn(move || {
        for client in listener.incoming().flatten() {
            let _ = relay(client, redis_port, Arc::clone(&delay));
        }
    });
    // Waking its threads takes time too, so the delay is what that leaves of the round trip.
    for _ in 0..3 {
        let excess = pings(&url).median() - round_trip_micros;
        delay_micros.store((delay_micros.load(Relaxed) as f64 - excess) as u64, Relaxed);
    }
    url
}

/// The whole delay is on the way to Redis.
fn relay(
    mut client: TcpStream,
    redis_port: u16,
    delay_micros: Arc<AtomicU64>,
) -> std::io::Result<()> {
    let mut redis = TcpStream::connect(("127.0.0.1", redis_port))?;
    client.set_nodelay(true)?;
    redis.set_nodelay(true)?;
    let (from_client, from_redis) = (client.try_clone()?, redis.try_clone()?);
    let (delayed, arrivals) = mpsc::channel::<(Instant, Vec<u8>)>();
    spawn(move || {
        each_read(from_client, |bytes| {
            let due = Instant::now() + Duration::from_micros(delay_micros.load(Relaxed));
            delayed.send((due, bytes.to_vec())).is_ok()
        });
    });
    spawn(move || {
        for (due, bytes) in arrivals {
            sleep(due.saturating_duration_since(Instant::now()));
            let _ = redis.write_all(&bytes);
        }
        redis.shutdown(Shutdown::Both)
    });
    spawn(move || {
        each_read(from_redis, |bytes| client.write_all(bytes).is_ok());
        client.shutdown(Shutdown::Both)
    });
    Ok(())
}

/// Until the stream ends, or `pass_on` fails.
fn each_read(mut stream: TcpStream, mut pass_on: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 256 << 10];
    while stream.read(&mut buffer).is_ok_and(|length| length > 0 && pass_on(&buffer[..length])) {}
}

/// In microseconds.
fn pings(url: &str) -> Series {
    let client = redis::Client::open(url).expect("a valid URL");
    let mut connection = client.get_connection().expect("Redis is up");
    let ping = |_| {
        let started = Instant::now();
        redis::cmd("PING").exec(&mut connection).expect("PING works");
        started.elapsed().as_micros() as f64
    };
    Series((0..300).map(ping).collect())
}

/// How many a second.
async fn gets(url: &str) -> f64 {
    const CLIENTS: u32 = 1024;
    const EACH: u32 = 200;
    let mut connection = crate::contenders::connection(url).await;
    connection.set::<_, _, ()>("key", vec![7_u8; 1024]).await.expect("SET works");
    let (mut clients, started) = (tokio::task::JoinSet::new(), Instant::now());
    for _ in 0..CLIENTS {
        let mut connection = connection.clone();
        clients.spawn(async move {
            for _ in 0..EACH {
                connection.get::<_, Vec<u8>>("key").await.expect("GET works");
            }
        });
    }
    clients.join_all().await;
    f64::from(CLIENTS * EACH) / started.elapsed().as_secs_f64()
}
