//! 100,000 writes on 1,000 keys, while instances and Redis are killed and the database fails.
//!
//! A key's values count up. Each key has one client, which sends each value to any instance.

mod instance;
mod sqlite;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use self::instance::{Instance, TIMEOUT, ask};
use crate::support::*;

const CLIENTS: u64 = 10;
/// A client writes a group of keys to its end before the next, so that keys end all through the run.
const GROUPS: u64 = 5;
const KEYS_IN_A_GROUP: u64 = 20;
const WRITES_TO_A_KEY: u64 = 100;
const WRITES: u64 = CLIENTS * GROUPS * KEYS_IN_A_GROUP * WRITES_TO_A_KEY;
/// Every third is of Redis.
const KILLS: u64 = 9;

/// Returns each key with its last acknowledged value.
async fn client(number: u64, ports: [u16; 3], acknowledged: Arc<AtomicU64>) -> Vec<(u64, u64)> {
    let (mut random, mut last_values) = (fastrand::Rng::with_seed(number), Vec::new());
    for group in number * GROUPS..(number + 1) * GROUPS {
        let keys = group * KEYS_IN_A_GROUP..(group + 1) * KEYS_IN_A_GROUP;
        let mut value = 0;
        for _ in 0..WRITES_TO_A_KEY {
            let deadline = Instant::now() + 4 * PATIENCE;
            loop {
                value += 1;
                let command = format!("set {} {} {value}", keys.start, keys.end);
                if ask(ports[random.usize(..3)], &command).await {
                    break;
                }
                assert!(Instant::now() < deadline, "no write is accepted any more");
                // A write that has failed may still be applied for this long.
                tokio::time::sleep(TIMEOUT).await;
            }
            acknowledged.fetch_add(KEYS_IN_A_GROUP, Ordering::Relaxed);
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        last_values.extend(keys.map(|key| (key, value)));
    }
    last_values
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_write_is_lost_and_none_goes_backwards() {
    instance::serve_if_child().await;
    let mut redis = Redis::with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let path = redis.server.directory().join("database");
    let database = sqlite::create(&path);
    let mut instances = [0, 1, 2].map(|seed| Instance::start(&redis.url(), &path, seed));
    let (ports, acknowledged) = (instances.each_ref().map(Instance::port), Arc::default());
    let clients: Vec<_> = (0..CLIENTS)
        .map(|number| tokio::spawn(client(number, ports, Arc::clone(&acknowledged))))
        .collect();

    for kill in 1..=KILLS {
        while acknowledged.load(Ordering::Relaxed) < kill * WRITES / (KILLS + 1) {
            assert!(!clients.iter().all(|client| client.is_finished()), "the clients have failed");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        match kill % 3 {
            0 => redis.server.start(),
            _ => instances[kill as usize / 3].restart(),
        }
    }
    let last_values = finish(clients).await.concat();
    eventually("a flush", || ask(ports[0], "flush")).await;
    drop(instances);

    let sqlite::Findings { values, backwards, prompt_refusals, late_refusals } =
        sqlite::findings(&database);
    let lost = last_values.iter().filter(|(key, value)| values.get(key) != Some(value)).count();
    println!("{WRITES} writes; the version check refused {late_refusals} late ones");
    assert!(
        (lost, backwards, prompt_refusals) == (0, 0, 0),
        "wrong writes: {lost} keys lack their last, {backwards} went backwards, and \
         {prompt_refusals} were out of order within a lease"
    );
    assert!(values.len() == 1000 && late_refusals > 0);
}
