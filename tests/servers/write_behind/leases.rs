//! One key is with one writer at a time, for as long as that writer's instance lives.

use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::rig::Proxy;
use crate::support::*;
use crate::write_behind::database::*;

const LEASE: Duration = Duration::from_millis(300);

/// An instance that runs only while its runtime is blocked on, and is paused otherwise.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

#[test]
fn another_instance_takes_over_and_a_writer_that_wakes_too_late_goes_no_further() {
    for fleet in [Fleet::in_memory(), Fleet::on_redis()] {
        let (paused, other, database) = (runtime(), runtime(), Database::gated());
        let first = paused.block_on(async {
            let queue = database.drain(fleet.queue().await.batch_size(1).lease(LEASE)).await;
            queue.set("a", &1).await.unwrap();
            database.gate.called(1).await;
            queue
        });
        database.gate.open();
        other.block_on(async {
            let queue = database.drain(fleet.queue().await).await;
            queue.flush().await.unwrap();
            assert_eq!(database.row("a"), Some(1));
            queue.set("a", &2).await.unwrap();
            queue.shutdown().await.unwrap();
        });
        paused.block_on(first.shutdown()).unwrap();
        assert_eq!(database.row("a"), Some(2));
    }
}

#[test]
fn a_late_writer_does_not_end_the_claim_of_the_one_that_took_over() {
    for fleet in [Fleet::in_memory(), Fleet::on_redis()] {
        let (paused, other) = (runtime(), runtime());
        let (database, cache) = (Database::gated(), paused.block_on(fleet.cache()));
        let first = paused.block_on(async {
            let queue = database.drain(patient(&cache).batch_size(1).lease(LEASE)).await;
            queue.set("a", &1).await.unwrap();
            database.gate.called(1).await;
            queue
        });
        let taker = Database::gated();
        let _second = other.block_on(async {
            let queue = taker.drain(fleet.queue().await).await;
            taker.gate.called(1).await;
            queue
        });
        database.gate.open();
        paused.block_on(async {
            eventually("it notices", || async { cache.stats().write_queues["q"].failures > 0 })
                .await;
            // Longer than the back-off after which it would try `a` again.
            tokio::time::sleep(LEASE).await;
            first.set("b", &1).await.unwrap();
            database.has("b", 1).await;
        });
        assert_eq!(database.row("a"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_writer_keeps_its_lease() {
    let (fleet, database) = (Fleet::in_memory(), Database::gated());
    let queue = database.drain(fleet.queue().await.batch_size(1).lease(LEASE)).await;
    let _other = database.drain(fleet.queue().await.lease(LEASE)).await;
    queue.set("a", &1).await.unwrap();
    tokio::time::sleep(100 * LEASE).await;
    database.gate.open();
    queue.flush().await.unwrap();
    assert_eq!(database.batches(), ["a=1"]);
}

#[tokio::test]
async fn a_lease_in_redis_is_renewed_and_a_writer_that_is_cut_off_is_stopped() {
    let (redis, database) = (Redis::start(), Database::gated());
    let link = Proxy::to(redis.server.port);
    let cache = builder().connect(link.url()).await.unwrap();
    let queue = database.drain(patient(&cache).batch_size(1).lease(LEASE)).await;
    queue.set("a", &1).await.unwrap();
    let lease = || -> (Option<String>, Option<String>) {
        (redis.run(&["HGET", "toc:q:q:claims", "a"]), redis.run(&["ZSCORE", "toc:q:q:held", "a"]))
    };
    eventually("a later end under the same claim", || async {
        let before = lease();
        tokio::time::sleep(LEASE / 2).await;
        let after = lease();
        before.0.is_some() && before.0 == after.0 && before.1 < after.1
    })
    .await;

    link.point_at(free_port());
    link.cut();
    let failures = || cache.stats().write_queues["q"].failures;
    eventually("the writer is dropped", || async { failures() > 0 }).await;
    database.gate.open();
    link.point_at(redis.server.port);
    database.has("a", 1).await;
    assert!(database.calls().len() > 1);
}

#[test]
fn the_batch_of_a_dead_instance_is_split_in_case_it_was_the_cause() {
    let (fleet, database) = (Fleet::on_redis(), Database::gated());
    let dying = runtime();
    let _dead = dying.block_on(async {
        let queue = database.drain(fleet.queue().await.batch_size(16).lease(LEASE)).await;
        set_many(&queue, 16).await;
        database.gate.called(1).await;
        queue
    });
    drop(dying);
    let next = Database::new();
    runtime().block_on(async { next.drain(fleet.queue().await).await.flush().await.unwrap() });
    assert!(next.rows() == 16 && next.calls().iter().all(|(_, batch)| batch.len() <= 2));
}

#[test]
fn a_shutdown_fails_if_the_runtime_of_the_writer_has_ended() {
    let fleet = Fleet::on_redis();
    let start = async { Database::new().drain(fleet.queue().await.shutdown_timeout(LEASE)).await };
    let queue = runtime().block_on(start);
    runtime().block_on(async {
        queue.set("a", &1).await.unwrap();
        queue.shutdown().await.unwrap_err();
    });
}
