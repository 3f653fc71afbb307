//! Looks for stale reads while instances, Redis and PostgreSQL are killed.
//!
//! Three processes serve 40 items. Writers raise their versions through the app and outside it, some in
//! long transactions and some only to roll back. Each round has one fault, and ends when every instance
//! shows every item's version.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `HISTORY_SEED` | Chooses the operations and the faults. The default is 1. |
//! | `POSTGRES_ROUNDS` | The rounds, in place of 6. Such a run has the machine to itself, and is held to the promised second. |

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::*;

const ITEMS: usize = 40;
/// The test that serves in a child process.
const ENTRY: &str = "postgres::checker::no_read_is_stale_beyond_the_promise";
/// Among other tests, a busy machine can hold a process up for longer than the promise allows.
const BOUND_AMONG_OTHER_TESTS: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    KillAnInstance,
    KillEveryInstance,
    KillRedis,
    KillPostgres,
    RestartPostgres,
}

const FAULTS: [Fault; 6] = {
    use Fault::*;
    [None, KillAnInstance, KillEveryInstance, KillRedis, KillPostgres, RestartPostgres]
};

#[derive(Default)]
struct History {
    /// For each item, its versions with the times when their commits were known.
    commits: Vec<Vec<(u32, Instant)>>,
    /// While PostgreSQL is away, hits go on. So staleness counts only from its return.
    away_until: Option<Instant>,
    reads: u64,
    hits: u64,
    /// The longest that any read's version had been out of date when the read began.
    worst: Duration,
    /// Writes through the app that the next read didn't show, in rounds without a fault.
    own_writes_missed: u64,
}

struct World {
    ports: [u16; 3],
    url: String,
    history: Mutex<History>,
    is_writing: AtomicBool,
}

impl World {
    /// `None` if the instance or the database is down.
    async fn ask(&self, instance: usize, method: &str, item: usize) -> Option<(u32, bool)> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.ports[instance])).await.ok()?;
        stream
            .write_all(format!("{method} /{} HTTP/1.0\r\n\r\n", item + 1).as_bytes())
            .await
            .ok()?;
        let mut text = String::new();
        stream.read_to_string(&mut text).await.ok()?;
        Some((text.split_once("\r\n\r\n")?.1.parse().ok()?, text.contains("; hit")))
    }

    /// Returns whether it saw the latest version.
    async fn read(&self, instance: usize, item: usize) -> bool {
        let began = Instant::now();
        let Some((version, is_hit)) = self.ask(instance, "GET", item).await else { return false };
        let mut history = self.history.lock().unwrap();
        (history.reads, history.hits) = (history.reads + 1, history.hits + u64::from(is_hit));
        let newer = history.commits[item].iter().filter(|(newer, _)| *newer > version);
        let Some(outdated_at) = newer.map(|(_, at)| *at).min() else { return true };
        let counts_from = history.away_until.map_or(outdated_at, |back| back.max(outdated_at));
        history.worst = history.worst.max(began.saturating_duration_since(counts_from));
        false
    }

    fn note_commit(&self, item: usize, version: u32) {
        self.history.lock().unwrap().commits[item].push((version, Instant::now()));
    }

    async fn write_outside(self: Arc<Self>, mut random: Rng) {
        let mut session = Session::to(self.url.clone());
        while self.is_writing.load(SeqCst) {
            let (item, commits) = (random.usize(..ITEMS), random.u8(..8) > 0);
            let version = session.run(&format!("begin; savepoint a; {}", raise(item + 1))).await;
            sleep(Duration::from_millis(if random.u8(..3) == 0 { random.u64(..400) } else { 5 }))
                .await;
            // On a new connection there is no savepoint, so a transaction that was lost shows as an error.
            match (
                version,
                session.run(if commits { "release a; commit" } else { "rollback" }).await,
            ) {
                (Ok(version), Ok(_)) if commits => self.note_commit(item, version.parse().unwrap()),
                (Ok(_), Ok(_)) => {}
                _ => session = Session::to(self.url.clone()),
            }
        }
    }

    async fn write_through_the_app(self: Arc<Self>, mut random: Rng, fault: Fault) {
        while self.is_writing.load(SeqCst) {
            let (item, method) =
                (random.usize(..ITEMS), if random.bool() { "PUT" } else { "POST" });
            if let Some((version, _)) = self.ask(random.usize(..3), method, item).await {
                self.note_commit(item, version);
                let next = self.ask(random.usize(..3), "GET", item).await;
                let is_missed = fault == Fault::None && next.is_some_and(|next| next.0 < version);
                self.history.lock().unwrap().own_writes_missed += u64::from(is_missed);
            }
            sleep(Duration::from_millis(random.u64(..600))).await;
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect(name))
}

