//! The fill queue on its defaults. Most of this is simulated on a paused clock, so it is exact.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::routing::{MethodRouter, get as get_route};
use http::StatusCode;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::overload::{SECOND, ms};
use crate::support::*;

/// A database that serves 200 queries a second, first come, first served.
#[derive(Clone)]
struct Pool(Arc<Semaphore>);

impl Pool {
    fn new() -> Self {
        Self(Arc::new(Semaphore::new(4)))
    }

    /// A query runs on once it is sent.
    async fn query(&self) {
        let connection = self.0.clone().acquire_owned().await.unwrap();
        tokio::spawn(async move { (sleep(ms(20)).await, drop(connection)) }).await.unwrap();
    }

    fn route(&self) -> MethodRouter {
        let pool = self.clone();
        get_route(async move || pool.query().await)
    }
}

/// Sends a request each millisecond, each for a new page, from clients that wait for a second.
/// Returns how many were answered in each second.
async fn storm(app: &Router, first: u64, seconds: u64) -> Vec<usize> {
    let mut clients = Vec::new();
    for id in first..first + seconds * 1000 {
        let app = app.clone();
        clients
            .push(tokio::spawn(async move { timeout(SECOND, get(&app, &format!("/{id}"))).await }));
        sleep(ms(1)).await;
    }
    let answers = finish(clients).await;
    assert!(answers.iter().flatten().all(|seen| seen.status == StatusCode::OK));
    answers.chunks(1000).map(|second| second.iter().flatten().count()).collect()
}

/// How long each answered request took, of 2,000 at once of which half leave early.
async fn crowd(app: &Router, first: u64) -> Vec<Duration> {
    let mut random = fastrand::Rng::with_seed(first);
    let clients = (first..first + 2000).map(|id| {
        let (app, started) = (app.clone(), Instant::now());
        let patience = if random.bool() { ms(random.u64(..2000)) } else { HOUR };
        tokio::spawn(async move {
            timeout(patience, get(&app, &format!("/{id}"))).await.ok().map(|_| started.elapsed())
        })
    });
    finish(clients.collect::<Vec<_>>()).await.into_iter().flatten().collect()
}

