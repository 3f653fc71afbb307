//! Following PostgreSQL: how soon a commit is an invalidation, and what the triggers cost.

#[path = "../../../tests/support/postgres.rs"]
mod server;

use std::net::TcpListener;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tokio_postgres::{Client, NoTls};
use tower_output_cache::{Cache, Postgres};

use self::server::PostgresServer;
use crate::redis_server::Redis;
use crate::table::{Series, heading, interleave};

const TABLES: [(&str, &str); 3] = [
    ("bare", "Not watched"),
    ("watched", "Watched, with two tags"),
    ("parted", "Watched and partitioned"),
];
const SPAN: Duration = Duration::from_secs(10);

pub fn run() {
    let port = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).expect("a port");
    let server = PostgresServer::start(port.port());
    server.sql(Postgres::SCHEMA);
    server.sql(
        "create table bare (id int primary key, n int default 0); create table watched (like bare including all);
         create table parted (like bare including all) partition by hash (id);
         create table part partition of parted for values with (modulus 1, remainder 0);
         insert into bare select generate_series(0, 10000);
         insert into watched table bare; insert into parted table bare;
         select output_cache.watch(name::regclass, 'item:{id}', 'items') from unnest('{watched,parted}'::text[]) name",
    );
    crate::runtime().block_on(delays(&server));
    trigger_cost(&server);
}

/// Starts `pgbench` on updates of one row, which is never row 0.
fn update(server: &PostgresServer, table: &str, arguments: &[&str]) -> Child {
    let script =
        format!("\\set id random(1, 10000)\nupdate {table} set n = n + 1 where id = :id\n");
    let mut pgbench = server.command("pgbench");
    pgbench
        .args(["-n", "-f"])
        .arg(server.write("script", &script))
        .args(arguments)
        .arg(server.url());
    pgbench.stdout(Stdio::piped()).spawn().expect("pgbench is installed")
}

fn rate(pgbench: Child) -> f64 {
    let report =
        String::from_utf8(pgbench.wait_with_output().expect("it runs").stdout).expect("text");
    let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
    rate.and_then(|rate| rate.parse().ok()).expect("pgbench's report")
}

async fn delays(server: &PostgresServer) {
    let redis = Redis::start();
    let connect = async || {
        let builder = Cache::builder().follow(Postgres::new(server.url()));
        builder.connect(&redis.url).await.expect("the cache connects")
    };
    let caches = [connect().await, connect().await];
    let (client, connection) =
        tokio_postgres::connect(&server.url(), NoTls).await.expect("it connects");
    tokio::spawn(connection);

    heading(
        "From a commit until neither of two instances has the entry, in ms",
        &["", "Median", "p99", "Longest"],
    );
    let row = |name: &str, times: Series| {
        let [median, p99, longest] = [0.5, 0.99, 1.0].map(|share| times.quantile(share));
        println!("| {name} | {median:.1} | {p99:.1} | {longest:.1} |");
    };
    row("No other writes", probe(&caches, &client, false).await);
    row("With `catch_up`, as after a write through the layer", probe(&caches, &client, true).await);
    let load = update(server, "watched", &["-M", "prepared", "-c", "4", "-R", "5000", "-T", "30"]);
    for part in ["first", "second", "third"] {
        row(&format!("Under load, the {part} 10 s"), probe(&caches, &client, false).await);
    }
    println!("\nThe load was {:.0} commits a second.", rate(load));
}

async fn probe(caches: &[Cache; 2], client: &Client, catches_up: bool) -> Series {
    let (started, mut times) = (Instant::now(), Series::default());
    let value = |cache: &Cache| cache.value("probe").tag("item:0");
    while started.elapsed() < SPAN {
        for cache in caches {
            value(cache).get_or_insert_with(async || 0_u8).await;
        }
        sleep(Duration::from_millis(fastrand::u64(..30))).await;
        client.simple_query("update watched set n = n + 1 where id = 0").await.expect("it commits");
        let committed = Instant::now();
        if catches_up {
            caches[0].catch_up().await.expect("it catches up");
        }
        for cache in caches {
            while value(cache).get::<u8>().await.is_some() {
                sleep(Duration::from_micros(200)).await;
            }
        }
        times.0.push(committed.elapsed().as_secs_f64() * 1e3);
    }
    times
}

fn trigger_cost(server: &PostgresServer) {
    let rates = interleave(crate::rounds(7), 2 * TABLES.len(), |index| {
        let protocol = ["prepared", "simple"][index % 2];
        rate(update(server, TABLES[index / 2].0, &["-M", protocol, "-c", "4", "-T", "1"]))
    });
    heading(
        "Updates of one row a second",
        &["", "Prepared", "÷ not watched", "Not prepared", "÷ not watched"],
    );
    for ((_, name), own) in TABLES.iter().zip(rates.chunks(2)) {
        let cell =
            |at: usize| format!("{} | {:.2}", own[at].summary(), own[at].ratio_to(&rates[at]));
        println!("| {name} | {} | {} |", cell(0), cell(1));
    }
}
