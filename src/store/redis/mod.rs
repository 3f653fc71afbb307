//! The Redis store: one server, Sentinel or Cluster.
//!
//! A partition's keys share a hash slot, so each step of the protocol is one atomic script on
//! one node. The topologies differ only in how that node is found.

mod dial;
mod errors;
mod failover;
mod feed;
mod link;
mod names;
mod nodes;
mod partition;
mod replies;
mod scripts;
mod servers;
mod url;

use std::sync::Arc;
use std::time::Duration;

use self::feed::RedisFeed;
use self::link::Link;
use self::names::{CLUSTER_PARTITIONS, Names};
use self::nodes::{Lane, Nodes};
use self::partition::RedisPartition;
pub use self::servers::RedisServers;
use super::{Partition, SharedStore};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RedisOptions {
    /// Keep entries that an earlier server process wrote.
    pub(crate) keep_after_restart: bool,
    /// How many replicas must confirm an invalidation.
    pub(crate) replicas: u32,
}

/// Describes the store. Nothing connects until it is used.
pub(crate) fn open(
    servers: RedisServers,
    prefix: &str,
    options: RedisOptions,
    timeout: Duration,
) -> SharedStore {
    let names: Vec<Names> = if servers.is_cluster() {
        CLUSTER_PARTITIONS.iter().map(|&(tag, slot)| Names::in_slot(prefix, tag, slot)).collect()
    } else {
        vec![Names::new(prefix)]
    };
    let is_sentinel = servers.is_sentinel();
    let nodes = Nodes::new(servers);
    let link = |names: &Names, lane| Link::new(Arc::clone(&nodes), names.clone(), lane, options);
    let partitions: Vec<Arc<RedisPartition>> = names
        .iter()
        .map(|names| {
            let confirmed = (options.replicas > 0).then(|| link(names, Lane::Confirmed));
            Arc::new(RedisPartition::new(
                link(names, Lane::Main),
                confirmed,
                options.replicas,
                timeout / 2,
            ))
        })
        .collect();
    if is_sentinel {
        tokio::spawn(failover::follow(Arc::clone(&nodes), Arc::downgrade(&partitions[0])));
    }
    let feed = RedisFeed::new(Arc::clone(&partitions[0]), link(&names[0], Lane::Feed));
    let count = partitions.len();
    SharedStore {
        partitions: partitions
            .into_iter()
            .map(|partition| partition as Arc<dyn Partition>)
            .collect(),
        locate: Box::new(move |key| usize::from(key.as_bytes()[0]) % count),
        feed: Some(Arc::new(feed)),
    }
}

#[test]
fn keys_go_to_the_cluster_partitions_that_format_1_names() {
    let store = open(RedisServers::cluster([]), "toc", RedisOptions::default(), Duration::ZERO);
    let head = |id: u8| {
        let (tag, slot) = CLUSTER_PARTITIONS
            [(store.locate)(&super::key::KeyHasher::new(&id.to_string()).finish())];
        Names::in_slot("toc", tag, slot).head
    };
    assert_eq!([0, 1, 2].map(head), ["toc:{dni}:head", "toc:{mws}:head", "toc:{arx}:head"]);
    let tags = CLUSTER_PARTITIONS.map(|(tag, _)| tag).join(" ");
    assert_eq!(tags, "giq mws kld arf dni eoi rvn acd gxm eow rvp acz gio fho ceb arx");
}
