//! What a busy queue costs the cache, the CDN, Redis and other queues.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{maybe_done, try_join_all};
use tokio::time::sleep;
use tower_output_cache::{Cache, CachePolicy, Error, Purge};

use crate::support::*;
use crate::write_behind::database::*;

on_each_store!(
    only_a_key_that_was_read_is_invalidated_and_only_once,
    a_page_that_is_being_made_is_overtaken_by_a_key_that_it_read,
    a_read_during_a_drain_stays_listed,
    a_write_from_a_plain_thread_is_accepted,
    shutdown_drains_queues_that_feed_each_other,
    each_tag_of_a_key_is_kept_once,
);

fn page_of(cache: &Cache, queue: &Queue, gate: &Origin) -> axum::Router {
    let (queue, gate) = (queue.clone(), gate.clone());
    let page = async move || {
        let shown = format!("{:?}", queue.pending("1").await.unwrap());
        gate.call().await;
        shown
    };
    app_on(cache, axum::routing::get(page), CachePolicy::ttl(HOUR))
}

async fn write_all(queue: &Queue) {
    set_many(queue, 600).await;
    queue.flush().await.unwrap();
}

fn info(redis: &Redis, field: &str) -> f64 {
    let all: String = redis.run(&["INFO"]);
    all.lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
        .unwrap()
        .parse()
        .unwrap()
}

async fn only_a_key_that_was_read_is_invalidated_and_only_once(fleet: Fleet) {
    let cache = fleet.cache().await;
    let queue = Database::new().drain(patient(&cache)).await;
    queue.pending("1").await.unwrap();
    write_all(&queue).await;
    assert_eq!(cache.stats().invalidations, 0);
    queue.get_or_load("1", async || Ok::<_, Error>(None)).await.unwrap();
    write_all(&queue).await;
    write_all(&queue).await;
    assert_eq!(cache.stats().invalidations, 1);
}

async fn a_page_that_is_being_made_is_overtaken_by_a_key_that_it_read(fleet: Fleet) {
    let (cache, gate) = (fleet.cache().await, Origin::gated());
    let app = page_of(&cache, &patient(&cache).start_without_writer().await.unwrap(), &gate);
    let page = start(&app, "/1", &[]);
    gate.called(1).await;
    write_all(&Database::new().drain(fleet.queue().await).await).await;
    gate.open();
    assert_eq!(page.await.unwrap().outcome(), "fwd=miss; detail=invalidated");
}

async fn a_read_during_a_drain_stays_listed(fleet: Fleet) {
    let (cache, database, gate) = (fleet.cache().await, Database::new(), Origin::gated());
    let queue = database.drain(patient(&cache)).await;
    let app = page_of(&cache, &queue, &gate);
    // The pages never end, so only the list knows of them. Each is read at another point of a drain.
    let mut pages = Vec::new();
    for round in 0..30 {
        queue.set("1", &1).await.unwrap();
        let read = async {
            for _ in 0..round {
                queue.pending("other").await.unwrap();
            }
            pages.push(start(&app, &format!("/{round}"), &[]));
            gate.called(round + 1).await;
        };
        tokio::join!(queue.flush(), read).0.unwrap();
        write_all(&queue).await;
        gate.allow(round + 1);
        assert_eq!(pages.pop().unwrap().await.unwrap().outcome(), "fwd=miss; detail=invalidated");
    }
}

async fn a_write_from_a_plain_thread_is_accepted(fleet: Fleet) {
    let queue = Database::new().drain(fleet.queue().await).await;
    let handle = queue.clone();
    std::thread::spawn(move || handle.set("a", &1)).join().unwrap().await.unwrap();
    assert_eq!(queue.pending("a").await.unwrap(), Some(Some(1)));
}