/// Runs a round for each fault, until a read is staler than `bound`.
async fn check(mut server: PostgresServer, faults: Vec<Fault>, bound: Duration) -> History {
    let (mut redis, mut random) =
        (Redis::start(), Rng::with_seed(setting("HISTORY_SEED").unwrap_or(1)));
    let history = Mutex::new(History { commits: vec![Vec::new(); ITEMS], ..History::default() });
    let ports = [(); 3].map(|()| free_port());
    let world = Arc::new(World { ports, url: server.url(), history, is_writing: false.into() });
    let mut instances = ports.map(|port| {
        let role = format!("POSTGRES_CHILD={port} {} {}", redis.url(), server.url());
        let program = std::env::current_exe().unwrap();
        Server::new("env", port, &[&role, program.to_str().unwrap(), "--exact", ENTRY, "--ignored"])
    });
    instances.iter_mut().for_each(Server::start);
    let mut readers = JoinSet::new();
    for instance in 0..3 {
        let (world, mut random) = (Arc::clone(&world), random.fork());
        readers.spawn(async move {
            loop {
                world.read(instance, random.usize(..ITEMS)).await;
                sleep(Duration::from_millis(2)).await;
            }
        });
    }

    let is_clean = || world.history.lock().unwrap().worst <= bound;
    for fault in faults.into_iter().take_while(|_| is_clean()) {
        world.is_writing.store(true, SeqCst);
        let mut writers: JoinSet<()> =
            (0..6).map(|_| Arc::clone(&world).write_outside(random.fork())).collect();
        writers.spawn(Arc::clone(&world).write_through_the_app(random.fork(), fault));
        sleep(Duration::from_millis(random.u64(400..800))).await;
        let downtime = || std::thread::sleep(Duration::from_millis(random.clone().u64(..1200)));
        match fault {
            Fault::None => downtime(),
            Fault::KillAnInstance | Fault::KillEveryInstance => {
                let chosen = random.clone().usize(..3);
                let victims =
                    if fault == Fault::KillAnInstance { chosen..chosen + 1 } else { 0..3 };
                instances[victims.clone()].iter_mut().for_each(Server::kill);
                downtime();
                instances[victims].iter_mut().for_each(Server::start);
            }
            Fault::KillRedis => {
                // It comes back with pages that have been invalidated since.
                redis.run::<()>(&["SAVE"]);
                downtime();
                redis.server.start();
            }
            Fault::KillPostgres | Fault::RestartPostgres => {
                world.history.lock().unwrap().away_until = Some(Instant::now() + HOUR);
                server.stop(if fault == Fault::KillPostgres { "KILL" } else { "INT" });
                downtime();
                server.restart();
                world.history.lock().unwrap().away_until = Some(Instant::now());
            }
        }
        sleep(Duration::from_millis(random.u64(..300))).await;
        world.is_writing.store(false, SeqCst);
        writers.join_all().await;
        let deadline = Instant::now() + PATIENCE;
        for (instance, item) in (0..3 * ITEMS).map(|both| (both % 3, both / 3)) {
            while is_clean() && !world.read(instance, item).await {
                assert!(
                    Instant::now() < deadline,
                    "instance {instance} never recovers from {fault:?}"
                );
            }
        }
        assert!(is_clean() || fault == Fault::None, "a stale read after {fault:?}");
    }
    readers.shutdown().await;
    let history = std::mem::take(&mut *world.history.lock().unwrap());
    let History { reads, hits, worst, .. } = history;
    let commits: usize = history.commits.iter().map(Vec::len).sum();
    println!(
        "{reads} reads, {hits} hits, {commits} commits; the stalest read was {worst:.0?} behind"
    );
    history
}

async fn serve_if_child() {
    let Ok(role) = std::env::var("POSTGRES_CHILD") else { return };
    let [port, store, url] = role.split(' ').collect::<Vec<_>>()[..] else { panic!("{role}") };
    let cache = builder().follow(Postgres::new(url)).connect(store).await.unwrap();
    let listener = TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap();
    axum::serve(listener, shop(&cache, url.to_owned())).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn no_read_is_stale_beyond_the_promise() {
    serve_if_child().await;
    let rounds = setting("POSTGRES_ROUNDS");
    let mut faults = Vec::from_iter(FAULTS.into_iter().cycle().take(rounds.unwrap_or(6) as usize));
    Rng::with_seed(setting("HISTORY_SEED").unwrap_or(1)).shuffle(&mut faults);
    let bound = rounds.map_or(BOUND_AMONG_OTHER_TESTS, |_| Duration::from_secs(1));
    let history = check(database(), faults, bound).await;
    assert!(history.worst <= bound && history.own_writes_missed == 0);
    assert!(history.hits > history.reads / 4, "the cache was hardly used");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn with_a_serial_id_for_a_cursor_it_finds_stale_reads() {
    let server = database();
    server.sql(include_str!("serial_cursor.sql"));
    let history = check(server, vec![Fault::None; 20], BOUND_AMONG_OTHER_TESTS).await;
    assert!(history.worst > BOUND_AMONG_OTHER_TESTS);
}
