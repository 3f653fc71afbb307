//! An instance in a process of its own: this program, run again. It takes one command a connection.

use std::env;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tower_output_cache::{Cache, VersionedWrite, WriteBehind};

use super::sqlite;
use crate::support::{Server, free_port};

pub(super) const TIMEOUT: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(3);
const WRITER_TIMEOUT: Duration = Duration::from_millis(200);
/// Long enough for another instance to overtake this one, if the lease didn't keep it from those keys.
const SLOW: Duration = Duration::from_millis(120);
/// When the statement of a call that has hung commits after all.
const LATE: Duration = Duration::from_millis(600);
const ENTRY: &str = "write_behind::crashes::no_write_is_lost_and_none_goes_backwards";

pub(super) struct Instance(Server);

impl Instance {
    pub(super) fn start(url: &str, database: &Path, seed: u64) -> Self {
        let (port, program) = (free_port(), env::current_exe().unwrap());
        let role = format!("WRITE_BEHIND_CHILD={port} {seed} {url} {}", database.display());
        let mut server =
            Server::new("env", port, &[&role, program.to_str().unwrap(), "--exact", ENTRY]);
        server.start();
        Self(server)
    }

    pub(super) fn port(&self) -> u16 {
        self.0.port
    }

    /// With SIGKILL.
    pub(super) fn restart(&mut self) {
        self.0.start();
    }
}

/// Whether the instance on `port` says that `command` has succeeded.
pub(super) async fn ask(port: u16, command: &str) -> bool {
    let exchange = async {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).await?;
        socket.write_all(format!("{command}\n").as_bytes()).await?;
        socket.read_u8().await
    };
    exchange.await.is_ok_and(|answer| answer == 1)
}

/// In a child, serves until it is killed.
pub(super) async fn serve_if_child() {
    let Ok(role) = env::var("WRITE_BEHIND_CHILD") else { return };
    let [port, seed, url, path] = role.splitn(4, ' ').collect::<Vec<_>>()[..] else {
        panic!("{role}")
    };
    let database = Arc::new(Mutex::new(sqlite::open(path.as_ref())));
    let random = Mutex::new(fastrand::Rng::with_seed(seed.parse().unwrap()));
    let writer =
        move |batch| write(Arc::clone(&database), batch, random.lock().unwrap().u64(..100));
    let cache = Cache::builder().timeout(TIMEOUT).connect(url).await.unwrap();
    let queue = cache.write_behind("counts").batch_size(50).max_delay(Duration::from_millis(20));
    let queue = queue.lease(LEASE).writer_timeout(WRITER_TIMEOUT).max_tries(u32::MAX);
    let queue = queue.start_versioned(writer).await.unwrap();
    let listener = TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap();
    loop {
        tokio::spawn(obey(listener.accept().await.unwrap().0, queue.clone()));
    }
}

async fn obey(mut socket: TcpStream, queue: WriteBehind<u32>) -> std::io::Result<()> {
    let mut command = String::new();
    BufReader::new(&mut socket).read_line(&mut command).await?;
    let has_succeeded = match command.split_whitespace().collect::<Vec<_>>()[..] {
        ["set", first, end, value] => {
            let [first, end, value] =
                [first, end, value].map(|number| number.parse::<u32>().unwrap());
            let writes = (first..end).map(|key| queue.set(key.to_string(), &value));
            join_all(writes).await.iter().all(Result::is_ok)
        }
        ["flush"] => queue.flush().await.is_ok(),
        _ => false,
    };
    socket.write_u8(has_succeeded.into()).await
}

/// `luck` is from 0 to 99.
async fn write(
    database: Arc<Mutex<rusqlite::Connection>>,
    batch: Vec<VersionedWrite<u32>>,
    luck: u64,
) -> Result<(), String> {
    let started = Instant::now();
    let commit = move || {
        let is_late = || started.elapsed() >= LATE;
        sqlite::write(&mut database.lock().unwrap(), &batch, is_late)
            .map_err(|error| error.to_string())
    };
    tokio::time::sleep(Duration::from_millis(luck % 30)).await;
    match luck {
        0..4 => {
            std::thread::spawn(move || {
                std::thread::sleep(LATE);
                commit()
            });
            std::future::pending().await
        }
        4..12 => Err("the database is away".into()),
        12..16 => commit().and(Err("the answer to a commit was lost".into())),
        16..18 => panic!("a bug in the writer"),
        18..33 => {
            tokio::time::sleep(SLOW).await;
            commit()
        }
        _ => commit(),
    }
}
