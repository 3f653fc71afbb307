//! An instance in a process of its own: this program, run again. Its handler calls an
//! [`Origin`] in the parent, which so counts and gates the calls of the whole fleet.

use std::env;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use http::{HeaderName, StatusCode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tower_output_cache::Cache;

use super::{NEAR, policy};
use crate::support::{
    Origin, PATIENCE, Redis, Seen, Server, app_on, builder, eventually, free_port, listen,
};

/// The test that starts with [`Process::serve_if_child`].
const ENTRY: &str = "fleet::another_process_shares_the_cache";

pub(crate) struct Process {
    pub(crate) server: Server,
}

/// A connection that carries one request.
pub(crate) struct Socket(TcpStream);

impl Process {
    /// `variables` are more of its environment, as `NAME=value`.
    pub(crate) async fn start(url: &str, origin: &Origin, variables: &[&str]) -> Self {
        let origin = listen(Router::new().route("/", origin.route())).await.port();
        let (port, program) = (free_port(), env::current_exe().unwrap());
        let role = format!("FLEET_CHILD={port} {origin} {url}");
        let command = [&role, program.to_str().unwrap(), "--exact", ENTRY, "--nocapture"];
        let mut server = Server::new("env", port, &[variables, &command].concat());
        server.start();
        Self { server }
    }

    /// One that holds a lease, and a near copy of `/1`.
    pub(crate) async fn member(redis: &Redis, origin: &Origin) -> Self {
        let process = Self::start(&redis.url(), origin, &[]).await;
        process.await_near_hit().await;
        process
    }

    pub(crate) async fn await_near_hit(&self) {
        eventually("a near hit", || async { self.get("/1").await.outcome() == NEAR }).await;
    }

    /// In a child, serves until it is killed.
    pub(crate) async fn serve_if_child() {
        let Ok(role) = env::var("FLEET_CHILD") else { return };
        let [port, origin, url] = role.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            panic!("a malformed role: {role}")
        };
        let origin: u16 = origin.parse().unwrap();
        let cache = builder().connect(url).await.unwrap();
        let handler = get(move || async move { Socket::get(origin, "/").await.body });
        let waiters = get(async |State(cache): State<Cache>| cache.stats().waiters.to_string());
        let app =
            app_on(&cache, handler, policy()).route("/stats/waiters", waiters.with_state(cache));
        let listener = TcpListener::bind(format!("127.0.0.1:{port}")).await.unwrap();
        axum::serve(listener, app).await.unwrap();
    }

    pub(crate) fn get(&self, path: &'static str) -> impl Future<Output = Seen> + use<> {
        Socket::get(self.server.port, path)
    }

    pub(crate) async fn connect(&self) -> Socket {
        Socket::open(self.server.port).await
    }

    pub(crate) async fn waiters(&self) -> usize {
        self.get("/stats/waiters").await.text().parse().unwrap()
    }
}

impl Socket {
    async fn open(port: u16) -> Self {
        Self(TcpStream::connect(("127.0.0.1", port)).await.unwrap())
    }

    async fn get(port: u16, path: &str) -> Seen {
        let mut socket = Self::open(port).await;
        socket.send(path).await;
        socket.receive().await
    }

    /// With no `Host`, so that every instance makes the same key.
    pub(crate) async fn send(&mut self, path: &str) {
        self.0.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
    }

    pub(crate) async fn receive(mut self) -> Seen {
        let mut text = String::new();
        timeout(2 * PATIENCE, self.0.read_to_string(&mut text)).await.expect("an answer").unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("a whole response");
        let fields = head.lines().filter_map(|line| line.split_once(": "));
        Seen {
            status: head.split(' ').nth(1).unwrap().parse::<StatusCode>().unwrap(),
            headers: fields
                .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
                .collect(),
            body: body.to_owned().into(),
        }
    }
}
