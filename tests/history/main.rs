//! The history checker: several instances read, write and invalidate at random while their store
//! is mistreated, and no read may be older than a write that was acknowledged before it began.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `HISTORY_SEED` | Chooses the operations and the faults. The default is 1. |
//! | `HISTORY_READS` | Repeats the round of faults until there were this many reads. |

#[path = "../fleet/rig/mod.rs"]
mod rig;
#[path = "../support/mod.rs"]
mod support;

mod checker;
mod data;
mod links;
mod memcached;
mod random;
mod redis;

use checker::check;

#[tokio::test(flavor = "multi_thread")]
async fn one_redis() {
    check(redis::Servers::single()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_cluster() {
    check(redis::Servers::cluster()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_memcached_servers() {
    check(memcached::Servers::start()).await;
}