fn taking(millis: &Arc<AtomicU64>) -> MethodRouter {
    let millis = millis.clone();
    get_route(async move || sleep(ms(millis.load(SeqCst))).await)
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_pool_is_kept_busy_with_fills_that_finish() {
    let cache = Cache::memory();
    let answered = storm(&app_on(&cache, Pool::new().route(), CachePolicy::ttl(HOUR)), 0, 6).await;
    assert!(answered[2..5].iter().sum::<usize>() >= 540, "{answered:?}");
    let queue = &cache.stats().fill_queues["/{id}"];
    assert!(queue.limit.is_some_and(|limit| limit < 64) && queue.waits.count > 1000, "{queue:?}");
    assert_eq!((queue.length, cache.stats().queued_fills), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn without_the_queue_the_same_pool_answers_almost_nobody() {
    let cache = Cache::memory();
    let app = app_on(&cache, Pool::new().route(), CachePolicy::ttl(HOUR).fill_queue(false));
    let answered = storm(&app, 0, 5).await;
    assert!(answered[2..4].iter().all(|&count| count < 20), "{answered:?}");
    assert!(cache.stats().fill_queues.is_empty());
}

#[tokio::test(start_paused = true)]
async fn values_queue_too() {
    let (cache, pool) = (Cache::memory(), Pool::new());
    let page =
        async move |Path(id): Path<u64>| cache.value(id).get_or_insert_with(|| pool.query()).await;
    let answered = storm(&Router::new().route("/{id}", get_route(page)), 0, 6).await;
    assert!(answered[2..5].iter().sum::<usize>() >= 540, "{answered:?}");
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_gives_up_by_itself_counts_as_overloaded_too() {
    let (cache, pool) = (Cache::memory(), Pool::new());
    let page =
        async move || timeout(ms(500), pool.query()).await.map_err(|_| StatusCode::GATEWAY_TIMEOUT);
    let app = app_on(&cache, get_route(page), CachePolicy::ttl(HOUR));
    for id in 0..2000 {
        start(&app, &format!("/{id}"), &[]);
        sleep(ms(1)).await;
    }
    assert!(cache.stats().queued_fills > 100);
}

#[tokio::test(start_paused = true)]
async fn a_slow_handler_with_impatient_clients_is_never_delayed() {
    let cache = Cache::memory();
    let app = app_on(&cache, taking(&Arc::new(2000.into())), CachePolicy::ttl(HOUR));
    let mut crowds = Vec::new();
    for wave in 0..4 {
        let app = app.clone();
        crowds.push(tokio::spawn(async move { crowd(&app, wave * 2000).await }));
        sleep(ms(1300)).await;
    }
    for times in finish(crowds).await {
        assert!(times.len() > 900 && times.iter().all(|time| *time == 2 * SECOND));
    }
    assert!(cache.stats().fill_queues.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_has_only_become_slow_is_soon_let_go() {
    let (cache, millis) = (Cache::memory(), Arc::new(AtomicU64::new(10)));
    let app = app_on(&cache, taking(&millis), CachePolicy::ttl(HOUR));
    storm(&app, 0, 1).await;
    millis.store(2000, SeqCst);
    crowd(&app, 10_000).await;
    let delayed = crowd(&app, 20_000).await;
    assert!(delayed.iter().any(|time| *time > 2 * SECOND), "at first it looks like an overload");
    assert!(crowd(&app, 30_000).await.iter().all(|time| *time == 2 * SECOND));
}

#[tokio::test(start_paused = true)]
async fn prompt_errors_are_no_overload() {
    let cache = Cache::memory();
    let page = async |Path(id): Path<u64>| {
        sleep(ms(20 + id % 3)).await;
        if id % 10 == 0 { StatusCode::OK } else { StatusCode::INTERNAL_SERVER_ERROR }
    };
    let app = app_on(&cache, get_route(page), CachePolicy::ttl(HOUR));
    for id in 0..2000 {
        start(&app, &format!("/{id}"), &[]);
        sleep(ms(1)).await;
    }
    assert!(cache.stats().fill_queues.is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_route_delays_neither_hits_nor_another_route_and_is_freed_afterwards() {
    let cache = Cache::memory();
    let app = Router::new()
        .route("/{id}", Pool::new().route())
        .route("/calm/{id}", taking(&Arc::new(50.into())))
        .layer(CacheLayer::new(cache.clone()).default_policy(CachePolicy::ttl(HOUR)));
    get(&app, "/hot").await;
    tokio::join!(storm(&app, 0, 4), async {
        sleep(3 * SECOND).await;
        assert!(cache.stats().queued_fills > 100);
        let started = Instant::now();
        assert!(get(&app, "/hot").await.is_hit());
        finish((0..200).map(|id| start(&app, &format!("/calm/{id}"), &[])).collect::<Vec<_>>())
            .await;
        assert_eq!(started.elapsed(), ms(50));
    });
    sleep(6 * SECOND).await;
    get(&app, "/later").await;
    assert_eq!(cache.stats().fill_queues["/{id}"].limit, None);
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_asks_its_own_route_does_not_wait_for_itself() {
    let (pool, router) = (Pool::new(), Arc::new(std::sync::OnceLock::<Router>::new()));
    let own = router.clone();
    let page = async move |Path(id): Path<String>| match id.strip_prefix("part-") {
        Some(_) => pool.query().await,
        None => _ = get(own.get().unwrap(), &format!("/part-{id}")).await,
    };
    let app = router.get_or_init(|| app(get_route(page), CachePolicy::ttl(HOUR)));
    let answered = storm(app, 0, 6).await;
    assert!(answered[2..5].iter().sum::<usize>() >= 540, "{answered:?}");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_has_waited_max_wait_runs_anyway_and_only_once_for_its_key() {
    let (cache, pool, origin) = (Cache::memory(), Pool::new(), Origin::new());
    let counted = origin.clone();
    let page = async move |Path(id): Path<String>| match id.as_str() {
        "patient" => _ = counted.call().await,
        _ => pool.query().await,
    };
    let app = app_on(&cache, get_route(page), CachePolicy::ttl(HOUR).max_wait(2 * SECOND));
    tokio::join!(storm(&app, 0, 6), async {
        // Once the pool has drained, a place is free only every 5 ms, and a newer request gets it.
        sleep(ms(3001)).await;
        let started = Instant::now();
        assert_eq!(get(&app, "/patient").await.status, StatusCode::OK);
        assert_eq!((started.elapsed(), origin.calls()), (2 * SECOND, 1));
    });
}

/// Its handlers really compute, so this one counts calls on a running clock.
#[tokio::test]
async fn handlers_that_compute_do_not_stand_in_front_of_hits() {
    let (cache, calls) = (Cache::memory(), Arc::new(AtomicU64::new(0)));
    let counter = calls.clone();
    let page = async move || {
        std::thread::sleep(ms(5));
        counter.fetch_add(1, SeqCst);
    };
    let app = app_on(&cache, get_route(page), CachePolicy::ttl(HOUR).max_wait(HOUR));
    for id in 0..30 {
        get(&app, &format!("/{id}")).await;
    }
    let misses: Vec<_> = (30..330).map(|id| start(&app, &format!("/{id}"), &[])).collect();
    assert!(start(&app, "/0", &[]).await.unwrap().is_hit());
    assert!(calls.load(SeqCst) < 180, "the hit waited for {calls:?} handlers");
    assert!(finish(misses).await.iter().all(|seen| seen.outcome() == "fwd=miss; stored"));
}
