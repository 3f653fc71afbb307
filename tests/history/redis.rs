//! Redis as the store under test, and what can go wrong with it.

use std::thread::sleep;
use std::time::Duration;

use crate::checker::{LEASE, Store, StoreFault, TIMEOUT};
use crate::links::{cut, delay, freeze};
use crate::random::Random;
use crate::rig::{Cluster, Proxy, reports, wait_until};
use crate::support::Redis;

pub(crate) const RESTART: &str = "a restart from an old snapshot";

/// Servers that the instances reach through a link each.
pub(crate) struct Servers {
    topology: Topology,
    links: Vec<Proxy>,
}

enum Topology {
    Single([Redis; 1]),
    Cluster(Cluster),
}

impl Store for Servers {
    const FAULTS: &[StoreFault<Self>] = &[
        ("evicted keys", |servers, random| servers.evict("*", 3, random)),
        ("evicted stamps", |servers, random| servers.evict("*:s:*", 6, random)),
        ("lost logs", |servers, random| servers.evict("*:log", 1, random)),
        ("lost heads", |servers, random| servers.evict("*:head", 1, random)),
        ("flushed data", |servers, random| servers.any(random).run(&["FLUSHALL"])),
        ("flushed scripts", |servers, random| servers.any(random).run(&["SCRIPT", "FLUSH"])),
        ("cut connections", |servers, random| cut(&servers.links, random)),
        ("jitter", |servers, random| delay(&servers.links, 3, Duration::from_millis(20), random)),
        ("stalls", |servers, random| delay(&servers.links, 100, TIMEOUT + 2 * LEASE, random)),
        ("a frozen server", |servers, random| freeze(&servers.any(random).server, random)),
        ("a full server", Self::fill_up),
        (RESTART, Self::restart),
    ];

    fn url(&self) -> String {
        match &self.topology {
            Topology::Single(_) => self.links[0].url(),
            Topology::Cluster(cluster) => cluster.url(),
        }
    }
}

impl Servers {
    pub(crate) fn single() -> Self {
        let redis = Redis::start();
        Self { links: vec![Proxy::to(redis.server.port)], topology: Topology::Single([redis]) }
    }

    pub(crate) fn cluster() -> Self {
        let mut links = Vec::new();
        let cluster = Cluster::with(3, |port| {
            let link = Proxy::to(port);
            let announced = format!(
                "--cluster-announce-port {} --cluster-announce-bus-port {}",
                link.port,
                Cluster::bus_port(port)
            );
            links.push(link);
            announced.split(' ').map(str::to_owned).collect()
        });
        Self { topology: Topology::Cluster(cluster), links }
    }

    fn nodes(&mut self) -> &mut [Redis] {
        match &mut self.topology {
            Topology::Single(nodes) => nodes,
            Topology::Cluster(cluster) => &mut cluster.nodes,
        }
    }

    fn any(&mut self, random: &mut Random) -> &mut Redis {
        let index = random.below(self.links.len());
        &mut self.nodes()[index]
    }

    /// Deletes one in so many of the matching keys, again and again.
    fn evict(&mut self, pattern: &str, one_in: usize, random: &mut Random) {
        for _ in 0..20 {
            for node in self.nodes() {
                let mut random = random.fork();
                let mut keys: Vec<String> = node.run(&["KEYS", pattern]);
                keys.retain(|_| random.below(one_in) == 0);
                let mut connection = node.connection();
                for key in keys {
                    redis::cmd("DEL").arg(key).exec(&mut connection).unwrap();
                }
            }
            sleep(random.millis(50));
        }
    }

    fn fill_up(&mut self, random: &mut Random) {
        let node = self.any(random);
        node.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
        sleep(random.millis(400));
        node.run::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    }

    fn restart(&mut self, random: &mut Random) {
        let node = self.any(random);
        node.run::<()>(&["SAVE"]);
        sleep(Duration::from_millis(200) + random.millis(200));
        node.server.start();
        // It refuses the other faults' commands until it has loaded, and rejoined its Cluster.
        wait_until("it loads", || reports(node, "persistence", "\nloading:0"));
        if let Topology::Cluster(cluster) = &self.topology {
            cluster.wait_until_up();
        }
    }
}
