//! The Redis store: one server, Sentinel or Cluster.
//!
//! A partition's keys share a hash slot, so each step of the protocol is one atomic script on
//! one node. The topologies differ only in how that node is found.

mod activity;
mod dial;
mod errors;
mod feed;
mod fill;
mod journal;
mod link;
mod login;
mod mistakes;
mod names;
mod nodes;
mod partition;
mod reads;
mod replies;
mod scripts;
mod servers;
mod slots;
mod upkeep;
mod url;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use self::activity::Activity;
use self::feed::RedisFeed;
use self::fill::LastingStamps;
use self::journal::Journal;
use self::link::Link;
use self::names::{CLUSTER_PARTITIONS, Names};
use self::nodes::{Lane, Nodes};
use self::partition::RedisPartition;
use self::reads::Reads;
#[cfg(any(test, fuzzing))]
pub(crate) use self::replies::fuzz;
pub use self::servers::RedisServers;
pub(crate) use self::url::parse_url;
use super::net::Logins;
use super::{Partition, SharedStore};
use crate::util::BoxFuture;

/// Redis answers a connection's commands in order, so each waits for all that are ahead of it.
const MAX_CALLS: usize = 256;
/// For all partitions together.
const REMEMBERED_STAMPS: usize = 32_768;

#[derive(Clone, Debug, Default)]
pub(crate) struct RedisOptions {
    /// Keep entries that an earlier server process wrote.
    pub(crate) keep_after_restart: bool,
    /// How many replicas must confirm an invalidation.
    pub(crate) replicas: u32,
    pub(crate) read_from_primary: bool,
    pub(crate) timeout: Duration,
    pub(crate) idle_after: Duration,
    pub(crate) logins: Option<Logins>,
}

/// Describes the store. Nothing connects until it is used.
pub(crate) fn open(servers: RedisServers, prefix: &str, options: RedisOptions) -> SharedStore {
    let names: Vec<Names> = if servers.is_cluster() {
        CLUSTER_PARTITIONS.iter().map(|&(tag, slot)| Names::in_slot(prefix, tag, slot)).collect()
    } else {
        vec![Names::new(prefix)]
    };
    let is_sentinel = servers.is_sentinel();
    let nodes = Nodes::new(servers, options.timeout, options.logins);
    let journals: Vec<Arc<Journal>> =
        names.iter().filter(|_| options.keep_after_restart).map(|_| Arc::default()).collect();
    let link = |index: usize, lane: Lane| {
        Link::new(Arc::clone(&nodes), names[index].clone(), lane, journals.get(index).cloned())
    };
    let activity = Arc::new(Activity::new(options.idle_after));
    let by_script = Arc::new(AtomicBool::new(options.read_from_primary));
    let partition = |index: usize| {
        Arc::new(RedisPartition {
            link: link(index, Lane::Main),
            ping: link(index, Lane::Ping),
            confirmed: (options.replicas > 0).then(|| link(index, Lane::Confirmed)),
            replicas: options.replicas,
            replica_timeout: options.timeout / 2,
            reads: Reads::new(Arc::clone(&by_script)),
            lasting_stamps: LastingStamps::new(REMEMBERED_STAMPS / names.len()),
            activity: Arc::clone(&activity),
            members: AtomicUsize::new(0),
        })
    };
    let partitions: Vec<Arc<RedisPartition>> = (0..names.len()).map(partition).collect();

    let probed = partitions.iter().map(Arc::downgrade).collect();
    let mut upkeep: Vec<BoxFuture<'static, ()>> =
        vec![Box::pin(upkeep::probe_while_idle(probed, Arc::clone(&activity)))];
    if is_sentinel {
        let (nodes, first) = (Arc::clone(&nodes), Arc::downgrade(&partitions[0]));
        upkeep.push(Box::pin(upkeep::follow_sentinels(nodes, first, Arc::clone(&activity))));
    }
    for (partition, place) in partitions.iter().zip(1..).filter(|_| options.keep_after_restart) {
        let (partition, turn) = (Arc::downgrade(partition), (place, names.len() as u32));
        upkeep.push(Box::pin(upkeep::keep_journal(partition, Arc::clone(&activity), turn)));
    }
    if let Some(rotation) = nodes.rotation() {
        upkeep.push(Box::pin(upkeep::renew_logins(Arc::downgrade(&nodes), rotation.schedule())));
    }
    let feed = RedisFeed::new(Arc::clone(&partitions[0]), link(0, Lane::Feed), journals.clone());
    let count = partitions.len();
    SharedStore {
        partitions: partitions
            .into_iter()
            .map(|partition| partition as Arc<dyn Partition>)
            .collect(),
        locate: Box::new(move |key| usize::from(key.as_bytes()[0]) % count),
        feed: Some(Arc::new(feed)),
        upkeep,
        max_calls: MAX_CALLS,
        round_trips: 2,
        has_atomic_steps: true,
        is_users_own: false,
    }
}

#[test]
fn keys_go_to_the_cluster_partitions_that_format_1_names() {
    let store = open(RedisServers::cluster([]), "toc", RedisOptions::default());
    let head = |id: u8| {
        let (tag, slot) = CLUSTER_PARTITIONS
            [(store.locate)(&super::key::KeyHasher::new(&id.to_string()).finish())];
        Names::in_slot("toc", tag, slot).head
    };
    assert_eq!([0, 1, 2].map(head), ["toc:{dni}:head", "toc:{mws}:head", "toc:{arx}:head"]);
    let tags = CLUSTER_PARTITIONS.map(|(tag, _)| tag).join(" ");
    assert_eq!(tags, "giq mws kld arf dni eoi rvn acd gxm eow rvp acz gio fho ceb arx");
}
