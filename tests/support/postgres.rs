//! A real PostgreSQL on loopback, stopped by its process id when it is dropped. The example on sqlx and
//! the benchmarks use this file too.

#![allow(dead_code)]

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// PostgreSQL and PgBouncer won't run as root.
const NOBODY: u32 = 65_534;

/// It has the database `shop`, which belongs to `app`. That role is no superuser, and its password is `p@ss`.
pub struct PostgresServer {
    pub port: u16,
    directory: TempDir,
    child: Option<Child>,
}

impl PostgresServer {
    pub fn start(port: u16) -> Self {
        let mut server = Self::empty(port);
        run(server.command("initdb").args([
            "-N",
            "-U",
            "postgres",
            "-E",
            "UTF8",
            "--no-locale",
            "data",
        ]));
        let access = "host all,replication postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n";
        server.write("data/pg_hba.conf", access);
        server.restart();
        server.as_admin("create role app login password 'p@ss'");
        server.as_admin("create database shop owner app");
        server
    }

    pub fn standby(&self, port: u16) -> Self {
        let mut standby = Self::empty(port);
        let from = self.url_of("postgres", "postgres");
        run(standby
            .command("pg_basebackup")
            .args(["-N", "-R", "-c", "fast", "-D", "data", "-d", &from]));
        standby.restart();
        standby
    }

    fn empty(port: u16) -> Self {
        let directory = tempfile::tempdir().unwrap();
        give_away(directory.path());
        Self { port, directory, child: None }
    }

    pub fn url(&self) -> String {
        self.url_of("app:p%40ss", "shop")
    }

    pub fn url_of(&self, user: &str, database: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/{database}", self.port)
    }

    /// Runs statements as `app`, and returns what they print.
    pub fn sql(&self, sql: &str) -> String {
        self.try_sql(&self.url(), sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub fn as_admin(&self, sql: &str) -> String {
        self.try_sql(&self.url_of("postgres", "postgres"), sql).unwrap()
    }

    pub fn try_sql(&self, url: &str, sql: &str) -> Result<String, String> {
        let output = self.command("psql").args(["-XqAt", "-d", url, "-c", sql]).output().unwrap();
        let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap().trim().to_owned();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    /// Writes a file that only the server may read, and returns its path.
    pub fn write(&self, name: &str, text: &str) -> PathBuf {
        let path = self.directory.path().join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        give_away(&path);
        path
    }

    /// One of PostgreSQL's programs, or any other, as the server's user and in its directory.
    pub fn command(&self, program: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let debians = versions.map(|version| version.path().join("bin")).max();
        let folder = std::env::var_os("POSTGRES_BIN").map(PathBuf::from).or(debians);
        let path = folder.map(|folder| folder.join(program)).filter(|path| path.exists());
        let mut command = Command::new(path.unwrap_or_else(|| program.into()));
        command
            .current_dir(self.directory.path())
            .env("HOME", self.directory.path())
            .stdin(Stdio::null());
        if self.directory.path().metadata().unwrap().uid() == NOBODY {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Stops it cleanly if it runs, and starts it.
    pub fn restart(&mut self) {
        self.stop("INT");
        let (deadline, log) =
            (Instant::now() + Duration::from_secs(60), self.directory.path().join("log"));
        while self.try_sql(&self.url_of("postgres", "postgres"), "select").is_err() {
            assert!(Instant::now() < deadline, "{}", fs::read_to_string(&log).unwrap());
            // After a crash it refuses to start until the old server's processes have noticed.
            if self.child.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
                let mut postgres = self.command("postgres");
                postgres.args(["-D", "data", "-F", "-h", "127.0.0.1", "-k", "", "-B", "16MB"]);
                postgres.args([
                    "-c",
                    "dynamic_shared_memory_type=mmap",
                    "-p",
                    &self.port.to_string(),
                ]);
                self.child = Some(postgres.stderr(File::create(&log).unwrap()).spawn().unwrap());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// `INT` is a clean stop, and `QUIT` and `KILL` are crashes.
    pub fn stop(&mut self, signal: &str) {
        if let Some(mut child) = self.child.take() {
            let _ =
                Command::new("sh").args(["-c", &format!("kill -{signal} {}", child.id())]).status();
            let _ = child.wait();
        }
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        self.stop("QUIT");
    }
}

fn give_away(path: &Path) {
    if path.metadata().unwrap().uid() == 0 {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn run(command: &mut Command) {
    let output = command.output().expect("PostgreSQL is installed, as by `scripts/test --all`");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
