//! Reads see pending writes, and tags are invalidated twice.

use tower_output_cache::{Cache, CachePolicy, Error};

use crate::support::*;
use crate::write_behind::database::*;

on_each_store!(
    a_read_tries_the_queue_the_cache_and_then_the_loader,
    tags_are_invalidated_on_acceptance_and_again_after_the_write,
    the_tags_of_a_write_during_a_call_wait_for_its_own,
    a_page_that_read_the_queue_goes_when_the_database_has_changed,
    a_load_that_a_write_overtakes_is_not_cached,
);

async fn read(queue: &Queue, database: &Database, loads: &Origin) -> Option<u64> {
    let load = async || {
        let row = database.row("a");
        loads.call().await;
        Ok::<_, Error>(row)
    };
    queue.get_or_load("a", load).await.unwrap()
}

/// Caches a value under the tag, and returns whether there was one already.
async fn was_cached(cache: &Cache, tag: &str) -> bool {
    let mut was_cached = true;
    cache.value(tag).tag(tag).get_or_insert_with(async || was_cached = false).await;
    was_cached
}

async fn a_read_tries_the_queue_the_cache_and_then_the_loader(fleet: Fleet) {
    let (database, loads) = (Database::new(), Origin::new());
    let writes = database.drain(fleet.queue().await).await;
    let reads = fleet.queue().await.start_without_writer().await.unwrap();
    let check = async |pending, value, load_count| {
        assert_eq!(reads.pending("a").await.unwrap(), pending);
        for _ in 0..2 {
            assert_eq!((read(&reads, &database, &loads).await, loads.calls()), (value, load_count));
        }
    };
    check(None, None, 1).await;
    writes.set("a", &1).await.unwrap();
    check(Some(Some(1)), Some(1), 1).await;
    writes.flush().await.unwrap();
    check(None, Some(1), 2).await;
    writes.remove("a").await.unwrap();
    check(Some(None), None, 2).await;
    writes.flush().await.unwrap();
    check(None, None, 3).await;
}

async fn tags_are_invalidated_on_acceptance_and_again_after_the_write(fleet: Fleet) {
    let cache = fleet.cache().await;
    let cached = async || {
        [
            was_cached(&cache, "x").await,
            was_cached(&cache, "y").await,
            was_cached(&cache, "z").await,
        ]
    };
    let writes = fleet.queue().await.start_without_writer().await.unwrap();
    let drains = Database::new().drain(fleet.queue().await).await;
    cached().await;
    writes.with_tags(["x"]).set("a", &1).await.unwrap();
    assert_eq!(cached().await, [false, true, true]);
    writes.with_tags(["y"]).remove("a").await.unwrap();
    writes.set("a", &3).await.unwrap();
    assert_eq!(cached().await, [true, false, true]);
    drains.flush().await.unwrap();
    assert_eq!(cached().await, [false, false, true], "merged writes keep their tags");
}

async fn the_tags_of_a_write_during_a_call_wait_for_its_own(fleet: Fleet) {
    let (database, cache) = (Database::gated(), fleet.cache().await);
    let cached = async || [was_cached(&cache, "first").await, was_cached(&cache, "second").await];
    let queue = database.drain(patient(&cache).batch_size(1)).await;
    queue.with_tags(["first"]).set("a", &1).await.unwrap();
    database.gate.called(1).await;
    queue.with_tags(["second"]).set("a", &2).await.unwrap();
    database.gate.allow(1);
    database.gate.called(2).await;
    cached().await;
    database.gate.open();
    queue.flush().await.unwrap();
    assert_eq!((cached().await, cache.stats().write_queues["q"].bytes), ([true, false], 0));
}

async fn a_page_that_read_the_queue_goes_when_the_database_has_changed(fleet: Fleet) {
    let cache = fleet.cache().await;
    let queue = Database::new().drain(patient(&cache)).await;
    let page = {
        let queue = queue.clone();
        async move || format!("{:?}", queue.pending("a").await.unwrap())
    };
    let app = app_on(&cache, axum::routing::get(page), CachePolicy::ttl(HOUR));
    queue.set("a", &1).await.unwrap();
    get(&app, "/1").await;
    assert!(get(&app, "/1").await.is_hit());
    queue.flush().await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "None");
}

async fn a_load_that_a_write_overtakes_is_not_cached(fleet: Fleet) {
    let (database, loads) = (Database::new(), Origin::gated());
    let queue = database.drain(fleet.queue().await).await;
    let overtake = async {
        loads.called(1).await;
        queue.set("a", &1).await.unwrap();
        queue.flush().await.unwrap();
        loads.open();
    };
    assert_eq!(tokio::join!(read(&queue, &database, &loads), overtake).0, None);
    assert_eq!(read(&queue, &database, &loads).await, Some(1));
}

#[tokio::test]
async fn a_value_that_is_itself_none_is_no_removal() {
    let queue =
        Cache::memory().write_behind::<Option<u8>>("q").start_without_writer().await.unwrap();
    queue.set("a", &None).await.unwrap();
    assert_eq!(queue.pending("a").await.unwrap(), Some(Some(None)));
    for loaded in [Some(None), None] {
        let read = queue.get_or_load("b", async || Ok::<_, Error>(loaded)).await;
        assert_eq!(read.unwrap(), Some(None));
    }
}

#[tokio::test]
async fn a_record_stays_in_a_queue_of_its_own_until_the_cache_has_been_invalidated() {
    let (mut cache_redis, queue_redis, database) =
        (Redis::start(), Redis::start(), Database::new());
    let cache = builder().connect(cache_redis.url()).await.unwrap();
    let store = builder().connect(queue_redis.url()).await.unwrap();
    let queue = database.drain(patient(&cache).store(&store).batch_size(1)).await;
    cache_redis.server.kill();
    let error = queue.with_tags(["x"]).set("a", &1).await.unwrap_err();
    assert!(error.to_string().contains("the write was accepted"), "{error}");
    database.gate.called(2).await;
    assert_eq!((database.row("a"), queue.pending("a").await.unwrap()), (Some(1), Some(Some(1))));
    cache_redis.server.start();
    queue.flush().await.unwrap();
}

#[tokio::test]
async fn a_cache_that_the_draining_instance_cannot_invalidate_is_not_read_through() {
    let (fleet, database, loads) = (Fleet::on_redis(), Database::new(), Origin::new());
    let (drains, logs) =
        (database.drain(fleet.queue().await).await, Logs::capture(tracing::Level::WARN));
    let queue =
        patient(&Cache::memory()).store(&fleet.cache().await).start_without_writer().await.unwrap();
    assert_eq!(read(&queue, &database, &loads).await, None);
    queue.set("a", &1).await.unwrap();
    drains.flush().await.unwrap();
    assert_eq!((read(&queue, &database, &loads).await, logs.count("caches nothing")), (Some(1), 1));
}
