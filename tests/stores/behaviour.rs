//! The behaviour suite on each store.

use crate::example;
use crate::support::{Memcached, Redis};
use tower_output_cache::{CacheBuilder, suite};

async fn run_on(url: &str, settings: fn(CacheBuilder) -> CacheBuilder) {
    suite::run(async |builder| {
        let connect = || settings(builder.clone()).connect(url);
        [connect().await.unwrap(), connect().await.unwrap()]
    })
    .await;
}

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
    run_on(&redis.url(), |builder| builder).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn redis_without_a_near_tier() {
    let redis = Redis::start();
    run_on(&redis.url(), |builder| builder.near_capacity(0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn three_memcached_servers() {
    let servers = [(); 3].map(|()| Memcached::start());
    run_on(&Memcached::url(&servers), |builder| builder).await;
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
