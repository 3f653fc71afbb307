use std::time::Duration;

use tokio::time::{advance, sleep};
use tower_output_cache::Cache;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test]
async fn a_loader_may_borrow_and_need_not_be_send() {
    let (cache, mut calls, shared) = (Cache::memory(), 0, std::rc::Rc::new("tea"));
    for _ in 0..2 {
        let load = async {
            calls += 1;
            tokio::task::yield_now().await;
            shared.len()
        };
        assert_eq!(cache.value("key").stale_if_error(HOUR).get_or_insert_with(|| load).await, 3);
    }
    assert_eq!(calls, 1);
}

#[tokio::test]
async fn an_error_keeps_its_type_is_not_cached_and_is_retried_once_for_all() {
    #[derive(Debug, PartialEq)]
    struct Down(usize);
    for (failures, calls) in [(1, 2), (usize::MAX, 10)] {
        let (cache, origin) = (Cache::memory(), Origin::gated());
        let reads: Vec<_> = (0..10)
            .map(|_| {
                let (value, origin) = (cache.value("key"), origin.clone());
                tokio::spawn(value.try_get_or_insert_with(async move || {
                    let call = origin.call().await;
                    tokio::task::yield_now().await;
                    if call.number <= failures { Err(Down(call.number)) } else { Ok(call.text) }
                }))
            })
            .collect();
        eventually("they wait", || async { cache.stats().waiters == 9 }).await;
        origin.open();
        let results = finish(reads).await;
        assert_eq!((&results[0], origin.calls()), (&Err(Down(1)), calls));
        assert_eq!(results.iter().filter(|result| result.is_err()).count(), failures.min(10));
    }
}

#[tokio::test(start_paused = true)]
async fn none_can_have_a_shorter_ttl() {
    let cache = Cache::memory();
    let read = async |key, value: Option<u8>| {
        cache.value(key).ttl(HOUR).ttl_if_none(SECOND).get_or_insert_with(|| async { value }).await
    };
    assert_eq!(
        [read("a", None).await, read("a", Some(1)).await, read("b", Some(1)).await],
        [None, None, Some(1)]
    );
    advance(SECOND).await;
    assert_eq!([read("a", Some(2)).await, read("b", Some(2)).await], [Some(2), Some(1)]);
}

#[tokio::test]
async fn a_value_stored_without_a_tag_is_a_miss_for_a_reader_that_names_it() {
    let cache = Cache::memory();
    cache.value("key").namespace("tenant:1").set(&1).await.unwrap();
    assert_eq!(cache.value("key").namespace("tenant:2").get::<i32>().await, None);
    assert_eq!(cache.value("key").tag("tag").get_or_insert_with(|| async { 2 }).await, 2);
    assert_eq!(cache.value("key").get().await, Some(2));
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(cache.value("key").get::<i32>().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_stale_value_stands_in_for_an_error_within_its_window_unless_it_is_invalidated() {
    let cache = Cache::memory();
    let value = |key| cache.value(key).ttl(SECOND).tag(key).stale_if_error(10 * SECOND);
    let failing =
        async |key| value(key).try_get_or_insert_with(|| async { Err::<u8, _>("down") }).await;
    for key in ["kept", "invalidated"] {
        value(key).set(&1_u8).await.unwrap();
    }
    advance(5 * SECOND).await;
    cache.invalidate_tag("invalidated").await.unwrap();
    assert_eq!([failing("kept").await, failing("invalidated").await], [Ok(1), Err("down")]);
    assert_eq!(value("kept").get::<u8>().await, None);
    advance(6 * SECOND).await;
    assert_eq!(failing("kept").await, Err("down"));
}

#[tokio::test(start_paused = true)]
async fn a_soft_timeout_returns_the_stale_value_and_stores_the_late_one() {
    let cache = Cache::memory();
    let value = || cache.value("key").ttl(10 * SECOND).stale_if_error(HOUR).soft_timeout(SECOND);
    let slow = |number: u8| {
        async move || {
            sleep(3 * SECOND).await;
            number
        }
    };
    assert_eq!(value().get_or_insert_with(slow(1)).await, 1);
    advance(11 * SECOND).await;
    assert_eq!(value().get_or_insert_with(slow(2)).await, 1);
    sleep(3 * SECOND).await;
    assert_eq!(value().get().await, Some(2_u8));
}

#[tokio::test(start_paused = true)]
async fn refresh_ahead_renews_a_value_before_any_reader_misses() {
    let cache = Cache::memory();
    let mut read = Vec::new();
    for second in 0..20 {
        read.push(
            cache
                .value("key")
                .ttl(10 * SECOND)
                .refresh_ahead(2 * SECOND)
                .get_or_insert_with(async move || second)
                .await,
        );
        sleep(SECOND).await;
    }
    read.dedup();
    assert_eq!((read, cache.stats().total.misses), (vec![0, 8, 16], 1));
}

#[tokio::test(start_paused = true)]
async fn waiters_past_the_soft_timeout_do_not_linger_to_run_the_loader() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let value = || cache.value("key").ttl(SECOND).stale_if_error(HOUR).soft_timeout(SECOND);
    value().set(&"old".to_owned()).await.unwrap();
    advance(2 * SECOND).await;
    let read = |origin: Origin| {
        tokio::spawn(value().get_or_insert_with(async move || origin.call().await.text))
    };
    let reads: Vec<_> = (0..100).map(|_| read(origin.clone())).collect();
    assert!(finish(reads).await.iter().all(|text| text == "old"));
    sleep(50 * SECOND).await;
    assert_eq!(origin.calls(), 1);
}
