//! The history checker, on a fleet that is half released and half today's.

use crate::checker::{LEASE, NEAR_CAPACITIES, Store, TIMEOUT, all_faults, check};
use crate::instance::Setup;
use crate::{first, memcached, redis, second, today};

/// One instance of each release, or two of the one that `HISTORY_RELEASE` names.
fn mixed_fleet() -> Vec<Box<dyn Setup>> {
    let [large, also_large, small, none] = NEAR_CAPACITIES;
    let first = |capacity| Box::new(first::app::Options::near(capacity)) as Box<dyn Setup>;
    let second = |capacity| Box::new(second::app::Options::near(capacity)) as Box<dyn Setup>;
    let today = |capacity| Box::new(today::app::Options::near(capacity)) as Box<dyn Setup>;
    let [one, other] = match std::env::var("HISTORY_RELEASE").as_deref() {
        Err(_) => [first(large), second(large)],
        Ok("c15b7a8") => [large, small].map(first),
        Ok("f654107") => [large, small].map(second),
        Ok(unknown) => panic!("HISTORY_RELEASE is {unknown}, which is no release"),
    };
    vec![one, today(also_large), other, today(none)]
}

#[test]
fn one_redis() {
    check(redis::Servers::single(), mixed_fleet(), all_faults());
}

/// The first release's members keep no tail and no tally, and don't space out their renewals.
#[test]
fn one_redis_in_a_large_fleet() {
    let (servers, runtime) = (redis::Servers::single(), tokio::runtime::Runtime::new().unwrap());
    let join = async || {
        let builder = c15b7a8::Cache::builder().timeout(TIMEOUT).near_lease(LEASE);
        c15b7a8::CacheLayer::new(builder.connect(servers.url()).await.unwrap())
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
