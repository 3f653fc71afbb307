//! Which stores may hold a queue, and what one Redis can do to it.

use std::time::Duration;

use tower_output_cache::{Cache, ErrorKind};
use tracing::Level;

use crate::rig::{Delay, Proxy, available};
use crate::support::*;
use crate::write_behind::database::*;

async fn connect(redis: &Redis) -> Cache {
    builder().connect(redis.url()).await.unwrap()
}

/// The words of an `ACL SETUSER` line in the docs.
fn documented(page: &'static str) -> Vec<&'static str> {
    page.lines().find(|line| line.starts_with("ACL SETUSER")).unwrap().split(' ').collect()
}

#[tokio::test]
async fn a_store_that_may_evict_is_refused_with_the_cure() {
    let (redis, memcached) = (Redis::start(), Memcached::start());
    let cache = connect(&redis).await;
    for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-random", "volatile-lru", "noeviction"] {
        redis.run::<()>(&["CONFIG", "SET", "maxmemory-policy", policy]);
        let refusal = patient(&cache).start_without_writer().await.err();
        assert_eq!(refusal.is_some(), policy.starts_with("allkeys"), "{policy}");
        assert!(
            refusal.iter().all(|error| error.to_string().contains("volatile-lru or noeviction"))
        );
    }
    let evicts = builder().connect(Memcached::url(std::array::from_ref(&memcached))).await.unwrap();
    let error = patient(&evicts).start_without_writer().await.unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("with `store`"));

    let database = Database::new();
    let queue = database.drain(patient(&evicts).store(&cache)).await;
    queue.set("a", &1).await.unwrap();
    assert_eq!(redis.run::<u64>(&["HLEN", "toc:q:q:values"]), 1);
    queue.flush().await.unwrap();
    assert_eq!(database.row("a"), Some(1));
}

#[tokio::test]
async fn a_redis_without_an_append_only_file_or_that_will_not_say_gets_a_warning() {
    for (arguments, warning) in [
        (&["--appendonly", "yes"][..], None),
        (&[], Some("has no append-only file")),
        (&["--appendonly", "yes", "--rename-command", "INFO", ""], Some("won't say whether")),
        (&["--appendonly", "yes", "--rename-command", "CONFIG", ""], None),
    ] {
        let (redis, logs) = (Redis::with(arguments), Logs::capture(Level::WARN));
        let cache = connect(&redis).await;
        patient(&cache).start_without_writer().await.unwrap().set("a", &1).await.unwrap();
        assert_eq!(logs.count("write-behind queue"), warning.iter().count(), "{}", logs.text());
        assert!(logs.text().contains(warning.unwrap_or_default()));
        assert_eq!(cache.stats().write_queues["q"].is_durable, warning.is_none());
    }
}

