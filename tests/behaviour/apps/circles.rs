//! Loaders that need each other must not wait for each other.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Barrier;
use tokio::time::timeout;
use tower_output_cache::Cache;

use crate::support::*;

/// Has each cache load one value, whose loader needs the next one's. Any wait for another loader
/// would last longer than the test.
async fn load_in_a_circle(caches: Vec<Cache>) -> Vec<usize> {
    let (count, all_began) = (caches.len(), Arc::new(Barrier::new(caches.len())));
    let loads = caches.into_iter().enumerate().map(|(own, cache)| {
        let all_began = Arc::clone(&all_began);
        tokio::spawn(async move {
            let value = |key: usize| cache.value(key).max_wait(HOUR);
            let load = || async {
                all_began.wait().await;
                value((own + 1) % count).get_or_insert_with(async || 0_usize).await + 1
            };
            value(own).get_or_insert_with(load).await
        })
    });
    timeout(PATIENCE, finish(loads.collect::<Vec<_>>())).await.expect("the loaders end")
}

#[tokio::test(start_paused = true)]
async fn a_circle_in_one_process_is_broken_in_one_place() {
    for count in 1..=4 {
        let mut values = load_in_a_circle(vec![Cache::memory(); count]).await;
        values.sort_unstable();
        assert!(values.iter().all(|value| (1..=count).contains(value)), "{values:?}");
    }
}

#[tokio::test]
async fn a_circle_across_instances_is_broken_too() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in [redis.url(), Memcached::url(&memcached)] {
        for count in 1..=3 {
            let mut caches = Vec::new();
            for _ in 0..count {
                caches.push(builder().prefix(format!("p{count}")).connect(&url).await.unwrap());
            }
            let values = load_in_a_circle(caches).await;
            assert!(values.iter().all(|value| (1..=count).contains(value)), "{values:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn loaders_that_share_a_third_are_no_circle() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let shared = || cache.value("shared").get_or_insert_with(async || origin.call().await.text);
    let opening = async {
        crate::apps::settle().await;
        origin.open();
    };
    let (left, right, ()) = tokio::join!(
        cache.value("left").get_or_insert_with(shared),
        cache.value("right").get_or_insert_with(shared),
        opening
    );
    assert_eq!((left, right, origin.calls()), ("v1".to_owned(), "v1".to_owned(), 1));
}

#[tokio::test(start_paused = true)]
async fn a_recursion_without_end_panics_before_the_stack_overflows() {
    fn endless(cache: Cache) -> BoxFuture<'static, u32> {
        cache.value("key").get_or_insert_with(move || endless(cache)).boxed()
    }
    let panic = tokio::spawn(endless(Cache::memory())).await.unwrap_err().into_panic();
    assert!(panic.downcast_ref::<&str>().unwrap().contains("needs its own result"));
}

#[tokio::test(start_paused = true)]
async fn a_loader_does_not_wait_for_one_that_waits_for_its_place_under_a_cap() {
    fn depth(cache: Cache, level: u32) -> BoxFuture<'static, u32> {
        let value = cache.value(level).max_wait(HOUR).max_concurrent_fills(1);
        let load = move || async move {
            tokio::time::sleep(PATIENCE / 10).await;
            if level == 0 { 0 } else { depth(cache, level - 1).await + 1 }
        };
        value.get_or_insert_with(load).boxed()
    }
    let cache = Cache::memory();
    let loads = [1, 0].map(|level| tokio::spawn(depth(cache.clone(), level)));
    assert_eq!(timeout(PATIENCE, finish(loads)).await.unwrap(), [1, 0]);
}