async fn shutdown_drains_queues_that_feed_each_other(fleet: Fleet) {
    let (cache, database) = (fleet.cache().await, Database::new());
    let mut queue = database.drain(patient(&cache)).await;
    for name in ["days", "hours", "events"] {
        let feed =
            move |batch: Vec<(String, Option<u64>)>| queue.set("a", &(batch[0].1.unwrap() + 1));
        queue = cache.write_behind(name).max_delay(HOUR).start(feed).await.unwrap();
    }
    queue.set("a", &0).await.unwrap();
    cache.shutdown().await.unwrap();
    assert!(database.row("a") == Some(3) && queue.set("a", &0).await.is_err());
}

async fn each_tag_of_a_key_is_kept_once(fleet: Fleet) {
    let cache = fleet.cache().await;
    let queue = Database::new().drain(patient(&cache)).await;
    let tags = ["x:1234567890123456:a", "b:a", "a", ""];
    for _ in 0..2 {
        try_join_all(tags.iter().chain(&tags).map(|tag| queue.with_tags([tag, tag]).set("k", &1)))
            .await
            .unwrap();
        let size = 3 + tags.iter().map(|tag| 18 + tag.len() as u64).sum::<u64>();
        assert_eq!(cache.stats().write_queues["q"].bytes, size);
    }
    for tag in tags {
        cache.value(tag).tag(tag).set(&1).await.unwrap();
    }
    queue.flush().await.unwrap();
    assert_eq!(
        (cache.get_values::<i32, _>(tags).await, cache.stats().write_queues["q"].bytes),
        (vec![None; 4], 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_cdn_is_purged_of_a_page_whose_entry_has_long_ended_and_of_nothing_else() {
    let keys = Arc::new(Mutex::new(0));
    let count = Arc::clone(&keys);
    let hook = move |purge: Purge| {
        *count.lock().unwrap() += purge.keys().len();
        std::future::ready(Ok::<_, String>(()))
    };
    let cache = builder().purge_with(hook).connect("memory:").await.unwrap();
    let queue = patient(&cache).start_without_writer().await.unwrap();
    get(&page_of(&cache, &queue, &Origin::new()), "/1").await;
    sleep(100 * 24 * HOUR).await;
    write_all(&Database::new().drain(patient(&cache)).await).await;
    cache.purged().await.unwrap();
    assert_eq!(*keys.lock().unwrap(), 1);
}

#[tokio::test]
async fn a_read_after_a_drain_has_looked_at_the_list_stays_listed() {
    let (redis, durable) = (Redis::start(), Redis::start());
    for store in [Cache::memory(), builder().connect(durable.url()).await.unwrap()] {
        let link = crate::rig::Proxy::to(redis.server.port);
        let cache = builder().near_capacity(0).connect(link.url()).await.unwrap();
        let queue = Database::new().drain(patient(&cache).store(&store)).await;
        // The value is in another cache, so only the list knows of it.
        let read = async || {
            let load = async || queue.pending("1").await.unwrap().is_some();
            Cache::memory().value("is saving").get_or_insert_with(load).await
        };
        read().await;
        link.hold("toc:log");
        let read_meanwhile = async {
            eventually("the drain invalidates", || async { link.is_holding() }).await;
            assert!(read().await);
            link.release();
        };
        tokio::join!(write_all(&queue), read_meanwhile);
        write_all(&queue).await;
        assert_eq!(cache.stats().invalidations, 2);
    }
}

#[tokio::test]
async fn a_key_is_invalidated_if_its_listing_was_lost_or_had_no_room() {
    for is_full in [false, true] {
        let (redis, gate) = (Redis::start(), if is_full { Origin::gated() } else { Origin::new() });
        let cache = builder().connect(redis.url()).await.unwrap();
        let queue = Database::new().drain(patient(&cache)).await;
        let fill = "for i = 1, ARGV[1] do redis.call('ZADD', KEYS[1], '8000000000000000', i) end";
        redis.run::<()>(&[
            "EVAL",
            fill,
            "1",
            "toc:q:q:readers",
            if is_full { "100000" } else { "0" },
        ]);
        let app = page_of(&cache, &queue, &gate);
        let page = start(&app, "/1", &[]);
        gate.called(1).await;
        if !is_full {
            crate::rig::committed(&redis).await;
        }
        assert_eq!(
            redis.run::<u32>(&["ZCARD", "toc:q:q:readers"]),
            if is_full { 100_000 } else { 1 }
        );
        redis.run::<()>(&["DEL", "toc:q:q:readers"]);
        write_all(&queue).await;
        gate.open();
        page.await.unwrap();
        assert!(!get(&app, "/1").await.is_hit());
    }
}

#[tokio::test]
async fn a_key_is_invalidated_if_the_list_in_memory_had_no_room() {
    let cache = Cache::memory();
    let queue = Database::new().drain(patient(&cache)).await;
    let read_many = async || {
        for key in 0..100_000 {
            queue.pending(format!("other:{key}")).await.unwrap();
        }
    };
    cache.value("report").get_or_insert_with(read_many).await;
    let app = page_of(&cache, &queue, &Origin::new());
    get(&app, "/1").await;
    assert!(get(&app, "/1").await.is_hit());
    write_all(&queue).await;
    assert!(!get(&app, "/1").await.is_hit());
}

#[tokio::test]
async fn the_figures_pass_over_a_late_answer_and_follow_a_clock_that_is_set_back() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    let queue = patient(&cache).start_without_writer().await.unwrap();
    let depth = || cache.stats().write_queues["q"].depth;
    for count in 1..=5 {
        let started = std::time::Instant::now();
        // It is sent before the write, and its answer is taken after the write's.
        let mut read = Box::pin(maybe_done(queue.pending("other")));
        read.as_mut().now_or_never();
        queue.pending("other").await.unwrap();
        queue.set(count.to_string(), &1).await.unwrap();
        read.await;
        // One that is a second late is taken for a change of the clock.
        assert!(depth() == count || started.elapsed() >= Duration::from_secs(1), "{}", depth());
    }

    redis.run::<()>(&["HSET", "toc:q:q:totals", "offset", &HOUR.as_micros().to_string()]);
    queue.pending("other").await.unwrap();
    redis.run::<()>(&["HSET", "toc:q:q:totals", "offset", "0"]);
    queue.set("last", &1).await.unwrap();
    assert_eq!(depth(), 6);
}

#[tokio::test]
async fn a_stall_of_the_caches_store_clears_nothing() {
    let (redis, durable) = (Redis::start(), Redis::start());
    let cache = Cache::connect(redis.url()).await.unwrap();
    let store = builder().connect(durable.url()).await.unwrap();
    let (database, app) =
        (Database::new(), app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR)));
    let queue = database.drain(patient(&cache).store(&store)).await;
    crate::rig::until(&app, "/1", crate::rig::NEAR).await;
    crate::rig::committed(&redis).await;
    // As while an earlier release runs, when every key counts as read.
    durable.run::<()>(&["DEL", "toc:q:q:nothing"]);
    let stamps = redis.run::<Vec<String>>(&["KEYS", "toc:s:*"]);
    redis.run::<()>(&["CLIENT", "PAUSE", "3000"]);
    set_many(&queue, 5000).await;
    queue.flush().await.unwrap();
    let mut after = redis.run::<Vec<String>>(&["KEYS", "toc:s:*"]);
    after.retain(|key| stamps.contains(key));
    assert_eq!(after.len(), stamps.len());
}