#[tokio::test]
async fn a_redis_that_is_down_at_the_start_is_checked_before_the_first_write() {
    let mut redis = Redis::with(&["--maxmemory-policy", "allkeys-lru"]);
    redis.server.kill();
    let cache = connect(&redis).await;
    let queue = Database::new().drain(patient(&cache)).await;
    assert_eq!(queue.set("a", &1).await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert!(queue.pending("a").await.is_err());
    redis.server.start();
    available(&cache).await;
    assert!(queue.set("a", &1).await.unwrap_err().to_string().contains("allkeys-lru"));
    redis.run::<()>(&["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
    queue.set("a", &1).await.unwrap();
}

#[tokio::test]
async fn clearing_and_a_restart_leave_the_queue_alone() {
    let mut redis = Redis::with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let (cache, database) = (connect(&redis).await, Database::new());
    let queue = database.drain(patient(&cache)).await;
    set_many(&queue, 10).await;
    cache.clear().await.unwrap();
    redis.server.kill();
    assert_eq!(queue.set("refused", &1).await.unwrap_err().kind(), ErrorKind::Unavailable);
    redis.server.start();
    eventually("a flush", || async { queue.flush().await.is_ok() }).await;
    assert_eq!(database.rows(), 10);
}

#[tokio::test]
async fn a_full_redis_evicts_none_of_the_queue_refuses_writes_and_is_still_drained() {
    let (redis, database) = (Redis::with(&["--maxmemory-policy", "volatile-lru"]), Database::new());
    let queue = database.drain(patient(&connect(&redis).await).batch_size(1000)).await;
    set_many(&queue, 999).await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    assert!(queue.set("refused", &1).await.is_err());
    assert_eq!(queue.pending("refused").await.unwrap(), None);
    queue.flush().await.unwrap();
    assert_eq!(database.rows(), 999);
}

#[tokio::test]
async fn the_documented_permissions_are_enough_and_missing_ones_are_named() {
    let (redis, database) = (Redis::start(), Database::new());
    redis.run::<()>(&documented(include_str!("../../../docs/stores.md")));
    let url = format!("redis://cache:secret@127.0.0.1:{}", redis.server.port);
    let cache = builder().connect(url).await.unwrap();
    let error = patient(&cache).start_without_writer().await.unwrap_err();
    let more = documented(include_str!("../../../src/manual/items/write_behind.md"));
    assert!(error.to_string().ends_with(&more[3..].join(" ")), "{error}");

    redis.run::<()>(&more);
    database.refuse_keys(|key| key != "good");
    let queue = database.drain(patient(&cache).max_tries(1)).await;
    set_many(&queue.with_tags(["x"]), 2).await;
    succeed_until_set_aside(&queue, 2).await;
    database.refuse_keys(|_| false);
    assert!(queue.retry("0").await.unwrap() && queue.discard("1").await.unwrap());
    queue.flush().await.unwrap();
    assert_eq!(cache.stats().store_errors, 0);
}

/// The instance finds its connection closed and sends the write again, while the first copy waits.
#[tokio::test]
async fn a_copy_of_a_write_that_was_held_up_does_not_replace_a_later_one() {
    for has_sent_more in [false, true] {
        let redis = Redis::start();
        let link = Proxy::to(redis.server.port);
        let cache = builder().connect(link.url()).await.unwrap();
        let queue = patient(&cache).start_without_writer().await.unwrap();
        let other = patient(&connect(&redis).await).start_without_writer().await.unwrap();
        queue.set("key", &0).await.unwrap();
        link.hold("\r\nkey\r\n");
        let write = queue.set("key", &1);
        eventually("it is held up", || async { link.is_holding() }).await;
        link.cut();
        write.await.unwrap();
        if has_sent_more { &queue } else { &other }.set("key", &2).await.unwrap();
        release(&link, &redis).await;
        assert_eq!(other.pending("key").await.unwrap(), Some(Some(2)));
    }
}

#[tokio::test]
async fn a_write_that_has_timed_out_is_never_applied_afterwards() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let cache = builder().timeout(Duration::from_millis(500)).connect(link.url()).await.unwrap();
    let queue = patient(&cache).start_without_writer().await.unwrap();
    let other = patient(&connect(&redis).await).start_without_writer().await.unwrap();
    link.hold("\r\nkey\r\n");
    eventually("a write is held up", || async {
        // The first gives the instance a reading of Redis's clock.
        queue.set("clock", &0).await.is_ok()
            && queue.set("key", &1).await.is_err()
            && link.is_holding()
    })
    .await;
    other.set("key", &2).await.unwrap();
    release(&link, &redis).await;
    assert_eq!(other.pending("key").await.unwrap(), Some(Some(2)));
}

/// Lets the request that is held up through, and waits until Redis has run it. Its connection then ends.
async fn release(link: &Proxy, redis: &Redis) {
    let ids = || -> Vec<String> {
        let clients: String = redis.run(&["CLIENT", "LIST"]);
        let through_scripts = clients.lines().filter(|line| line.contains("cmd=eval"));
        through_scripts.map(|line| line.split(' ').next().unwrap().to_owned()).collect()
    };
    let oldest = ids().into_iter().min_by_key(|id| id[3..].parse::<u64>().unwrap()).unwrap();
    link.release();
    link.cut();
    eventually("the old connection ends", || async { !ids().contains(&oldest) }).await;
}

#[tokio::test]
async fn many_writes_share_a_call_and_a_distant_redis_takes_them() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let queue = patient(&builder().connect(link.url()).await.unwrap())
        .start_without_writer()
        .await
        .unwrap();
    link.delay(Delay::Answers(Duration::from_millis(100)));
    crate::rig::reset_counts(&redis);
    set_many(&queue, 2000).await;
    assert!(crate::rig::calls(&redis, "evalsha") < 100);
}

#[tokio::test]
async fn versions_rise_and_writes_come_of_age_after_the_clock_was_set_back_or_redis_was_emptied() {
    let (redis, database) = (Redis::start(), Database::new());
    let queue = patient(&connect(&redis).await).max_delay(Duration::from_millis(50));
    let queue = database.drain(queue).await;
    let write = async |value: u64| {
        queue.set("a", &value).await.unwrap();
        database.has("a", value).await;
        queue.flush().await.unwrap();
        database.calls().last().unwrap().1[0].version
    };
    let first = write(1).await;
    redis.run::<()>(&["FLUSHALL"]);
    let second = write(2).await;
    let an_hour_ahead = second + 3_600_000_000;
    redis.run::<()>(&["HSET", "toc:q:q:totals", "stamp", &an_hour_ahead.to_string()]);
    assert!(first < second && an_hour_ahead < write(3).await);
}

#[tokio::test]
async fn damaged_records_are_set_aside_and_hold_up_no_other() {
    let (redis, database) = (Redis::start(), Database::new());
    let queue = database.drain(patient(&connect(&redis).await).max_tries(1)).await;
    set_many(&queue, 5).await;
    redis.run::<()>(&["HSET", "toc:q:q:values", "0", "garbage"]);
    redis.run::<()>(&["HDEL", "toc:q:q:values", "1"]);
    redis.run::<()>(&["HSET", "toc:q:q:states", "2", "garbage"]);
    redis.run::<()>(&["HSET", "toc:q:q:tags", "3", "garbage"]);
    redis.run::<()>(&["HSET", "toc:q:q:failures", "3", "garbage"]);
    assert!(queue.flush().await.unwrap_err().to_string().contains("set aside: 2"));
    assert_eq!(database.batches(), ["2=2 3=3 4=4"]);
}
