//! The behaviour suite on each store.

use crate::example;
use crate::support::{Memcached, Redis, run_suite_with, twemproxy};
use tower_output_cache::suite;

#[tokio::test(flavor = "multi_thread")]
async fn memory() {
    suite::run(async |builder| {
        let cache = builder.connect("memory:").await.unwrap();
        [cache.clone(), cache]
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis() {
    let redis = Redis::start();
    run_suite_with(&redis.url(), |builder| builder).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_without_a_near_tier() {
    let redis = Redis::start();
    run_suite_with(&redis.url(), |builder| builder.near_capacity(0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn three_memcached_servers() {
    let servers = [(); 3].map(|()| Memcached::start());
    run_suite_with(&Memcached::url(&servers), |builder| builder).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_that_is_read_by_script() {
    let redis = Redis::start();
    run_suite_with(&redis.url(), |builder| builder.read_from_primary(true)).await;
}

async fn run_behind_twemproxy(servers: &[Memcached]) {
    let ports: Vec<u16> = servers.iter().map(|one| one.server.port).collect();
    let proxy = twemproxy(&ports, &[]);
    run_suite_with(&format!("memcached://127.0.0.1:{}", proxy.port), |builder| builder).await;
    assert!(servers.iter().all(|one| one.stat("cmd_set") > 0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs twemproxy: scripts/test --all"]
async fn one_memcached_server_behind_twemproxy() {
    run_behind_twemproxy(&[Memcached::start()]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs twemproxy: scripts/test --all"]
async fn three_memcached_servers_behind_twemproxy() {
    run_behind_twemproxy(&[(); 3].map(|()| Memcached::start())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_in_the_docs() {
    suite::run(async |builder| {
        let store = example::MapStore::default();
        let connect = || builder.clone().connect_store(store.clone());
        [connect().await.unwrap(), connect().await.unwrap()]
    })
    .await;
}