#[tokio::test]
async fn the_log_is_bounded_in_bytes() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    for _ in 0..250 {
        cache.invalidate_tags((0..1000).map(|tag| tag.to_string())).await.unwrap();
    }
    let bytes: u32 = redis.run(&["MEMORY", "USAGE", "toc:log", "SAMPLES", "0"]);
    assert!((500_000..1_500_000).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn many_readers_of_large_records_take_turns() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    let queue = cache.write_behind::<String>("q").start_without_writer().await.unwrap();
    let draft = "x".repeat(500_000);
    queue.set("a", &draft).await.unwrap();
    let read =
        async |_| queue.pending("a").await.map(|read| assert!(read == Some(Some(draft.clone()))));
    try_join_all((0..200).map(read)).await.unwrap();
    assert!(info(&redis, "used_memory_peak") < 20e6);
}

#[tokio::test]
async fn queues_that_are_shut_down_make_room() {
    let (cache, mut handles) = (Cache::memory(), Vec::new());
    for import in 0..300 {
        let queue = Database::new().drain(cache.write_behind(format!("import:{import}"))).await;
        queue.shutdown().await.unwrap();
        handles.push(queue);
    }
    assert_eq!(cache.stats().write_queues.len(), 256);
}

#[tokio::test(start_paused = true)]
async fn good_records_arrive_within_seconds_beside_a_stream_of_bad_ones() {
    let one_in_fifty: fn(&str) -> bool = |key| key.ends_with(":25");
    for (is_bad, good_in_a_tick) in [(one_in_fifty, 49), (|key| key.starts_with("3:"), 45)] {
        fastrand::seed(1);
        let (cache, waits) = (Cache::memory(), Arc::new(Mutex::new(Vec::new())));
        let (seen, started) = (Arc::clone(&waits), tokio::time::Instant::now());
        let writer = move |batch: Vec<(String, Option<Duration>)>| {
            let seen = Arc::clone(&seen);
            async move {
                sleep(Duration::from_millis(10)).await;
                if batch.iter().any(|(key, _)| is_bad(key)) {
                    return Err("refused");
                }
                seen.lock()
                    .unwrap()
                    .extend(batch.iter().map(|(_, at)| started.elapsed() - at.unwrap()));
                Ok(())
            }
        };
        let queue = cache.write_behind("q").start(writer).await.unwrap();
        for tick in 0..900 {
            let write = |id| queue.set(format!("{}:{tick}:{id}", id % 10), &started.elapsed());
            try_join_all((0..50).map(write)).await.unwrap();
            sleep(Duration::from_millis(100)).await;
        }
        let (mut waits, stats) = (waits.lock().unwrap().clone(), &cache.stats().write_queues["q"]);
        waits.sort();
        let slow = waits[waits.len() * 99 / 100];
        assert!(waits.len() > 870 * good_in_a_tick && slow < Duration::from_secs(5));
        assert!(stats.set_aside > 300 * (50 - good_in_a_tick as u64));
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_with_an_unknown_field_is_counted_and_can_be_left() {
    use serde_json::{Value, json};

    #[derive(serde::Serialize, serde::Deserialize)]
    #[serde(tag = "kind")]
    enum Body {
        Text { text: String },
    }
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Old {
        #[serde(alias = "content")]
        body: Body,
    }
    let body = json!({"kind": "Text", "text": ""});
    for (write, is_newer) in [
        (json!({"content": body}), false),
        (json!({"body": body, "title": null}), true),
        (json!({"body": {"kind": "Text", "text": "", "language": "de"}}), true),
    ] {
        for leaves in [false, true] {
            let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::WARN));
            let new = cache.write_behind::<Value>("q").start_without_writer().await.unwrap();
            let old = cache.write_behind::<Old>("q").leave_newer_records(leaves);
            let _old = old.start(async |_| Ok::<_, String>(())).await.unwrap();
            new.set("a", &write).await.unwrap();
            sleep(Duration::from_secs(50)).await;
            let stats = &cache.stats().write_queues["q"];
            assert_eq!(
                (stats.unknown_fields > 0, logs.count("lacks a field")),
                (is_newer, is_newer.into())
            );
            assert_eq!((stats.depth, stats.set_aside), (u64::from(is_newer && leaves), 0));
            let knowing = cache
                .write_behind::<Value>("q")
                .start(async |_| Ok::<_, String>(()))
                .await
                .unwrap();
            knowing.flush().await.unwrap();
        }
    }
}
