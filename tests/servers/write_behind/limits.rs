//! What doesn't fit gets an error, and pushes nothing out.

use std::time::Duration;

use tower_output_cache::{Cache, ErrorKind, WriteBehindBuilder};

use crate::support::*;
use crate::write_behind::database::*;

on_each_store!(
    a_full_queue_refuses_new_keys_and_takes_writes_to_its_own,
    bytes_are_bounded_too,
    large_values_travel_in_small_batches,
    one_keys_tags_are_bounded,
);

async fn a_full_queue_refuses_new_keys_and_takes_writes_to_its_own(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    let queue = database.drain(patient(&cache).capacity(2)).await;
    let results = ["a", "a", "b", "c", "b"].map(|key| queue.set(key, &1));
    let results = futures_util::future::join_all(results).await;
    assert_eq!(
        results.iter().map(Result::is_ok).collect::<Vec<_>>(),
        [true, true, true, false, true]
    );
    let error = queue.remove("c").await.unwrap_err();
    assert!(error.kind() == ErrorKind::Overloaded && error.to_string().contains("is full"));
    queue.flush().await.unwrap();
    queue.set("c", &1).await.unwrap();
    assert_eq!(
        (database.batches(), cache.stats().write_queues["q"].refused),
        (vec!["a=1 b=1".into()], 2)
    );
}

async fn bytes_are_bounded_too(fleet: Fleet) {
    let queue = fleet.cache().await.write_behind::<String>("q").capacity_bytes(1000).max_size(700);
    let queue = queue.start_without_writer().await.unwrap();
    let set = async |key: &str, size: usize| queue.set(key, &"x".repeat(size)).await;
    set("a", 600).await.unwrap();
    assert_eq!(set("b", 600).await.unwrap_err().kind(), ErrorKind::Overloaded);
    set("a", 100).await.unwrap();
    set("b", 600).await.unwrap();
    assert_eq!(set("a", 600).await.unwrap_err().kind(), ErrorKind::Overloaded);
    assert!(set("a", 701).await.unwrap_err().to_string().contains("`max_size` is 700"));
    assert!(set(&"k".repeat(1025), 1).await.unwrap_err().to_string().contains("1,024 bytes"));
    assert_eq!(queue.pending("a").await.unwrap(), Some(Some("x".repeat(100))));
}

async fn large_values_travel_in_small_batches(fleet: Fleet) {
    let (sizes, mut batches) = tokio::sync::mpsc::unbounded_channel();
    let writer =
        move |batch: Vec<(String, Option<String>)>| std::future::ready(sizes.send(batch.len()));
    let queue = fleet.cache().await.write_behind("q").max_size(2 << 20).max_delay(HOUR);
    let queue = queue.start(writer).await.unwrap();
    for (key, kibibytes) in [("a", 400), ("b", 400), ("c", 400), ("d", 1500), ("e", 1)] {
        queue.set(key, &"x".repeat(kibibytes << 10)).await.unwrap();
    }
    queue.flush().await.unwrap();
    assert_eq!(std::iter::from_fn(|| batches.try_recv().ok()).collect::<Vec<_>>(), [2, 1, 1, 1]);
}

async fn one_keys_tags_are_bounded(fleet: Fleet) {
    let queue = Database::new().drain(fleet.queue().await).await;
    let set = async |tag: &str| queue.with_tags([tag.repeat(30_000)]).set("a", &1).await;
    for tag in ["a", "b", "a", "b"] {
        set(tag).await.unwrap();
    }
    assert!(set("c").await.unwrap_err().to_string().contains("64 KiB"));
    queue.flush().await.unwrap();
    set("c").await.unwrap();
}

#[tokio::test]
async fn writes_that_wait_for_the_store_are_bounded() {
    let queue = Cache::memory().write_behind::<String>("q").start_without_writer().await.unwrap();
    let value = "x".repeat(1_000_000);
    let writes: Vec<_> = (0..100).map(|_| queue.set("a", &value)).collect();
    let results = futures_util::future::join_all(writes).await;
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 67);
    assert_eq!(results[99].as_ref().unwrap_err().kind(), ErrorKind::Overloaded);
    queue.set("a", &value).await.unwrap();
}

#[tokio::test]
async fn a_setting_out_of_range_is_named() {
    let cache = Cache::memory();
    let queue = || -> WriteBehindBuilder<u64> { cache.write_behind("q") };
    for (queue, words) in [
        (cache.write_behind(""), "name"),
        (cache.write_behind("q".repeat(129)), "name"),
        (queue().batch_size(0), "batch_size"),
        (queue().batch_size(1001), "batch_size"),
        (queue().capacity(0), "capacity"),
        (queue().max_size(usize::MAX), "max_size"),
        (queue().max_tries(0), "max_tries"),
        (queue().lease(Duration::ZERO), "lease"),
        (queue().writer_timeout(Duration::ZERO), "writer_timeout"),
        (queue().flush_timeout(Duration::MAX), "over a day"),
    ] {
        let error = queue.start_without_writer().await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(words),
            "{error}"
        );
    }
    let mut running = Vec::new();
    for number in 0..=256 {
        let started = cache.write_behind::<u64>(number.to_string()).start_without_writer().await;
        assert_eq!(started.is_ok(), number < 256);
        running.push(started);
    }
}
