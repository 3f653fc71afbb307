//! Real servers on loopback, each stopped by its process id when it is dropped.

use std::fs::File;
use std::net::{TcpStream, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::PATIENCE;

/// A port that nothing listens on, and that no other test takes while this process lives. It is
/// below the range that the system hands out, so a server can stop and come back on it.
pub(crate) fn free_port() -> u16 {
    static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());
    let first = 10_000 + (std::process::id() % 200) as u16 * 100;
    let mut ports = (first..32_000).chain(10_000..first);
    let (port, claim) =
        ports.find_map(|port| Some((port, claim_port(port)?))).expect("a free port");
    CLAIMS.lock().unwrap().push(claim);
    port
}

/// Claims a TCP port, if it is free. The UDP socket is the claim, which other test processes see too.
pub(crate) fn claim_port(port: u16) -> Option<UdpSocket> {
    let claim = UdpSocket::bind(("127.0.0.1", port)).ok()?;
    // This must not listen. A process that another test is starting has a copy of it until its
    // `exec`, and that copy would take the connection which asks whether the server is up.
    let probe = tokio::net::TcpSocket::new_v4().unwrap();
    probe.set_reuseaddr(true).unwrap();
    probe.bind(([127, 0, 0, 1], port).into()).is_ok().then_some(claim)
}

/// A process that listens on `port`, or on none if that is zero, in a directory of its own.
pub(crate) struct Server {
    pub(crate) port: u16,
    program: String,
    arguments: Vec<String>,
    directory: TempDir,
    child: Option<Child>,
}

impl Server {
    /// Describes it. Files can be put in its directory before [`Self::start`].
    pub(crate) fn new(program: &str, port: u16, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(|argument| argument.to_string()).collect();
        Self {
            port,
            program: program.to_owned(),
            arguments,
            directory: tempfile::tempdir().unwrap(),
            child: None,
        }
    }

    pub(crate) fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Starts it, or starts it again, and waits until it accepts connections.
    pub(crate) fn start(&mut self) {
        self.kill();
        let log = self.directory().join("server.log");
        let output = File::create(&log).unwrap();
        let mut command = Command::new(&self.program);
        command.args(&self.arguments).current_dir(self.directory()).stdin(Stdio::null());
        let child = command.stdout(output.try_clone().unwrap()).stderr(output).spawn();
        let child = child.unwrap_or_else(|error| {
            panic!("can't run {}: {error}; scripts/test installs it", self.program)
        });
        let child = self.child.insert(child);
        let deadline = Instant::now() + PATIENCE;
        while self.port != 0 && TcpStream::connect(("127.0.0.1", self.port)).is_err() {
            let alive = child.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(
                alive,
                "{} did not start:\n{}",
                self.program,
                std::fs::read_to_string(&log).unwrap()
            );
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Sends a signal such as `STOP` or `CONT`. After `STOP`, waits until every thread has stopped.
    pub(crate) fn signal(&self, name: &str) {
        let id = self.child.as_ref().expect("it is running").id();
        let kill = Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status();
        assert!(kill.unwrap().success());
        let runs = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("stat"))
                .is_ok_and(|stat| !stat.contains(") T "))
        };
        let threads =
            || std::fs::read_dir(format!("/proc/{id}/task")).into_iter().flatten().flatten();
        let deadline = Instant::now() + PATIENCE;
        while name == "STOP" && threads().any(runs) {
            assert!(Instant::now() < deadline, "{} did not stop", self.program);
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A Redis server, or whichever program `REDIS_SERVER` names, such as `valkey-server`.
pub(crate) struct Redis {
    pub(crate) server: Server,
}

impl Redis {
    pub(crate) fn program() -> String {
        std::env::var("REDIS_SERVER").unwrap_or_else(|_| "redis-server".to_owned())
    }

    pub(crate) fn start() -> Self {
        Self::with(&[])
    }

    pub(crate) fn with(arguments: &[&str]) -> Self {
        let port = free_port();
        let usual = ["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""];
        let mut server = Server::new(&Self::program(), port, &[&usual, arguments].concat());
        server.start();
        let redis = Self { server };
        // It opens its other sockets after the first, and answers only when all are open.
        let _ = redis::cmd("PING").exec(&mut redis.connection());
        redis
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.server.port)
    }

    pub(crate) fn connection(&self) -> redis::Connection {
        let connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection
    }

    /// Runs one command, given as words.
    pub(crate) fn run<T: redis::FromRedisValue>(&self, words: &[&str]) -> T {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut self.connection()).unwrap()
    }
}
