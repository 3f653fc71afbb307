//! A Redis server on loopback for one section.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

pub struct Redis {
    pub url: String,
    child: Child,
    _directory: tempfile::TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .and_then(|listener| listener.local_addr())
            .expect("a port")
            .port();
        let directory = tempfile::tempdir().expect("a directory");
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .current_dir(&directory);
        let child = command.stdout(Stdio::null()).spawn().expect("redis-server is installed");
        let redis = Self { url: format!("redis://127.0.0.1:{port}"), child, _directory: directory };
        let up = (0..1000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            redis.client().get_connection().is_ok()
        });
        assert!(up, "Redis did not start");
        redis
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

    pub fn cpu_seconds(&self) -> f64 {
        self.info("used_cpu_sys:") + self.info("used_cpu_user:")
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
