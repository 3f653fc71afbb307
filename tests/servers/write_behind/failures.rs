//! Writers that fail, and records that are set aside.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};
use tower_output_cache::{Cache, ErrorKind, VersionedWrite};
use tracing::Level;

use crate::support::*;
use crate::write_behind::database::*;

on_each_store!(
    a_bad_record_is_set_aside_and_holds_up_no_other,
    the_good_records_of_a_failed_batch_stay_in_batches_wherever_retries_start,
    a_record_that_is_set_aside_can_be_retried_discarded_or_replaced,
    a_record_that_no_longer_decodes_is_set_aside,
    a_panic_and_a_hang_are_failures,
    nothing_is_set_aside_while_nothing_succeeds,
    a_write_over_a_record_that_is_set_aside_keeps_its_age,
    a_bad_key_that_keeps_being_written_is_set_aside_too,
);

async fn a_bad_record_is_set_aside_and_holds_up_no_other(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    database.refuse_keys(|key| key == "0" || key == "77");
    let queue = database.drain(patient(&cache).batch_size(100).max_tries(3)).await;
    set_many(&queue, 100).await;
    eventually("the others are written", || async { database.rows() == 98 }).await;
    succeed_until_set_aside(&queue, 2).await;

    let records = queue.set_aside().await.unwrap();
    assert_eq!((&*records[1].key, records[1].value.clone().unwrap()), ("77", Some(77)));
    assert_eq!(records[1].cause, "a constraint is violated");
    let lone_calls = database.batches().iter().filter(|batch| *batch == "77=77").count();
    assert!(lone_calls >= 3, "{lone_calls}");
    let error = queue.flush().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Rejected && error.to_string().contains("set aside: 2"));
    let stats = &cache.stats().write_queues["q"];
    assert!((stats.set_aside, stats.depth) == (2, 0) && stats.failures > 6, "{stats:?}");
}

async fn the_good_records_of_a_failed_batch_stay_in_batches_wherever_retries_start(fleet: Fleet) {
    let cache = fleet.cache().await;
    let is_bad: fn(&str) -> bool = |key| key == "0" || key == "77";
    for seed in 0..20 {
        fastrand::seed(seed);
        let database = Database::new();
        database.refuse_keys(is_bad);
        let queue = database.drain(patient(&cache).batch_size(100)).await;
        set_many(&queue, 100).await;
        eventually("the others are written", || async { database.rows() == 98 }).await;
        let is_good_and_alone =
            |batch: &[VersionedWrite<u64>]| matches!(batch, [write] if !is_bad(&write.key));
        let alone = database.calls().iter().filter(|(_, batch)| is_good_and_alone(batch)).count();
        // Each bad record ends in a batch of eight at most, which is tried one by one.
        assert!(alone <= 14, "seed {seed}: {alone} were written alone");

        database.refuse_keys(|_| false);
        queue.flush().await.unwrap();
        queue.shutdown().await.unwrap();
    }
}

async fn a_record_that_is_set_aside_can_be_retried_discarded_or_replaced(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    database.refuse_keys(|key| key != "good");
    let queue = database.drain(patient(&cache).max_tries(1)).await;
    set_many(&queue.with_tags(["shown"]), 3).await;
    succeed_until_set_aside(&queue, 3).await;
    assert_eq!(queue.pending("1").await.unwrap(), Some(Some(1)));

    database.refuse_keys(|_| false);
    cache.value("page").tag("shown").set(&"has 1".to_owned()).await.unwrap();
    assert!(queue.discard("1").await.unwrap());
    assert_eq!(cache.value("page").get::<String>().await, None);
    assert!(queue.retry("0").await.unwrap());
    queue.set("2", &20).await.unwrap();
    for key in ["0", "1", "2", "unknown"] {
        assert!(!queue.retry(key).await.unwrap() && !queue.discard(key).await.unwrap(), "{key}");
    }
    queue.flush().await.unwrap();
    assert_eq!(["0", "1", "2"].map(|key| database.row(key)), [Some(0), None, Some(20)]);
    assert_eq!(cache.stats().write_queues["q"].bytes, 0);
}

