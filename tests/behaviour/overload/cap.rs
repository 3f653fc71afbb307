//! `max_concurrent_fills`, and the order in which waiting fills get their turn.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Path;
use axum::routing::get as get_route;
use futures_util::future::{BoxFuture, join_all};
use http::StatusCode;
use tokio::time::{Instant, sleep};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Error, ErrorKind, Reason};

use crate::overload::{SECOND, ms, settle};
use crate::support::*;

fn capped(fills: usize) -> CachePolicy {
    CachePolicy::ttl(SECOND).max_concurrent_fills(fills).max_wait(3 * SECOND)
}

#[tokio::test(start_paused = true)]
async fn the_routes_of_a_policy_share_its_cap_whatever_kind_of_miss_they_have() {
    let (cache, origin, policy) = (Cache::memory(), Origin::gated(), capped(3));
    let app = Router::new()
        .route("/a/{id}", origin.route().route_layer(policy.clone()))
        .route("/b/{id}", origin.route().route_layer(policy.clone()))
        .route("/own/{id}", origin.route().route_layer(policy.tag("changed")))
        .layer(CacheLayer::new(cache.clone()));
    let send_to = |method, path: String| {
        let app = app.clone();
        tokio::spawn(async move { send(&app, request(method, &path, &[])).await })
    };
    let mut requests = Vec::new();
    for id in 0..5 {
        requests.extend([send_to("GET", format!("/a/{id}")), send_to("HEAD", format!("/b/{id}"))]);
    }
    settle().await;
    assert_eq!((origin.calls(), cache.stats().queued_fills), (3, 7));
    assert_eq!(cache.stats().fill_queues["/a/{id}"].limit, Some(3));

    requests.extend([send_to("GET", "/own/1".to_owned()), send_to("POST", "/a/1".to_owned())]);
    settle().await;
    assert_eq!(origin.calls(), 5, "another policy, and a write");
    origin.open();
    assert!(finish(requests).await.iter().all(|seen| seen.status == StatusCode::OK));
}

#[tokio::test(start_paused = true)]
async fn the_most_wanted_key_goes_first_and_then_the_newest() {
    let order = Arc::new(Mutex::new(Vec::new()));
    let served = order.clone();
    let page = async move |Path(id): Path<String>| {
        served.lock().unwrap().push(id);
        sleep(ms(100)).await;
    };
    let app = app(get_route(page), capped(1));
    let mut requests = Vec::new();
    for id in ["running", "old", "wanted", "wanted", "new", "newest"] {
        requests.push(start(&app, &format!("/{id}"), &[]));
        settle().await;
    }
    finish(requests).await;
    assert_eq!(*order.lock().unwrap(), ["running", "wanted", "newest", "new", "old"]);
}

#[tokio::test(start_paused = true)]
async fn whoever_has_waited_max_wait_gets_a_503_that_is_not_stored() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let app = app_on(&cache, origin.route(), capped(1).cache_control("max-age=60"));
    let running = start(&app, "/1", &[]);
    let clients = (0..4).map(async |late| {
        sleep(ms(1 + late * 700)).await;
        let started = Instant::now();
        (get(&app, "/2").await, started.elapsed())
    });
    for (seen, waited) in join_all(clients).await {
        assert_eq!((seen.status.as_u16(), seen.outcome()), (503, "fwd=bypass; detail=overloaded"));
        assert_eq!((seen.header("retry-after"), seen.header("cache-control")), ("3", "no-store"));
        assert_eq!(waited, 3 * SECOND);
    }
    assert_eq!((origin.calls(), cache.stats().total.reasons[&Reason::Overloaded]), (1, 4));
    origin.open();
    running.await.unwrap();
    assert_eq!(get(&app, "/2").await.outcome(), "fwd=miss; stored");
}

