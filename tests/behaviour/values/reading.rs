//! Reads from a shared store, which travel together.

use std::pin::pin;
use std::time::Duration;

use futures_util::poll;
use tokio::time::{sleep, timeout};
use tower_output_cache::Cache;

use crate::support::*;

async fn without_near_tier(redis: &Redis) -> Cache {
    builder().near_capacity(0).connect(redis.url()).await.unwrap()
}

#[tokio::test]
async fn a_batch_is_one_command_to_redis_once_its_tags_are_known() {
    let redis = Redis::start();
    let connect = async || builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let pause_reads = crate::rig::PauseReads::from_now();
    let (writer, reader) = (connect().await, connect().await);
    for id in 0..100 {
        writer.value(("plain", id)).set(&id).await.unwrap();
        writer.value(("tagged", id)).tag(format!("tag:{id}")).set(&id).await.unwrap();
    }
    for (kind, commands) in [("plain", 1), ("tagged", 2), ("tagged", 1)] {
        redis.run::<()>(&["CONFIG", "RESETSTAT"]);
        assert_eq!(
            reader.get_values((0..100).map(|id| (kind, id))).await,
            (0..100).map(Some).collect::<Vec<_>>()
        );
        pause_reads.assert_beside(crate::rig::calls(&redis, "mget"), commands);
    }
    assert_eq!(
        reader
            .get_values::<i32, _>((0..10_240).map(|id| ("plain", id)))
            .await
            .into_iter()
            .flatten()
            .count(),
        100
    );
}

#[tokio::test]
async fn the_first_reads_of_a_burst_leave_in_small_batches_and_the_rest_in_large_ones() {
    let redis = Redis::start();
    let pause_reads = crate::rig::PauseReads::from_now();
    let cache = without_near_tier(&redis).await;
    cache.value(("item", 0)).set(&0).await.unwrap();
    // The first read teaches the cache that the values of this call are small.
    for (tasks, commands) in [(1, 1), (15, 1), (40, 3), (300, 9)] {
        redis.run::<()>(&["CONFIG", "RESETSTAT"]);
        let read = |id| {
            let cache = cache.clone();
            tokio::spawn(async move { cache.value(("item", id)).get::<i32>().await })
        };
        let reads: Vec<_> = (0..tasks).map(read).collect();
        assert_eq!(finish(reads).await.into_iter().flatten().collect::<Vec<_>>(), [0]);
        pause_reads.assert_beside(crate::rig::calls(&redis, "mget"), commands);
    }
}

#[tokio::test]
async fn a_read_that_is_left_unpolled_holds_up_no_other() {
    let redis = Redis::start();
    let cache = without_near_tier(&redis).await;
    cache.value("b").set(&2).await.unwrap();
    let mut parked = pin!(cache.value("a").get::<i32>());
    assert!(poll!(&mut parked).is_pending());
    assert_eq!(timeout(PATIENCE, cache.value("b").get()).await, Ok(Some(2)));
    assert_eq!(parked.await, None);
}

#[tokio::test]
async fn a_batch_on_a_runtime_that_has_stopped_holds_up_no_other() {
    let redis = Redis::start();
    let builder = Cache::builder().near_capacity(0).timeout(Duration::from_secs(1));
    let cache = builder.connect(redis.url()).await.unwrap();
    eventually("it is set", || async { cache.value("b").set(&2).await.is_ok() }).await;
    let begin_elsewhere = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime
            .block_on(async { assert!(poll!(pin!(cache.value("a").get::<i32>())).is_pending()) });
    };
    std::thread::scope(|scope| drop(scope.spawn(begin_elsewhere)));
    assert_eq!(timeout(PATIENCE, cache.value("b").get::<i32>()).await, Ok(Some(2)));
}

#[tokio::test]
async fn a_loader_may_read_the_cache_as_its_soft_timeout_passes() {
    let redis = Redis::start();
    let cache = without_near_tier(&redis).await;
    let value = || cache.value("key").stale_if_error(HOUR).soft_timeout(Duration::from_millis(200));
    value().ttl(Duration::from_millis(1)).set(&1).await.unwrap();
    sleep(Duration::from_millis(5)).await;
    let inner = cache.clone();
    let read = value().get_or_insert_with(async move || -> i32 {
        // A busy thread: the read starts in the poll that finds the deadline passed.
        std::thread::sleep(Duration::from_millis(210));
        tokio::task::yield_now().await;
        inner.value("other").get::<i32>().await;
        std::future::pending().await
    });
    assert_eq!(timeout(PATIENCE, read).await, Ok(1));
}

#[tokio::test]
async fn a_stale_near_copy_does_not_hide_a_fresh_value() {
    let redis = Redis::start();
    let connect = || builder().near_lease(Duration::from_secs(60)).connect(redis.url());
    let (here, there) = (connect().await.unwrap(), connect().await.unwrap());
    let load = |cache: &Cache, ttl, value: i32| {
        let cached = cache.value("key").ttl(ttl).stale_while_revalidate(HOUR);
        cached.get_or_insert_with(async move || value)
    };
    here.value("lease").set(&0).await.unwrap();
    eventually("it has a near tier", || async {
        here.value("lease").get::<i32>().await;
        here.stats().total.local_hits > 0
    })
    .await;
    load(&here, Duration::from_millis(1), 1).await;
    eventually("it is refreshed elsewhere", || async { load(&there, HOUR, 2).await == 2 }).await;
    assert_eq!(here.get_values(["key"]).await, [Some(2)]);
}