async fn a_record_that_no_longer_decodes_is_set_aside(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    let old = cache.write_behind::<String>("q").start_without_writer().await.unwrap();
    let writes = (0..1500).map(|key| old.set(format!("old {key}"), &"secret".to_owned()));
    futures_util::future::try_join_all(writes).await.unwrap();
    old.remove("removed").await.unwrap();

    let queue = database.drain(patient(&cache).max_tries(2)).await;
    queue.set("new", &1).await.unwrap();
    // Each is tried again alone. On a busy machine those 3,000 round trips can outlast one flush.
    let (mut error, mut set_aside) = (queue.flush().await.unwrap_err(), 0);
    while error.kind() == tower_output_cache::ErrorKind::Overloaded {
        let more = queue.set_aside().await.unwrap().len();
        assert!(std::mem::replace(&mut set_aside, more) < more, "{error}");
        error = queue.flush().await.unwrap_err();
    }
    assert!(error.to_string().contains("set aside: 1500"), "{error}");
    assert_eq!(database.batches().join(" "), "new=1 removed=-");
    let records = queue.set_aside().await.unwrap();
    assert!(records.len() == 1500 && records.iter().all(|record| record.encoded == b"\xa6secret"));
    assert_eq!(records[0].cause, "a queued write doesn't decode as `u64`");
    assert!(records[0].value.is_err() && queue.pending("old 1").await.is_err());
}

async fn a_panic_and_a_hang_are_failures(fleet: Fleet) {
    let (database, cache) = (Database::gated(), fleet.cache().await);
    let queue = patient(&cache).batch_size(1).writer_timeout(Duration::from_millis(100));
    let queue = database.drain(queue).await;
    queue.set("a", &1).await.unwrap();
    database.gate.called(2).await;
    database.check(|_| panic!("in the writer"));
    database.gate.open();
    database.gate.called(4).await;
    database.check(|_| Ok(()));
    queue.flush().await.unwrap();
    assert!(database.row("a") == Some(1) && cache.stats().write_queues["q"].failures >= 3);
}

/// Otherwise a `flush` that is waiting for the first write would take it for written.
async fn a_write_over_a_record_that_is_set_aside_keeps_its_age(fleet: Fleet) {
    let (database, cache) = (Database::new(), fleet.cache().await);
    database.refuse_keys(|key| key == "bad");
    let queue = database.drain(patient(&cache).max_tries(1)).await;
    queue.set("bad", &1).await.unwrap();
    succeed_until_set_aside(&queue, 1).await;
    queue.flush().await.unwrap_err();
    sleep(Duration::from_millis(300)).await;
    queue.set("bad", &2).await.unwrap();
    assert!(cache.stats().write_queues["q"].oldest_age >= Duration::from_millis(300));
}

async fn a_bad_key_that_keeps_being_written_is_set_aside_too(fleet: Fleet) {
    let database = Database::new();
    database.refuse_keys(|key| key == "bad");
    let queue = database.drain(fleet.queue().await.batch_size(1).max_tries(3)).await;
    let tries = || database.batches().iter().filter(|batch| batch.starts_with("bad")).count();
    let last_tries = std::cell::Cell::new(None);
    eventually("it is set aside", || async {
        // Between any two of its tries.
        if last_tries.replace(Some(tries())) != Some(tries()) {
            queue.set("bad", &1).await.unwrap();
        }
        queue.set("good", &1).await.unwrap();
        !queue.set_aside().await.unwrap().is_empty()
    })
    .await;
}

