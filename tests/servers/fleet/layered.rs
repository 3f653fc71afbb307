//! A page that is built from a cached value, while an invalidation of both is halfway.

use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use tower_output_cache::{Cache, CachePolicy};

use crate::rig::*;
use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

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
    let (servers, links, url) = linked_servers();
    let (cache, origin) = (builder().connect(url).await.unwrap(), Origin::new());
    let app = pages_from_a_value(&cache, &origin);
    // The value is on one of the two.
    for (slow, quick, version) in [(0, 1, "v2"), (1, 0, "v3")] {
        get(&app, "/warm").await;
        origin.write();
        let deletions = || deletions(&servers[quick]);
        let (before, writer) = (deletions(), cache.clone());
        links[slow].hold("delete ");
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

/// Each page reads a value of its own, which is built from the one value that has the tag.
fn pages_from_chains(cache: &Cache, origin: &Origin) -> Router {
    let origin = origin.clone();
    let page = axum::routing::get(async move |cache: Cache, Path(id): Path<u32>| {
        middle_value(&cache, &origin, id).await
    });
    app_on(cache, page, CachePolicy::ttl(HOUR))
}

async fn middle_value(cache: &Cache, origin: &Origin, id: u32) -> String {
    let load = async || origin.call().await.text;
    let last = || cache.value("last").tag("tag").get_or_insert_with(load);
    cache.value(id).get_or_insert_with(last).await
}

/// Two Memcached servers, with a link to each, and the URL of the links.
fn linked_servers() -> ([Memcached; 2], [Proxy; 2], String) {
    let servers = [(); 2].map(|()| Memcached::start());
    let links = servers.each_ref().map(|server| Proxy::to(server.server.port));
    let url = format!("memcached://127.0.0.1:{},127.0.0.1:{}", links[0].port, links[1].port);
    (servers, links, url)
}

fn deletions(server: &Memcached) -> u64 {
    server.stat("delete_hits") + server.stat("delete_misses")
}

/// The middle values are built during the first pass, and the pages during the second.
#[tokio::test]
async fn a_chain_that_is_rebuilt_during_both_passes_keeps_no_old_data() {
    let (servers, links, url) = linked_servers();
    let (cache, origin) = (builder().connect(url).await.unwrap(), Origin::new());
    let app = pages_from_chains(&cache, &origin);
    // The last value is on one of the two.
    for (slow, quick, version) in [(0, 1, "v2"), (1, 0, "v3")] {
        cache.clear().await.unwrap();
        get(&app, "/99").await;
        origin.write();
        let (before, writer) = (servers.each_ref().map(deletions), cache.clone());
        let passes = |server: usize| deletions(&servers[server]) - before[server];
        links[slow].hold("delete ");
        let invalidation = tokio::spawn(async move { writer.invalidate_tag("tag").await });
        eventually("pass 1", || async { links[slow].is_holding() && passes(quick) == 1 }).await;
        for id in 0..30 {
            middle_value(&cache, &origin, id).await;
        }
        links[quick].hold("delete ");
        links[slow].release();
        eventually("pass 2", || async { links[quick].is_holding() && passes(slow) == 2 }).await;
        for id in 0..30 {
            get(&app, &format!("/{id}")).await;
        }
        links[quick].release();
        invalidation.await.unwrap().unwrap();
        for id in 0..30 {
            assert_eq!(get(&app, &format!("/{id}")).await.text(), version);
        }
    }
}

#[tokio::test]
async fn a_page_built_from_a_value_that_missed_its_invalidation_goes_after_the_replay() {
    let (servers, links, url) = linked_servers();
    let origin = Origin::new();
    // The reader has the same names for its servers, so its calls take the same links.
    let (reader, writer) = (builder().connect(&url).await.unwrap(), builder().timeout(SECOND));
    let (app, writer) = (pages_from_chains(&reader, &origin), writer.connect(&url).await.unwrap());
    for (unreachable, version) in [(0, "v2"), (1, "v3")] {
        reader.clear().await.unwrap();
        // The reader keeps the connections that it has by now.
        finish(start_many(&app, "/99", 8)).await;
        origin.write();
        let refusing = free_port();
        links[unreachable].point_at(refusing);
        links[unreachable].hold("incr ");
        writer.invalidate_tag("tag").await.unwrap_err();
        for id in 0..30 {
            get(&app, &format!("/{id}")).await;
        }
        links[unreachable].point_at(servers[unreachable].server.port);
        links[unreachable].release();
        eventually("nothing is owed", || async { writer.shutdown().await.is_ok() }).await;
        for id in 0..30 {
            available(&reader).await;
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
