//! One app in a process of its own, with a client for it and its use of the processor.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct Instance {
    child: Child,
    port: u16,
    idle_connections: Mutex<Vec<TcpStream>>,
}

/// What all the threads of a process have had so far.
pub struct Usage {
    pub micros: f64,
    /// How often one of them was given a core.
    pub switches: f64,
}

impl Usage {
    pub fn of(process: u32) -> Self {
        let mut usage = Self { micros: 0.0, switches: 0.0 };
        let threads = std::fs::read_dir(format!("/proc/{process}/task"));
        for thread in threads.expect("this section needs Linux").flatten() {
            let line = std::fs::read_to_string(thread.path().join("schedstat")).unwrap_or_default();
            let numbers: Vec<f64> = line.split_whitespace().flat_map(str::parse).collect();
            if let [nanos_running, _, switches] = numbers[..] {
                usage.micros += nanos_running / 1000.0;
                usage.switches += switches;
            }
        }
        usage
    }
}

impl Instance {
    pub fn start(cache: &str, work: &str, url: &str) -> Self {
        let mut command = Command::new(std::env::current_exe().expect("its own path"));
        command.args(["serve-cost", cache, work, url]).stdout(Stdio::piped());
        let (mut child, mut line) = (command.spawn().expect("it runs"), String::new());
        BufReader::new(child.stdout.take().expect("a pipe")).read_line(&mut line).expect("a line");
        Self {
            child,
            port: line.trim().parse().expect("a port"),
            idle_connections: Mutex::default(),
        }
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.child.id())
    }

    pub async fn handler_calls(&self) -> f64 {
        self.ask("GET", "/calls").await.parse().expect("a count")
    }

    /// Returns the body. A whole HTTP client would take more of the cores from what is measured.
    pub async fn ask(&self, method: &str, path: &str) -> String {
        let idle = self.idle_connections.lock().expect("no panic").pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => TcpStream::connect(("127.0.0.1", self.port)).await.expect("the app is up"),
        };
        let request = format!("{method} {path} HTTP/1.1\r\nhost: shop.test\r\n\r\n");
        connection.write_all(request.as_bytes()).await.expect("the app listens");
        let mut response = Vec::with_capacity(2048);
        loop {
            assert!(connection.read_buf(&mut response).await.expect("an answer") > 0, "it hung up");
            let text = str::from_utf8(&response).expect("text");
            if let Some((head, body)) = text.split_once("\r\n\r\n")
                && head.lines().any(|line| line == format!("content-length: {}", body.len()))
            {
                assert!(head.starts_with("HTTP/1.1 200"), "{head}");
                self.idle_connections.lock().expect("no panic").push(connection);
                return body.to_owned();
            }
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
