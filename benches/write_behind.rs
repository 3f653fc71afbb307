//! Writes through a write-behind queue, beside a plain Redis `SET` and beside writing each to SQLite.
//! It starts its own Redis, as the tests do. An argument such as `1000x64` picks the keys and the clients.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/support/server.rs"]
mod server;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rusqlite::Connection;
use server::Redis;
use tokio::task::{JoinSet, spawn_blocking};
use tower_output_cache::Cache;

const PATIENCE: Duration = Duration::from_secs(30);
const ROUND: Duration = Duration::from_secs(1);
const ROUNDS: usize = 5;

#[derive(Clone, Copy)]
struct Load {
    keys: u32,
    clients: u64,
}

#[derive(Clone)]
struct Database(Arc<Mutex<Connection>>);

impl Database {
    fn create(redis: &Redis) -> Self {
        let connection = Connection::open(redis.server.directory().join("database")).unwrap();
        let schema = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
                      CREATE TABLE counts (key TEXT PRIMARY KEY, value INTEGER)";
        connection.execute_batch(schema).unwrap();
        Self(Arc::new(Mutex::new(connection)))
    }

    /// In one transaction.
    async fn write(self, batch: Vec<(String, Option<u32>)>) -> rusqlite::Result<()> {
        let write = move || {
            let mut connection = self.0.lock().unwrap();
            let transaction = connection.transaction()?;
            for row in batch {
                transaction
                    .prepare_cached("INSERT OR REPLACE INTO counts VALUES (?1, ?2)")?
                    .execute(row)?;
            }
            transaction.commit()
        };
        spawn_blocking(write).await.unwrap()
    }
}

/// How many writes a second the clients make, each waiting for one before its next.
async fn rate<F>(
    Load { keys, clients }: Load,
    write: impl Fn(String, u32) -> F + Clone + Send + 'static,
) -> f64
where
    F: Future<Output = ()> + Send,
{
    let (started, mut tasks) = (Instant::now(), JoinSet::new());
    for client in 0..clients {
        let (write, mut random) = (write.clone(), fastrand::Rng::with_seed(client));
        tasks.spawn(async move {
            let mut count = 0;
            while started.elapsed() < ROUND {
                write(format!("key:{}", random.u32(..keys)), count).await;
                count += 1;
            }
            count
        });
    }
    f64::from(tasks.join_all().await.iter().sum::<u32>()) / started.elapsed().as_secs_f64()
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

async fn compare(name: &str, arguments: &[&str], load: Load) {
    let redis = Redis::with(arguments);
    let (database, client) = (Database::create(&redis), redis::Client::open(redis.url()).unwrap());
    let config = redis::AsyncConnectionConfig::new().set_response_timeout(Some(PATIENCE));
    let connection = client.get_multiplexed_async_connection_with_config(&config).await.unwrap();
    let cache = Cache::builder().timeout(PATIENCE).connect(redis.url()).await.unwrap();
    let writer = database.clone();
    let queue =
        cache.write_behind("counts").start(move |batch| writer.clone().write(batch)).await.unwrap();

    let (mut straight, mut plain, mut behind, mut ratios) = (vec![], vec![], vec![], vec![]);
    for round in 0..ROUNDS {
        let (database, connection, writes) = (database.clone(), connection.clone(), queue.clone());
        let to_sqlite = move |key, value| {
            let write = database.clone().write(vec![(key, Some(value))]);
            async move { write.await.unwrap() }
        };
        let to_redis = move |key: String, value: u32| {
            let mut connection = connection.clone();
            async move {
                redis::cmd("SET").arg(key).arg(value).exec_async(&mut connection).await.unwrap()
            }
        };
        let to_queue = move |key: String, value: u32| {
            let write = writes.set(key, &value);
            async move { write.await.unwrap() }
        };
        straight.push(rate(load, to_sqlite).await);
        plain.push(rate(load, to_redis).await);
        behind.push(rate(load, to_queue).await);
        queue.flush().await.unwrap();
        ratios.push(behind[round] / plain[round]);
    }
    let stats = &cache.stats().write_queues["counts"];
    let [straight, plain, behind, ratio] = [straight, plain, behind, ratios].map(median);
    let rows = stats.written as f64 / stats.accepted as f64;
    let Load { keys, clients } = load;
    println!(
        "| {name} | {keys} | {clients} | {straight:.0} | {plain:.0} | {behind:.0} | {ratio:.2} | {rows:.3} |"
    );
}

#[tokio::main]
async fn main() {
    println!(
        "| Redis | Keys | Clients | SQLite | `SET` | Write-behind | ÷ `SET` | Rows for each write |"
    );
    println!("| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |");
    let chosen = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let synced: &[&str] = &["--appendonly", "yes", "--appendfsync", "always"];
    for (name, arguments) in [("No file", &[][..]), ("`appendfsync always`", synced)] {
        // Fewer keys than a batch has, and more.
        for keys in [100, 1000] {
            for clients in [1, 64, 1024] {
                if chosen.as_ref().is_none_or(|chosen| *chosen == format!("{keys}x{clients}")) {
                    compare(name, arguments, Load { keys, clients }).await;
                }
            }
        }
    }
}
