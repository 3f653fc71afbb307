//! Memcached servers as the store under test, and what can go wrong with them.

use std::thread::sleep;
use std::time::Duration;

use crate::checker::{Store, StoreFault, TIMEOUT};
use crate::links::{cut, delay, freeze};
use crate::random::Random;
use crate::rig::Proxy;
use crate::support::{Memcached, Server, twemproxy};

/// Servers that the instances reach through a link each.
pub(crate) struct Servers {
    nodes: Vec<Memcached>,
    links: Vec<Proxy>,
    /// Stands between the instances and the links.
    proxy: Option<Server>,
}

impl Store for Servers {
    const FAULTS: &[StoreFault<Self>] = &[
        ("evicted keys", |servers, random| servers.evict(":", 3, random)),
        ("evicted stamps", |servers, random| servers.evict(":s:", 6, random)),
        ("lost records", |servers, random| servers.evict(":r:", 1, random)),
        ("lost counters", |servers, random| servers.evict(":head", 1, random)),
        ("flushed data", |servers, random| _ = servers.any(random).run("flush_all")),
        ("cut connections", |servers, random| cut(&servers.links, random)),
        ("jitter", |servers, random| delay(&servers.links, 3, Duration::from_millis(20), random)),
        ("stalls", |servers, random| delay(&servers.links, 100, 2 * TIMEOUT, random)),
        ("a frozen server", |servers, random| freeze(&servers.any(random).server, random)),
        ("a restart", |servers, random| servers.any(random).server.start()),
    ];

    fn url(&self) -> String {
        let ports: Vec<u16> = match &self.proxy {
            Some(proxy) => vec![proxy.port],
            None => self.links.iter().map(|link| link.port).collect(),
        };
        let hosts: Vec<String> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("memcached://{}", hosts.join(","))
    }
}

impl Servers {
    pub(crate) fn start(count: usize) -> Self {
        let nodes: Vec<Memcached> = (0..count).map(|_| Memcached::start()).collect();
        let links = nodes.iter().map(|node| Proxy::to(node.server.port)).collect();
        Self { nodes, links, proxy: None }
    }

    #[allow(
        dead_code,
        reason = "tests/release shares this file, and the first release can't use twemproxy"
    )]
    pub(crate) fn behind_twemproxy(self) -> Self {
        let ports: Vec<u16> = self.links.iter().map(|link| link.port).collect();
        Self { proxy: Some(twemproxy(&ports, &["timeout: 400"])), ..self }
    }

    fn any(&mut self, random: &mut Random) -> &mut Memcached {
        &mut self.nodes[random.below(self.links.len())]
    }

    /// Deletes one in so many of the keys that contain `text`, again and again.
    fn evict(&self, text: &str, one_in: usize, random: &mut Random) {
        for node in self.nodes.iter().cycle().take(20) {
            let mut keys = node.keys();
            keys.retain(|(key, _)| key.contains(text) && random.below(one_in) == 0);
            let deletions: String =
                keys.iter().map(|(key, _)| format!("delete {key} noreply\r\n")).collect();
            node.run(&(deletions + "version"));
            sleep(random.millis(50));
        }
    }
}
