//! A Redis Cluster on loopback.

use super::{await_replication, wait_until};
use crate::support::{Redis, Server, claim_port};

const SLOTS: usize = 16384;

pub(crate) struct Cluster {
    /// The shards' first primaries, then any replicas.
    pub(crate) nodes: Vec<Redis>,
}

impl Cluster {
    pub(crate) fn start(shards: usize) -> Self {
        Self::with(shards, |_| Vec::new())
    }

    /// `settings` gives more arguments for the node on a port.
    pub(crate) fn with(shards: usize, mut settings: impl FnMut(u16) -> Vec<String>) -> Self {
        let mut cluster = Self { nodes: Vec::new() };
        for shard in 0..shards {
            let slots: Vec<usize> =
                (shard * SLOTS / shards..(shard + 1) * SLOTS / shards).collect();
            let node = cluster.add_node(&mut settings);
            redis::cmd("CLUSTER").arg("ADDSLOTS").arg(slots).exec(&mut node.connection()).unwrap();
            node.run::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(shard + 1).to_string()]);
        }
        cluster.meet();
        cluster
    }

    /// Redis 6.2 has no setting for it.
    pub(crate) fn bus_port(port: u16) -> u16 {
        port + 10_000
    }

    pub(crate) fn url(&self) -> String {
        let address = |node: &Redis| format!("127.0.0.1:{}", node.server.port);
        format!("redis+cluster://{}", self.nodes.iter().map(address).collect::<Vec<_>>().join(","))
    }

    /// Returns the replica's index.
    pub(crate) fn add_replica(&mut self, shard: usize) -> usize {
        self.add_node(|_| Vec::new());
        self.meet();
        let index = self.nodes.len() - 1;
        self.nodes[index].run::<()>(&["CLUSTER", "REPLICATE", &self.id(shard)]);
        await_replication(&self.nodes[shard], &self.nodes[index]);
        let role = format!("slave {}", self.id(shard));
        self.wait_for_all("NODES", &role);
        index
    }

    /// Starts to move a slot, and moves `count` of its keys.
    pub(crate) fn migrate(&self, slot: &str, from: usize, to: usize, count: usize) {
        let (source, target) = (&self.nodes[from], &self.nodes[to]);
        target.run::<()>(&["CLUSTER", "SETSLOT", slot, "IMPORTING", &self.id(from)]);
        source.run::<()>(&["CLUSTER", "SETSLOT", slot, "MIGRATING", &self.id(to)]);
        let keys: Vec<String> = source.run(&["CLUSTER", "GETKEYSINSLOT", slot, &count.to_string()]);
        let port = target.server.port.to_string();
        for key in keys {
            source.run::<()>(&["MIGRATE", "127.0.0.1", &port, &key, "0", "30000"]);
        }
    }

    pub(crate) fn move_slot(&self, slot: &str, from: usize, to: usize) {
        self.migrate(slot, from, to, 1 << 20);
        for node in [to, from] {
            self.nodes[node].run::<()>(&["CLUSTER", "SETSLOT", slot, "NODE", &self.id(to)]);
        }
    }

    pub(crate) fn wait_until_up(&self) {
        self.wait_for_all("INFO", "cluster_state:ok");
    }

    fn id(&self, node: usize) -> String {
        self.nodes[node].run(&["CLUSTER", "MYID"])
    }

    fn add_node(&mut self, settings: impl FnOnce(u16) -> Vec<String>) -> &Redis {
        let (port, claims) = (10_000..22_000)
            .rev()
            .find_map(|port| Some((port, [claim_port(port)?, claim_port(Self::bus_port(port))?])))
            .expect("a free pair of ports");
        // No later test may get these ports. A dropped cache goes on replaying what it owes to its
        // address, and would clear another test's Cluster there.
        std::mem::forget(claims);
        let usual = format!(
            "--bind 127.0.0.1 --port {port} --cluster-enabled yes --repl-diskless-sync-delay 0 \
             --cluster-replica-validity-factor 0 --cluster-require-full-coverage no"
        );
        let more = settings(port);
        let more = more.iter().map(String::as_str);
        let arguments: Vec<&str> = usual.split(' ').chain(["--save", ""]).chain(more).collect();
        let mut server = Server::new(&Redis::program(), port, &arguments);
        server.start();
        self.nodes.push(Redis { server });
        &self.nodes[self.nodes.len() - 1]
    }

    fn meet(&self) {
        for (index, node) in self.nodes.iter().enumerate() {
            for earlier in &self.nodes[..index] {
                node.run::<()>(&["CLUSTER", "MEET", "127.0.0.1", &earlier.server.port.to_string()]);
            }
        }
        (0..self.nodes.len()).for_each(|node| self.wait_for_all("NODES", &self.id(node)));
        self.wait_for_all("INFO", &format!("cluster_slots_ok:{SLOTS}"));
        self.wait_until_up();
    }

    fn wait_for_all(&self, question: &str, text: &str) {
        let agrees = |node: &Redis| node.run::<String>(&["CLUSTER", question]).contains(text);
        wait_until(text, || self.nodes.iter().all(agrees));
    }
}
