//! From `set` to the writer: merging, batches, `flush` and `shutdown`.

use std::time::Duration;

use tokio::time::Instant;
use tower_output_cache::{Cache, ErrorKind};
use tracing::Level;

use crate::support::*;
use crate::write_behind::database::*;

on_each_store!(
    writes_to_one_key_merge,
    writes_keep_the_order_of_their_calls_even_if_nobody_waits,
    a_full_batch_goes_at_once,
    a_smaller_batch_goes_by_its_age,
    a_write_during_a_call_stays_for_the_next,
    one_instance_drains_what_another_only_writes,
    flush_ends_although_later_writes_keep_coming,
    shutdown_drains_and_then_refuses,
    shutdown_says_what_remains_and_can_be_tried_again,
    dropping_the_last_handle_drains,
    any_text_is_a_name_a_key_or_a_tag,
);

async fn writes_to_one_key_merge(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    let queue = database.drain(patient(&cache)).await;
    for (key, value) in [("a", 1), ("b", 1), ("a", 2), ("c", 1)] {
        queue.set(key, &value).await.unwrap();
    }
    queue.remove("c").await.unwrap();
    let waiting = &cache.stats().write_queues["q"];
    assert_eq!((waiting.depth, waiting.accepted, waiting.bytes), (3, 5, 8));

    queue.flush().await.unwrap();
    assert_eq!(database.batches(), ["a=2 b=1 c=-"]);
    let drained = &cache.stats().write_queues["q"];
    assert_eq!((drained.depth, drained.written, drained.bytes), (0, 3, 0));
}

async fn writes_keep_the_order_of_their_calls_even_if_nobody_waits(fleet: Fleet) {
    let database = Database::new();
    let queue = database.drain(fleet.queue().await).await;
    (0..5000).for_each(|value| drop(queue.set("a", &value)));
    let (first, last) = (queue.set("a", &5000), queue.set("a", &5001));
    last.await.and(first.await).unwrap();
    queue.flush().await.unwrap();
    drop(queue.set("a", &5002));
    queue.flush().await.unwrap();
    assert_eq!(database.batches(), ["a=5001", "a=5002"]);
}

async fn a_full_batch_goes_at_once(fleet: Fleet) {
    let database = Database::new();
    let queue = database.drain(fleet.queue().await.batch_size(1000)).await;
    set_many(&queue, 2001).await;
    eventually("two batches", || async { database.rows() == 2000 }).await;
    assert_eq!(queue.pending("2000").await.unwrap(), Some(Some(2000)));
    assert_eq!(
        database.calls().iter().map(|(_, batch)| batch.len()).collect::<Vec<_>>(),
        [1000; 2]
    );
}

async fn a_smaller_batch_goes_by_its_age(fleet: Fleet) {
    let (database, delay) = (Database::new(), Duration::from_millis(300));
    let queue = database.drain(fleet.queue().await.max_delay(delay)).await;
    let started = Instant::now();
    // Later writes to the key don't make it younger.
    eventually("a batch", || async {
        queue.set("a", &1).await.unwrap();
        database.rows() == 1
    })
    .await;
    assert!(database.calls()[0].0 - started >= delay);
}

async fn a_write_during_a_call_stays_for_the_next(fleet: Fleet) {
    let database = Database::gated();
    let queue = database.drain(fleet.queue().await.batch_size(1)).await;
    let other = database.drain(fleet.queue().await.batch_size(1)).await;
    queue.set("a", &1).await.unwrap();
    database.gate.called(1).await;
    other.set("a", &2).await.unwrap();
    other.set("b", &1).await.unwrap();
    database.gate.called(2).await;
    assert_eq!(database.batches(), ["a=1", "b=1"], "`a` is with one writer at a time");

    database.gate.open();
    other.flush().await.unwrap();
    assert_eq!(database.batches(), ["a=1", "b=1", "a=2"]);
    let versions: Vec<i64> = database.calls().iter().map(|(_, batch)| batch[0].version).collect();
    assert!(versions[0] < versions[2]);
}

async fn one_instance_drains_what_another_only_writes(fleet: Fleet) {
    let database = Database::new();
    let only_writes = fleet.queue().await.start_without_writer().await.unwrap();
    only_writes.set("early", &1).await.unwrap();
    let drains = database.drain(fleet.queue().await).await;
    drains.flush().await.unwrap();
    assert_eq!(database.row("early"), Some(1));

    only_writes.set("late", &2).await.unwrap();
    only_writes.flush().await.unwrap();
    assert_eq!(database.row("late"), Some(2));
}

async fn flush_ends_although_later_writes_keep_coming(fleet: Fleet) {
    let database = Database::gated();
    let queue = database.drain(fleet.queue().await.batch_size(1)).await;
    queue.set("a", &1).await.unwrap();
    database.gate.called(1).await;
    queue.set("a", &2).await.unwrap();
    let flush = tokio::spawn({
        let (queue, database) = (queue.clone(), database.clone());
        async move { queue.flush().await.map(|()| database.row("a")) }
    });
    // Each call finds its key written again, so the queue is never empty.
    for call in 1.. {
        database.gate.allow(call);
        database.gate.called(call + 1).await;
        queue.set("a", &(call as u64 + 2)).await.unwrap();
        tokio::time::sleep(Duration::from_millis(5)).await;
        if flush.is_finished() {
            break;
        }
    }
    assert!(flush.await.unwrap().unwrap() >= Some(2));
}

