//! The stores that two versions share, and what both put in them.

use serde::{Deserialize, Serialize};

use crate::rig::{Cluster, NEAR, SHARED};
use crate::support::{Memcached, Redis};

/// The size of a body that is worth compressing.
pub(crate) const LARGE: usize = 512 << 10;

/// Opens the admin routes.
pub(crate) const TOKEN: &str = "0123456789abcdef";

/// A value's key includes its type's name, so both versions use this one.
#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub(crate) struct Product {
    pub(crate) id: u32,
    pub(crate) version: String,
}

pub(crate) enum Store {
    Redis(Redis),
    Cluster(Cluster),
    Memcached([Memcached; 2]),
}

impl Store {
    pub(crate) fn each() -> [Self; 3] {
        let memcached = Self::Memcached([(); 2].map(|()| Memcached::start()));
        [Self::Redis(Redis::start()), Self::Cluster(Cluster::start(3)), memcached]
    }

    pub(crate) fn url(&self) -> String {
        match self {
            Self::Redis(redis) => redis.url(),
            Self::Cluster(cluster) => cluster.url(),
            Self::Memcached(servers) => Memcached::url(servers),
        }
    }

    /// The outcome of a request that an instance has often served.
    pub(crate) fn hot_outcome(&self) -> &'static str {
        if matches!(self, Self::Memcached(_)) { SHARED } else { NEAR }
    }

    pub(crate) fn bytes_received(&self) -> u64 {
        let of_redis = |redis: &Redis| -> u64 {
            let stats: redis::InfoDict = redis.run(&["INFO", "stats"]);
            stats.get("total_net_input_bytes").unwrap()
        };
        match self {
            Self::Redis(redis) => of_redis(redis),
            Self::Cluster(cluster) => cluster.nodes.iter().map(of_redis).sum(),
            Self::Memcached(servers) => servers.iter().map(|one| one.stat("bytes_read")).sum(),
        }
    }
}
