//! The stored format. `golden/v1.txt` has the commands that make a queue with a record in each state.

use std::collections::BTreeMap;

use tower_output_cache::Cache;

use crate::rig::Cluster;
use crate::support::*;
use crate::write_behind::database::*;

const GOLDEN: &str = include_str!("golden/v1.txt");

/// Words are separated by tabs, and `%XX` is a byte.
fn golden_commands() -> impl Iterator<Item = Vec<Vec<u8>>> {
    let word = |word: &str| percent_encoding::percent_decode_str(word).collect();
    GOLDEN.lines().map(move |line| line.split('\t').map(word).collect())
}

fn load_golden(redis: &Redis) {
    for words in golden_commands() {
        redis::Cmd::new().arg(words).exec(&mut redis.connection()).unwrap();
    }
}

/// Every key of the queue, but the senders' and those for readers. Stamps differ from run to run, so each is `STAMP`.
fn dump(redis: &Redis) -> BTreeMap<String, BTreeMap<String, String>> {
    let hide_stamps = |bytes: Vec<u8>| {
        let pieces = bytes.chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit());
        let show = |piece: &[u8]| match piece.len() == 16 && piece[0].is_ascii_digit() {
            true => "STAMP".to_owned(),
            false => piece.escape_ascii().to_string(),
        };
        pieces.map(show).collect::<String>()
    };
    let members = |key: String| {
        assert_eq!(redis.run::<i64>(&["TTL", &key]), -1, "{key}");
        let pairs: Vec<(String, Vec<u8>)> = match &*redis.run::<String>(&["TYPE", &key]) {
            "hash" => redis.run(&["HGETALL", &key]),
            _ => redis.run(&["ZRANGE", &key, "0", "-1", "WITHSCORES"]),
        };
        (key, pairs.into_iter().map(|(member, value)| (member, hide_stamps(value))).collect())
    };
    let keys: Vec<String> = redis.run(&["KEYS", "toc:q:*"]);
    let is_left_out =
        |key: &str| [":sender:", ":nothing", ":unlisted"].iter().any(|it| key.contains(it));
    keys.into_iter().filter(|key| !is_left_out(key)).map(members).collect()
}

async fn connect(redis: &Redis) -> Cache {
    builder().connect(redis.url()).await.unwrap()
}

#[tokio::test]
async fn a_stored_queue_opens_whole() {
    let (redis, database) = (Redis::start(), Database::new());
    load_golden(&redis);
    let cache = connect(&redis).await;
    cache.value("page").tag("a tag").set(&1).await.unwrap();
    let queue = database.drain(patient(&cache)).await;
    let [aside] = &queue.set_aside().await.unwrap()[..] else { panic!("one is set aside") };
    assert_eq!((&*aside.key, &*aside.cause), ("bad", "a constraint is violated"));
    assert_eq!(aside.version, 1_700_000_000_000_001);
    queue.retry("bad").await.unwrap();
    queue.flush().await.unwrap();
    assert_eq!(
        ["bad", "good", "ready"].map(|key| database.row(key)),
        [Some(7), Some(2), Some(300)]
    );
    assert!(database.batches().join(" ").contains("removed=-"));
    assert_eq!(cache.value("page").get::<i32>().await, None);
    assert_eq!(cache.stats().write_queues["q"].bytes, 0);
}

#[tokio::test]
async fn the_same_writes_make_the_same_queue() {
    let (redis, golden, database) = (Redis::start(), Redis::start(), Database::new());
    database.refuse_keys(|key| key == "bad");
    let queue = database.drain(patient(&connect(&redis).await).max_tries(1)).await;
    queue.set("bad", &7).await.unwrap();
    succeed_until_set_aside(&queue, 1).await;
    queue.flush().await.unwrap_err();
    let calls = database.gate.calls();
    database.gate.allow(calls);
    queue.set("good", &2).await.unwrap();
    tokio::select! { _ = queue.flush() => unreachable!(), () = database.gate.called(calls + 1) => {} }
    queue.with_tags(["a tag"]).set("ready", &300).await.unwrap();
    queue.remove("removed").await.unwrap();

    load_golden(&golden);
    let [mut written, mut expected] = [&redis, &golden].map(dump);
    // How often it had failed before a failure counted is a matter of timing.
    for dump in [&mut written, &mut expected] {
        let failure = dump.get_mut("toc:q:q:failures").unwrap().get_mut("bad").unwrap();
        failure.replace_range(2..2 + failure[2..].find(' ').unwrap(), "N");
    }
    assert_eq!(written, expected);
}

#[tokio::test]
async fn a_name_picks_its_keys_in_a_cluster_and_a_key_its_scope() {
    let cluster = Cluster::start(1);
    let (node, cache) = (&cluster.nodes[0], builder().connect(cluster.url()).await.unwrap());
    let queue = cache.write_behind::<u8>("a:{b} é").start_without_writer().await.unwrap();
    queue.set("k", &1).await.unwrap();
    let keys: Vec<String> = node.run(&["KEYS", "*:values"]);
    assert_eq!(keys, ["toc:{fho}:q:a%3A%7Bb%7D%20%C3%A9:values"]);

    // Another release may be the one that drains, and has to invalidate what this one has read.
    let read = async |loaded| {
        queue
            .get_or_load("read", async || Ok::<_, tower_output_cache::Error>(Some(loaded)))
            .await
            .unwrap()
    };
    assert_eq!((read(1).await, read(2).await), (Some(1), Some(1)));
    cache.value(("write-behind", "a:{b} é", "read")).remove().await.unwrap();
    assert_eq!(read(3).await, Some(3));
}
