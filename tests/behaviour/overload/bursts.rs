//! Bursts that must not overwhelm a healthy store, or be taken for its failure.

use axum::Router;
use axum::extract::Path;
use axum::routing::get as get_route;
use bytes::Bytes;
use tower_output_cache::{Cache, CacheTags};

use crate::example::MapStore;
use crate::overload::{SECOND, ms};
use crate::rig::*;
use crate::support::*;

fn start_each(app: &Router, ids: std::ops::Range<u32>) -> Vec<tokio::task::JoinHandle<Seen>> {
    ids.map(|id| start(app, &format!("/{id}"), &[])).collect()
}

/// Each 64 KiB takes 10 ms on this link, so one page fits in the deadline and all 40 don't.
#[tokio::test]
async fn large_hits_on_a_slow_link_take_turns_instead_of_failing_as_one() {
    let (redis, memcached) = (Redis::start(), Memcached::start());
    for (scheme, port) in [("redis", redis.server.port), ("memcached", memcached.server.port)] {
        let link = Proxy::to(port);
        let url = format!("{scheme}://127.0.0.1:{}", link.port);
        let settings = builder().near_capacity(0).compress_above(usize::MAX);
        let body = Bytes::from(vec![0; 900 << 10]);
        let route = get_route(async move || ([("etag", "\"1\"")], body));
        let filler =
            app_on(&settings.clone().connect(&url).await.unwrap(), route.clone(), policy());
        assert!(
            finish(start_each(&filler, 0..40)).await.iter().all(|seen| seen.outcome() == STORED)
        );

        let cache = settings.timeout(3 * SECOND).connect(&url).await.unwrap();
        link.delay(Delay::Answers(ms(10)));
        let seen = finish(start_each(&app_on(&cache, route, policy()), 0..40)).await;
        assert!(seen.iter().all(Seen::is_hit) && cache.stats().store_errors == 0, "{scheme}");
    }
}

#[tokio::test]
async fn a_slow_transfer_is_no_outage_while_the_store_answers_pings() {
    let redis = Redis::start();
    let link = Proxy::to(redis.server.port);
    let cache =
        Cache::builder().timeout(2 * SECOND).near_capacity(0).connect(link.url()).await.unwrap();
    let app = serve(&cache, &Origin::new());
    finish(start_each(&app, 0..10)).await;
    link.hold("MGET");
    let requests = start_each(&app, 0..10);
    eventually("the batch is held", || async { link.is_holding() }).await;
    tokio::time::sleep(ms(2500)).await;
    link.release();
    assert!(finish(requests).await.iter().all(Seen::is_hit));
    assert_eq!(cache.stats().store_errors, 0);
}

/// Fills that declare `page:ID` are in flight while `flood` runs. Returns which were stored.
async fn fills_during(cache: &Cache, flood: impl Future) -> Vec<bool> {
    let origin = Origin::gated();
    let gate = origin.clone();
    let page = async move |Path(id): Path<u32>| {
        (CacheTags::new([format!("page:{id}")]), gate.call().await.text)
    };
    let fills = start_each(&app_on(cache, get_route(page), policy()), 0..50);
    origin.called(50).await;
    flood.await;
    origin.open();
    finish(fills).await.iter().map(|seen| seen.outcome() == STORED).collect()
}

#[tokio::test]
async fn after_a_flood_of_invalidations_the_log_is_read_once_and_still_obeyed() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for cache in [
        builder().near_capacity(0).connect(redis.url()).await.unwrap(),
        builder().connect(Memcached::url(&memcached)).await.unwrap(),
        builder().connect_store(MapStore::default()).await.unwrap(),
    ] {
        let mut gets = 0;
        let stored = fills_during(&cache, async {
            for number in 0..600 {
                let page = [(0, 3), (300, 7), (599, 11)].into_iter().find(|(at, _)| *at == number);
                let tag = page.map_or(format!("other:{number}"), |(_, id)| format!("page:{id}"));
                cache.invalidate_tag(tag).await.unwrap();
            }
            reset_counts(&redis);
            gets = memcached[0].stat("cmd_get");
        });
        assert_eq!(stored.await, Vec::from_iter((0..50).map(|id| ![3, 7, 11].contains(&id))));
        assert!(calls(&redis, "xrange") <= 10 && memcached[0].stat("cmd_get") - gets < 3000);
    }
}

#[tokio::test]
async fn a_gap_in_a_long_log_keeps_out_the_fills_that_span_it() {
    let redis = Redis::start();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let flood = async || {
        for _ in 0..200 {
            cache.invalidate_tag("other").await.unwrap();
        }
    };
    let stored = fills_during(&cache, async {
        (flood().await, redis.run::<()>(&["XDEL", "toc:log", "150-0"]))
    });
    assert_eq!(stored.await, [false; 50]);
    assert_eq!(fills_during(&cache, flood()).await, [true; 50]);
}

#[tokio::test]
async fn under_steady_invalidations_a_request_waits_for_at_most_two_fills_of_others() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let (writer, mut requests) = (builder().connect(redis.url()).await.unwrap(), Vec::new());
    for _ in 0..5 {
        let (_cache, app) = instance(builder().near_capacity(0), &redis.url(), &origin).await;
        requests.push(start(&app, "/1", &[]));
    }
    for (fill, calls_after_it) in [(1, 2), (2, 5)] {
        origin.called(fill).await;
        // Each of the others has met this lock by the time that they have polled it so often.
        reset_counts(&redis);
        eventually("they poll", || async { calls(&redis, "mget") > 300 }).await;
        assert_eq!(origin.calls(), fill);
        writer.invalidate_tag("item:1").await.unwrap();
        origin.allow(fill);
        origin.called(calls_after_it).await;
    }
    origin.open();
    finish(requests).await;
}