#[tokio::test(start_paused = true)]
async fn a_stale_entry_stands_in_for_the_503_unless_it_was_invalidated() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let app = app_on(&cache, origin.route(), capped(1).stale_if_error(HOUR));
    origin.allow(2);
    get(&app, "/kept").await;
    get(&app, "/invalidated").await;
    sleep(2 * SECOND).await;
    let requests = ["/running", "/kept", "/invalidated"].map(|path| start(&app, path, &[]));
    settle().await;
    cache.invalidate_path("/invalidated").await.unwrap();
    let [_running, kept, invalidated] = requests;
    assert_eq!(kept.await.unwrap().outcome(), "hit; detail=stale-if-error");
    assert_eq!(invalidated.await.unwrap().status, StatusCode::SERVICE_UNAVAILABLE);
}

#[tokio::test(start_paused = true)]
async fn a_place_is_freed_by_a_hang_up_and_by_a_panic() {
    let origin = Origin::gated();
    let app = app(origin.respond(|call| assert_ne!(call.number, 2, "on purpose")), capped(1));
    let leaving = start(&app, "/1", &[]);
    settle().await;
    let requests = ["/2", "/3"].map(|path| start(&app, path, &[]));
    settle().await;
    leaving.abort();
    settle().await;
    origin.open();
    let [last, panicking] = requests;
    assert!(panicking.await.unwrap_err().is_panic());
    assert_eq!(last.await.unwrap().outcome(), "fwd=miss; stored");
}

#[tokio::test]
async fn a_cap_of_zero_is_a_mistake() {
    let seen = get(&app(Origin::new().route(), capped(0)), "/1").await;
    assert_eq!((seen.text(), seen.outcome()), ("v1", "fwd=bypass; detail=misconfigured"));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_gets_no_turn_is_stale_or_an_error_or_loaded_anyway() {
    let cache = Cache::memory();
    let value = |key: &str| {
        cache.value(key).ttl(SECOND).stale_if_error(HOUR).max_concurrent_fills(1).max_wait(SECOND)
    };
    value("stale").set(&1).await.unwrap();
    sleep(2 * SECOND).await;
    let started = Instant::now();
    let (_, stale, refused, loaded) = tokio::join!(
        biased;
        value("running").get_or_insert_with(|| sleep(5 * SECOND)),
        value("stale").try_get_or_insert_with(async || Ok::<i32, Error>(2)),
        value("refused").try_get_or_insert_with(async || Ok::<i32, Error>(2)),
        value("loaded").get_or_insert_with(async || started.elapsed()),
    );
    assert_eq!(
        (stale.unwrap(), refused.unwrap_err().kind(), loaded),
        (1, ErrorKind::Overloaded, SECOND)
    );
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_needs_values_under_its_own_cap_does_not_wait_for_itself() {
    fn sum(cache: &Cache, to: u32) -> BoxFuture<'_, Result<u32, Error>> {
        let load = async move || Ok(if to == 0 { 0 } else { to + sum(cache, to - 1).await? });
        Box::pin(cache.value(to).max_concurrent_fills(1).try_get_or_insert_with(load))
    }
    let started = Instant::now();
    assert_eq!((sum(&Cache::memory(), 4).await.unwrap(), started.elapsed()), (10, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_value_in_a_tracked_task_does_not_queue_behind_its_parent() {
    use futures_util::future::{BoxFuture, try_join_all};
    use tower_output_cache::{Cache, Error, tracked};

    fn node(cache: Cache, depth: u32, id: u32) -> BoxFuture<'static, Result<u32, Error>> {
        Box::pin(async move {
            let load = async || {
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
                let child = || tokio::spawn(tracked(node(cache.clone(), depth - 1, id)));
                if depth == 0 { Ok(id) } else { child().await.unwrap() }
            };
            cache.value((depth, id)).max_concurrent_fills(2).try_get_or_insert_with(load).await
        })
    }
    let cache = Cache::memory();
    assert_eq!(try_join_all((0..2).map(|id| node(cache.clone(), 2, id))).await.unwrap(), [0, 1]);
}
