//! The history checker: several instances read, write and invalidate at random while their store
//! and their runtimes are mistreated, and no read may be older than a write that was acknowledged
//! before it began. tests/release runs the same modules on a fleet of two versions.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `HISTORY_SEED` | Chooses the operations and the faults. The default is 1. |
//! | `HISTORY_READS` | Reads at full speed, and repeats the round of faults until there were this many reads. |

#[path = "../rig/mod.rs"]
mod rig;
#[path = "../support/mod.rs"]
mod support;

mod app;
mod checker;
mod data;
mod fleet;
mod instance;
mod links;
mod memcached;
mod random;
mod record;
mod redis;
mod runtimes;

use app::Options;
use checker::{LEASE, NEAR_CAPACITIES, Store, TIMEOUT, all_faults, check};
use instance::Setup;
use tower_output_cache as library;

const INHERITS_TAGS: bool = true;
const OUTLIVES_ITS_RUNTIME: bool = true;

async fn expire_tag(cache: &library::Cache, tag: &str) -> Result<(), library::Error> {
    cache.expire_tag(tag).await
}

/// Four instances, each with the options for its near capacity.
fn fleet(options: fn(usize) -> Options) -> Vec<Box<dyn Setup>> {
    NEAR_CAPACITIES.map(|capacity| Box::new(options(capacity)) as _).into()
}

#[test]
fn one_redis() {
    check(redis::Servers::single(), fleet(Options::near), all_faults());
}

/// From 16 members, invalidations wait for a tally. The 14 that are added only follow the log.
#[test]
fn one_redis_in_a_large_fleet() {
    let (servers, runtime) = (redis::Servers::single(), tokio::runtime::Runtime::new().unwrap());
    let join = async || {
        let builder = library::Cache::builder().timeout(TIMEOUT).near_lease(LEASE);
        let cache = builder.idle_after(std::time::Duration::MAX).connect(servers.url()).await;
        library::CacheLayer::new(cache.unwrap())
    };
    let _members: Vec<_> = (0..14).map(|_| runtime.block_on(join())).collect();
    check(servers, fleet(Options::near), all_faults());
}

#[test]
fn redis_cluster() {
    check(redis::Servers::cluster(), fleet(Options::near), all_faults());
}

#[test]
fn two_memcached_servers() {
    check(memcached::Servers::start(2), fleet(Options::near), all_faults());
}

#[test]
#[ignore = "needs twemproxy: scripts/test --all"]
fn one_memcached_server_behind_twemproxy() {
    check(memcached::Servers::start(1).behind_twemproxy(), fleet(Options::near), all_faults());
}

#[test]
#[ignore = "needs twemproxy: scripts/test --all"]
fn three_memcached_servers_behind_twemproxy() {
    check(memcached::Servers::start(3).behind_twemproxy(), fleet(Options::near), all_faults());
}

/// Where an option weakens the promise, an instance is still held to its own invalidations.
fn with_every_option(near_capacity: usize) -> Options {
    Options {
        builder: |builder| builder.keep_after_restart(true),
        policy: |policy| {
            policy
                .max_concurrent_fills(2)
                .stale_if_store_down(support::HOUR)
                .finish_abandoned_fills(true)
        },
        weakened_by: Some(redis::RESTART),
        ..Options::near(near_capacity)
    }
}

#[test]
fn one_redis_with_the_options_for_overload() {
    check(redis::Servers::single(), fleet(with_every_option), all_faults());
}

#[test]
fn redis_cluster_with_the_options_for_overload() {
    check(redis::Servers::cluster(), fleet(with_every_option), all_faults());
}