async fn shutdown_drains_and_then_refuses(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    let queue = database.drain(patient(&cache)).await;
    let only_writes = patient(&cache).start_without_writer().await.unwrap();
    (0..5000).for_each(|_| drop(only_writes.set("earlier", &1)));
    drop(only_writes.set("unawaited", &1));
    cache.shutdown().await.unwrap();
    assert_eq!(database.row("unawaited"), Some(1));
    assert!(queue.set("late", &1).await.unwrap_err().to_string().contains("shut down"));
    queue.shutdown().await.unwrap();
}

async fn shutdown_says_what_remains_and_can_be_tried_again(fleet: Fleet) {
    let (database, cache) = (Database::gated(), fleet.cache().await);
    let queue = database.drain(patient(&cache).shutdown_timeout(Duration::from_millis(200))).await;
    set_many(&queue, 3).await;
    eventually("the store answers in time", || async {
        let error = cache.shutdown().await.unwrap_err();
        error.kind() == ErrorKind::Overloaded && error.to_string().contains("still wait: 3")
    })
    .await;
    database.gate.open();
    eventually("it is drained", || async { queue.shutdown().await.is_ok() }).await;
    assert_eq!(database.rows(), 3);
}

async fn dropping_the_last_handle_drains(fleet: Fleet) {
    let database = Database::new();
    database.drain(fleet.queue().await).await.set("a", &1).await.unwrap();
    database.has("a", 1).await;
}

async fn any_text_is_a_name_a_key_or_a_tag(fleet: Fleet) {
    let texts =
        ["a", "A", "a b", "a:values", "{a}", "a%20b", "1:a 2:b ", "\r\n\0", "日本", "']) --"];
    let (cache, origin) = (fleet.cache().await, Origin::new());
    for name in texts {
        let database = Database::new();
        let queue = database.drain(cache.write_behind(name).max_delay(HOUR)).await;
        let read = async |tag: &str| {
            cache
                .value((name, tag))
                .tag(tag)
                .get_or_insert_with(async || origin.call().await.text)
                .await
        };
        for text in texts.into_iter().chain([""]) {
            queue.with_tags([text]).set(text, &(text.len() as u64)).await.unwrap();
            read(text).await;
        }
        origin.write();
        queue.flush().await.unwrap();
        for text in texts.into_iter().chain([""]) {
            assert_eq!(database.row(text), Some(text.len() as u64));
            assert_eq!(read(text).await, origin.call().await.text, "{text:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_memory_store_says_that_it_is_not_durable_and_what_it_loses() {
    let logs = Logs::capture(Level::WARN);
    for cache in [Cache::memory(), Cache::disabled()] {
        let queue = patient(&cache).start_without_writer().await.unwrap();
        queue.set("a", &1).await.unwrap();
        assert!(!cache.stats().write_queues["q"].is_durable);
        assert!(queue.shutdown().await.unwrap_err().to_string().contains("still wait: 1"));
    }
    tokio::time::sleep(2 * PATIENCE).await;
    assert_eq!((logs.count("is not durable"), logs.count("never reached the database")), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn an_instance_without_a_writer_keeps_its_figures_current() {
    let (cache, store) = (Cache::memory(), Cache::memory());
    let queue = patient(&cache).store(&store).start_without_writer().await.unwrap();
    queue.set("a", &1).await.unwrap();
    tokio::time::sleep(Duration::from_secs(61)).await;
    assert_eq!(cache.stats().write_queues["q"].oldest_age.as_secs(), 61);
    Database::new().drain(patient(&store)).await.flush().await.unwrap();
    tokio::time::sleep(Duration::from_secs(6)).await;
    assert_eq!(cache.stats().write_queues["q"].depth, 0);
}

#[tokio::test(start_paused = true)]
async fn the_figures_are_exported_as_metrics() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (cache, database) = (Cache::memory(), Database::new());
    database.refuse_keys(|key| key == "0");
    let queue = database.drain(patient(&cache).max_tries(1).capacity(3)).await;
    set_many(&queue, 2).await;
    succeed_until_set_aside(&queue, 1).await;
    queue.flush().await.unwrap_err();
    queue.set("a", &1).await.and(queue.set("b", &1).await).unwrap();
    queue.set("c", &1).await.unwrap_err();
    tokio::time::sleep(Duration::from_secs(7)).await;
    queue.pending("a").await.unwrap();
    let (text, stats) = (recorder.handle().render(), &cache.stats().write_queues["q"]);
    for line in [
        &format!(r#"writes_total{{cache="toc",queue="q",result="accepted"}} {}"#, stats.accepted),
        r#"writes_total{cache="toc",queue="q",result="refused"} 1"#,
        &format!(r#"writes_total{{cache="toc",queue="q",result="written"}} {}"#, stats.written),
        &format!(r#"write_failures_total{{cache="toc",queue="q"}} {}"#, stats.failures),
        r#"write_queue_depth{cache="toc",queue="q"} 2"#,
        r#"write_queue_oldest_seconds{cache="toc",queue="q"} 7"#,
        r#"write_queue_set_aside{cache="toc",queue="q"} 1"#,
    ] {
        assert!(text.contains(&format!("output_cache_{line}")), "{line}\n{text}");
    }
}
