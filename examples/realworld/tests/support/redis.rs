//! A real Redis on loopback, stopped by its process id when it is dropped.

use std::net::TcpListener;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;
use tower_output_cache::{Cache, CacheBuilder};

pub struct Redis {
    process: Child,
    port: u16,
}

impl Redis {
    /// Starts `redis-server`, or whichever program `REDIS_SERVER` names.
    pub fn start() -> Self {
        // Another process can take the port between our finding it free and Redis binding it.
        (0..5).find_map(|_| Self::try_start()).expect("Redis exited five times while starting")
    }

    fn try_start() -> Option<Self> {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let log = NamedTempFile::new().unwrap();
        let program = std::env::var("REDIS_SERVER").unwrap_or_else(|_| "redis-server".to_owned());
        let process = Command::new(&program)
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .stdout(log.reopen().unwrap())
            .spawn()
            .unwrap_or_else(|error| {
                panic!("can't run {program}: {error}; scripts/test installs it")
            });
        let mut redis = Self { process, port };

        let deadline = Instant::now() + Duration::from_secs(120);
        while !std::fs::read_to_string(log.path()).unwrap().contains("Ready to accept") {
            if redis.process.try_wait().unwrap().is_some() {
                return None;
            }
            assert!(Instant::now() < deadline, "{program} did not start");
            std::thread::sleep(Duration::from_millis(5));
        }
        Some(redis)
    }

    /// A cache for one instance. Its timeout is long, so that a busy machine is not an outage.
    pub async fn cache(&self) -> Cache {
        self.cache_from(Cache::builder()).await
    }

    pub async fn cache_from(&self, builder: CacheBuilder) -> Cache {
        let builder = builder.prefix("conduit").timeout(Duration::from_secs(10));
        builder.connect(format!("redis://127.0.0.1:{}", self.port)).await.unwrap()
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