async fn nothing_is_set_aside_while_nothing_succeeds(fleet: Fleet) {
    let database = Database::new();
    let queue = database.drain(fleet.queue().await.batch_size(1).max_tries(1)).await;
    queue.set("before", &1).await.unwrap();
    queue.flush().await.unwrap();
    database.refuse_keys(|_| true);
    set_many(&queue, 2).await;
    database.gate.called(7).await;
    assert!(queue.set_aside().await.unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_database_that_is_down_for_an_hour_loses_nothing_and_is_left_in_peace() {
    let (database, cache, logs) = (Database::new(), Cache::memory(), Logs::capture(Level::WARN));
    let queue = database.drain(cache.write_behind("q")).await;
    database.refuse_keys(|_| true);
    for second in 0..3600 {
        queue.set((second % 2000).to_string(), &second).await.unwrap();
        sleep(Duration::from_secs(1)).await;
    }
    let stats = &cache.stats().write_queues["q"];
    assert!((stats.depth, stats.set_aside) == (2000, 0) && stats.oldest_age.as_secs() > 3590);
    assert!((1000..2000).contains(&database.calls().len()), "{}", database.calls().len());
    assert!(logs.count("a constraint is violated") <= 60);

    database.refuse_keys(|_| false);
    queue.flush().await.unwrap();
    assert!((1600..3600).all(|second| database.row(&(second % 2000).to_string()) == Some(second)));
}

#[tokio::test(start_paused = true)]
async fn the_pause_between_tries_doubles_up_to_five_seconds() {
    let database = Database::new();
    database.refuse_keys(|_| true);
    let queue = database.drain(Cache::memory().write_behind("q")).await;
    queue.set("a", &1).await.unwrap();
    sleep(Duration::from_secs(60)).await;
    let times: Vec<Instant> = database.calls().iter().map(|(time, _)| *time).collect();
    assert!(times.len() > 15);
    for (pair, doublings) in times.windows(2).zip(0..) {
        let (pause, longest) = ((pair[1] - pair[0]).as_millis(), (50 << doublings).min(5000));
        assert!((longest * 3 / 4..=longest + 5).contains(&pause), "{pause} ms after {doublings}");
    }
}

#[tokio::test(start_paused = true)]
async fn many_bad_records_delay_the_others_by_seconds_and_new_ones_not_at_all() {
    let every_other: fn(&str) -> bool = |key| key.ends_with(['0', '2', '4', '6', '8']);
    for seed in 0..5 {
        for (is_bad, good) in
            [(every_other, 250), (|key| key.starts_with('1'), 389), (|key| key.len() == 3, 101)]
        {
            // The tries that start anywhere, and the pauses, come from this thread's generator.
            fastrand::seed(seed);
            let (database, started) = (Database::new(), Instant::now());
            database.refuse_keys(is_bad);
            let queue = database.drain(Cache::memory().write_behind("q")).await;
            set_many(&queue, 500).await;
            if good == 101 {
                // So many bad ones look like an outage, until something succeeds.
                queue.set("zz", &1).await.unwrap();
            }
            while database.rows() < good {
                assert!(started.elapsed() < 2 * PATIENCE, "{seed}: {} of {good}", database.rows());
                sleep(Duration::from_millis(100)).await;
            }

            let accepted = Instant::now();
            queue.set("a", &1).await.unwrap();
            database.has("a", 1).await;
            assert!(accepted.elapsed() < Duration::from_millis(1010));
            database.refuse_keys(|_| false);
            queue.shutdown().await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_newer_value_is_not_set_aside_for_the_failures_of_an_older_one() {
    let database = Database::new();
    database.check(|batch| {
        batch.iter().all(|write| write.value != Some(0)).then_some(()).ok_or("zero".into())
    });
    let queue = database.drain(patient(&Cache::memory()).batch_size(1).max_tries(1)).await;
    queue.set("a", &0).await.unwrap();
    // By now its back-off is seconds long.
    database.gate.called(8).await;
    queue.set("good", &1).await.unwrap();
    database.has("good", 1).await;
    database.gate.allow(9);
    database.gate.called(10).await;
    queue.set("a", &1).await.unwrap();
    database.gate.open();
    queue.flush().await.unwrap();
    assert_eq!(database.batches()[8..], ["good=1", "a=0", "a=1"]);
}

#[tokio::test]
async fn a_write_still_decodes_when_its_type_has_gained_a_field_with_a_default() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        text: String,
    }
    #[derive(Serialize, Deserialize, Debug, PartialEq)]
    struct New {
        text: String,
        title: Option<String>,
    }
    let cache = Cache::memory();
    let old = cache.write_behind::<Old>("drafts").start_without_writer().await.unwrap();
    old.set("a", &Old { text: "Dear".into() }).await.unwrap();
    let new = cache.write_behind::<New>("drafts").start_without_writer().await.unwrap();
    assert_eq!(
        new.pending("a").await.unwrap(),
        Some(Some(New { text: "Dear".into(), title: None }))
    );
}
