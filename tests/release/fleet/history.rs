//! The history checker, on a fleet that is half released and half today's.

use crate::checker::{LEASE, NEAR_CAPACITIES, Store, TIMEOUT, all_faults, check};
use crate::instance::Setup;
use crate::{memcached, redis, release, today};

/// Each version has an instance with room for hot copies.
fn mixed_fleet() -> Vec<Box<dyn Setup>> {
    let [large, also_large, small, none] = NEAR_CAPACITIES;
    vec![
        Box::new(release::app::Options::near(large)),
        Box::new(today::app::Options::near(also_large)),
        Box::new(release::app::Options::near(small)),
        Box::new(today::app::Options::near(none)),
    ]
}

#[test]
fn one_redis() {
    check(redis::Servers::single(), mixed_fleet(), all_faults());
}

/// The release's members keep no tail and no tally, and don't space out their renewals.
#[test]
fn one_redis_in_a_large_fleet() {
    let (servers, runtime) = (redis::Servers::single(), tokio::runtime::Runtime::new().unwrap());
    let join = async || {
        let builder = released::Cache::builder().timeout(TIMEOUT).near_lease(LEASE);
        released::CacheLayer::new(builder.connect(servers.url()).await.unwrap())
    };
    let _members: Vec<_> = (0..14).map(|_| runtime.block_on(join())).collect();
    check(servers, mixed_fleet(), all_faults());
}

#[test]
fn redis_cluster() {
    check(redis::Servers::cluster(), mixed_fleet(), all_faults());
}

#[test]
fn two_memcached_servers() {
    check(memcached::Servers::start(2), mixed_fleet(), all_faults());
}
