//! A Redis server on loopback for one section.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

pub struct Redis {
    pub url: String,
    pub port: u16,
    child: Child,
    directory: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .and_then(|listener| listener.local_addr())
            .expect("a port")
            .port();
        let directory = tempfile::tempdir().expect("a directory");
        let child = spawn(port, directory.path());
        let redis = Self { url: format!("redis://127.0.0.1:{port}"), port, child, directory };
        redis.wait_until_up();
        redis
    }

    /// Saves a snapshot, stops, and starts again from that snapshot on the same port.
    pub fn restart(&mut self) {
        self.command("SAVE").expect("SAVE works");
        self.stop();
        self.child = spawn(self.port, self.directory.path());
        self.wait_until_up();
    }

    pub fn flush(&self) {
        self.command("FLUSHALL").expect("FLUSHALL works");
    }

    /// Pauses the process. Its connections stay open, and nothing on them is answered.
    pub fn freeze(&self, length: Duration) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, Signal::STOP).expect("Redis can be paused");
        std::thread::sleep(length);
        kill_process(pid, Signal::CONT).expect("Redis can be resumed");
    }

    fn stop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    fn wait_until_up(&self) {
        let up = (0..1000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            // This fails while a snapshot is loading.
            self.command("DBSIZE").is_ok()
        });
        assert!(up, "Redis did not start");
    }

    fn command(&self, name: &str) -> redis::RedisResult<()> {
        redis::cmd(name).exec(&mut self.client().get_connection()?)
    }

    fn client(&self) -> redis::Client {
        redis::Client::open(self.url.as_str()).expect("a valid URL")
    }

    /// The number after `name` in `INFO`, or zero.
    pub fn info(&self, name: &str) -> f64 {
        let mut connection = self.client().get_connection().expect("Redis is up");
        let info: String =
            redis::cmd("INFO").arg("all").query(&mut connection).expect("INFO works");
        let number = |(_, rest): (&str, &str)| rest.split(['\r', ',']).next()?.parse().ok();
        info.split_once(name).and_then(number).unwrap_or(0.0)
    }

    /// Those that scripts run are counted too.
    pub fn commands(&self) -> f64 {
        self.info("total_commands_processed:")
    }

    pub fn process_id(&self) -> u32 {
        self.child.id()
    }

    pub fn cpu_seconds(&self) -> f64 {
        self.info("used_cpu_sys:") + self.info("used_cpu_user:")
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.stop();
    }
}

fn spawn(port: u16, directory: &Path) -> Child {
    Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
        .current_dir(directory)
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server is installed")
}
