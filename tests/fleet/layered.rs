//! A page that is built from a cached value, while an invalidation of both is halfway.

use axum::Router;
use tower_output_cache::{Cache, CachePolicy};

use crate::rig::*;
use crate::support::*;

fn pages_from_a_value(cache: &Cache, origin: &Origin) -> Router {
    let origin = origin.clone();
    let page = axum::routing::get(async move |cache: Cache| {
        cache.value("key").tag("tag").get_or_insert_with(async || origin.call().await.text).await
    });
    app_on(cache, page, CachePolicy::ttl(HOUR).tag("tag"))
}

#[tokio::test]
async fn a_near_tier_that_lags_does_not_feed_old_data_to_a_new_fill() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let link = Proxy::to(redis.server.port);
    let reader = builder().near_lease(LONG_LEASE).connect(link.url()).await.unwrap();
    let app = pages_from_a_value(&reader, &origin);
    until(&app, "/warm", NEAR).await;
    eventually("the value is near", || async {
        let before = reader.stats().total.local_hits;
        reader.value("key").get::<String>().await.is_some()
            && reader.stats().total.local_hits > before
    })
    .await;

    // Only a renewal names the lease.
    assert_eq!(LONG_LEASE.as_millis(), 60_000);
    link.hold("\r\n60000\r\n");
    origin.write();
    let writer = builder().connect(redis.url()).await.unwrap();
    let invalidation = tokio::spawn(async move { writer.invalidate_tag("tag").await });
    eventually("the renewal is held up", || async {
        link.is_holding() && redis.run::<bool>(&["EXISTS", "toc:log"])
    })
    .await;
    get(&app, "/1").await;
    link.release();
    invalidation.await.unwrap().unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

#[tokio::test]
async fn a_server_that_is_invalidated_later_does_not_feed_old_data_to_another() {
    let servers = [(); 2].map(|()| Memcached::start());
    let links = servers.each_ref().map(|server| Proxy::to(server.server.port));
    let url = format!("memcached://127.0.0.1:{},127.0.0.1:{}", links[0].port, links[1].port);
    let (cache, origin) = (builder().connect(url).await.unwrap(), Origin::new());
    let app = pages_from_a_value(&cache, &origin);
    // The value is on one of the two.
    for (slow, quick, version) in [(0, 1, "v2"), (1, 0, "v3")] {
        get(&app, "/warm").await;
        origin.write();
        let deletions =
            || servers[quick].stat("delete_hits") + servers[quick].stat("delete_misses");
        let (before, writer) = (deletions(), cache.clone());
        links[slow].hold("md ");
        let invalidation = tokio::spawn(async move { writer.invalidate_tag("tag").await });
        eventually("it is halfway", || async { links[slow].is_holding() && deletions() > before })
            .await;
        for id in 0..30 {
            get(&app, &format!("/{id}")).await;
        }
        links[slow].release();
        invalidation.await.unwrap().unwrap();
        for id in 0..30 {
            assert_eq!(get(&app, &format!("/{id}")).await.text(), version);
        }
    }
}

#[tokio::test]
async fn a_set_does_not_outlive_an_invalidation_that_overtakes_it() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let (setter, other) = (
        builder().near_capacity(0).connect(link.url()).await.unwrap(),
        builder().connect(redis.url()).await.unwrap(),
    );
    // A member that the setter has to wait for.
    let epoch: String = redis.run(&["HGET", "toc:head", "epoch"]);
    redis.run::<()>(&[
        "HSET",
        "toc:head",
        "m:1000000000000001",
        &format!("60000 {epoch} 0 1 1000000000000002"),
    ]);
    link.hold("HGETALL\r\n");
    let set = tokio::spawn(async move { setter.value("key").tag("tag").set(&1).await });
    eventually("it waits", || async { link.is_holding() }).await;
    redis.run::<()>(&["HDEL", "toc:head", "m:1000000000000001"]);
    other.invalidate_tag("tag").await.unwrap();
    link.release();
    set.await.unwrap().unwrap();
    assert_eq!(other.value("key").get::<i32>().await, None);
}
