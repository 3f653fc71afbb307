//! Write-behind queues, in memory and on real Redis servers.

/// Makes two tests of each function that takes a [`Fleet`](database::Fleet): one in memory, on a paused
/// clock, and one on Redis.
macro_rules! on_each_store {
    ($($test:ident),+ $(,)?) => {
        mod memory {$(
            #[tokio::test(start_paused = true)]
            async fn $test() {
                super::$test(crate::write_behind::database::Fleet::in_memory()).await;
            }
        )+}
        mod on_redis {$(
            #[tokio::test]
            async fn $test() {
                super::$test(crate::write_behind::database::Fleet::on_redis()).await;
            }
        )+}
    };
}

mod crashes;
mod database;
mod draining;
mod failures;
mod format;
mod leases;
mod limits;
mod neighbours;
mod reading;
mod stores;
mod topologies;
