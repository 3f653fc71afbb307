//! A primary and its replica under Redis Sentinel, on loopback.

use std::collections::HashMap;

use super::{replica_of, wait_until};
use crate::support::{Redis, Server, free_port};

pub(crate) struct Sentinels {
    pub(crate) primary: Redis,
    pub(crate) replica: Redis,
    pub(crate) sentinels: Vec<Redis>,
}

impl Sentinels {
    pub(crate) fn start(count: usize) -> Self {
        let primary = Redis::start();
        let replica = replica_of(&primary);
        let sentinels: Vec<Redis> =
            (0..count).map(|_| Self::watch(primary.server.port, count / 2 + 1, "")).collect();
        for sentinel in &sentinels {
            wait_until("the sentinel knows the replica and its peers", || {
                let known = |what| -> Vec<HashMap<String, String>> {
                    sentinel.run(&["SENTINEL", what, "shop"])
                };
                known("REPLICAS").iter().any(|replica| replica["master-link-status"] == "ok")
                    && known("SENTINELS").len() == count - 1
            });
        }
        Self { primary, replica, sentinels }
    }

    /// One sentinel for the service `shop`, with more lines of configuration.
    pub(crate) fn watch(primary: u16, quorum: usize, more: &str) -> Redis {
        let port = free_port();
        let mut server = Server::new(&Redis::program(), port, &["sentinel.conf", "--sentinel"]);
        let configuration = format!(
            "bind 127.0.0.1\nport {port}\nsentinel monitor shop 127.0.0.1 {primary} {quorum}\n\
             sentinel failover-timeout shop 4000\n{more}"
        );
        std::fs::write(server.directory().join("sentinel.conf"), configuration).unwrap();
        server.start();
        Redis { server }
    }

    pub(crate) fn url(&self) -> String {
        let address = |sentinel: &Redis| format!("127.0.0.1:{}", sentinel.server.port);
        let addresses: Vec<String> = self.sentinels.iter().map(address).collect();
        format!("redis+sentinel://{}/shop", addresses.join(","))
    }

    /// Kills the primary. Until now the sentinels were too patient for a busy machine to fool.
    pub(crate) fn kill_primary(&mut self) {
        self.primary.server.kill();
        for sentinel in &self.sentinels {
            sentinel.run::<()>(&["SENTINEL", "SET", "shop", "down-after-milliseconds", "1500"]);
        }
    }

    pub(crate) fn await_promotion(&self) {
        wait_until("a sentinel names the replica", || {
            let (_, port): (String, u16) = self.sentinels[self.sentinels.len() - 1].run(&[
                "SENTINEL",
                "GET-MASTER-ADDR-BY-NAME",
                "shop",
            ]);
            port == self.replica.server.port
        });
    }
}
