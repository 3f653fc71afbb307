//! What the hook of `purge_with` gets, when it gets it, and what happens when it fails.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{get as get_route, post, put};
use tokio::time::{Instant, sleep};
use tower_output_cache::{
    Cache, CacheBuilder, CacheLayer, CachePolicy, InvalidateTags, Invalidates, Purge, TagHeader,
};

use crate::support::*;
use crate::trust::{SECOND, hourly};

/// Every call of the hook.
#[derive(Clone, Default)]
struct Calls(Arc<Mutex<Vec<Purge>>>);

impl Calls {
    /// A builder whose hook ends as `outcome` does for the call's number, from 1.
    fn hook<F>(&self, outcome: impl Fn(usize) -> F + Send + Sync + 'static) -> CacheBuilder
    where
        F: Future<Output = Result<(), &'static str>> + Send + 'static,
    {
        let calls = self.clone();
        builder().purge_with(move |purge| {
            calls.0.lock().unwrap().push(purge);
            outcome(calls.all().len())
        })
    }

    async fn on(&self, url: &str) -> Cache {
        self.hook(async |_| Ok(())).connect(url).await.unwrap()
    }

    fn all(&self) -> Vec<Purge> {
        self.0.lock().unwrap().clone()
    }

    fn names(&self) -> Vec<String> {
        let names = |purge: &Purge| {
            let all = Vec::from_iter(purge.is_all().then(|| "all".to_owned()));
            let names = [purge.tags(), purge.namespaces(), purge.paths(), &all]
                .map(|names| names.join(","));
            format!("{}{}", if purge.is_soft() { "soft " } else { "" }, names.join("|"))
        };
        self.all().iter().map(names).collect()
    }
}

async fn succeed_after(time: Duration) -> Result<(), &'static str> {
    sleep(time).await;
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn what_gathers_is_sent_as_one_batch_of_each_kind_without_repeats() {
    let calls = Calls::default();
    let cache = calls.on("memory:").await;
    cache.invalidate_tags(["a b", "c", "a b"]).await.unwrap();
    cache.expire_tag("c").await.unwrap();
    cache.invalidate_namespace("shop:7").await.unwrap();
    cache.invalidate_path("https://shop.test/about?x=1").await.unwrap();
    cache.clear().await.unwrap();
    cache.purged().await.unwrap();
    assert_eq!(calls.names(), ["a b,c|shop:7|/about|all", "soft c|||"]);
    assert_eq!((cache.stats().purges, cache.stats().failed_purges), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn every_way_to_invalidate_reaches_it() {
    let calls = Calls::default();
    let cache = calls.on("memory:").await;
    let outdated = Invalidates::tag("item:{id}").and_path("/items/{id}");
    let app = Router::new()
        .route("/layer/{id}", put(async || ()).route_layer(outdated.clone()))
        .route("/refused/{id}", put(async || StatusCode::FORBIDDEN).route_layer(outdated))
        .route("/part", put(async || (InvalidateTags::new(["part"]), ())))
        .route("/proxy", put(async || ()).route_layer(CachePolicy::from_headers()))
        .layer(CacheLayer::new(cache.clone()));
    for path in ["/layer/tea-pot%20x", "/refused/1", "/part", "/proxy"] {
        send(&app, request("PUT", path, &[])).await;
        cache.purged().await.unwrap();
    }
    assert_eq!(calls.names(), ["item:tea-pot x||/items/tea-pot%20x|", "part|||", "||/proxy|"]);
}

#[tokio::test]
async fn it_runs_only_once_every_instance_has_dropped_the_page_even_if_the_caller_has_gone() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let other = app_on(&builder().connect(redis.url()).await.unwrap(), origin.route(), hourly());
    eventually("it is near", || async { get(&other, "/1").await.outcome() == "hit; detail=near" })
        .await;
    let (report, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let hook = move |_| {
        let (other, report) = (other.clone(), report.clone());
        async move { report.send(get(&other, "/1").await.text().to_owned()) }
    };
    let cache = builder().purge_with(hook).connect(redis.url()).await.unwrap();
    origin.write();
    assert!(
        futures_util::FutureExt::now_or_never(cache.invalidate_tag("tag"))
            .is_none_or(|result| result.is_ok())
    );
    assert_eq!(tokio::time::timeout(PATIENCE, seen.recv()).await.unwrap().unwrap(), "v2");
}

#[tokio::test(start_paused = true)]
async fn a_name_that_is_invalidated_again_during_its_purge_is_sent_again() {
    let calls = Calls::default();
    let cache = calls.hook(async |_| succeed_after(SECOND).await).connect("memory:").await.unwrap();
    for _ in 0..2 {
        cache.invalidate_tag("a").await.unwrap();
        sleep(SECOND / 2).await;
    }
    cache.purged().await.unwrap();
    assert_eq!(calls.names(), ["a|||", "a|||"]);
}

#[tokio::test(start_paused = true)]
async fn batches_are_bounded_and_paced_and_a_flood_becomes_a_purge_of_everything() {
    let (calls, started) = (Calls::default(), Instant::now());
    let cache =
        calls.hook(async |_| Ok(())).purge_interval(SECOND).connect("memory:").await.unwrap();
    cache.invalidate_tags((0..250).map(|id| id.to_string())).await.unwrap();
    cache.purged().await.unwrap();
    assert_eq!(Vec::from_iter(calls.all().iter().map(|purge| purge.keys().len())), [100, 100, 50]);
    assert_eq!(started.elapsed(), 2 * SECOND);

    cache.invalidate_tags((0..65_537).map(|id| id.to_string())).await.unwrap();
    cache.purged().await.unwrap();
    assert_eq!(calls.names()[3..], ["|||all"]);
}

#[tokio::test(start_paused = true)]
async fn an_error_a_panic_and_a_hang_are_retried() {
    let calls = Calls::default();
    let flaky = async |number| match number {
        1 => Err("refused"),
        2 => panic!("a mistake"),
        3 => std::future::pending().await,
        _ => Ok(()),
    };
    let cache = calls.hook(flaky).connect("memory:").await.unwrap();
    cache.invalidate_tag("a").await.unwrap();
    cache.purged().await.unwrap();
    assert_eq!((calls.all().len(), cache.stats().purges, cache.stats().failed_purges), (4, 1, 0));
}

#[tokio::test(start_paused = true)]
async fn failures_are_reported_from_the_fifth_and_the_purges_are_kept_and_merged() {
    let (logs, calls) = (Logs::capture(tracing::Level::WARN), Calls::default());
    let hook = calls.hook(async |number| if number <= 5 { Err("no such zone") } else { Ok(()) });
    let cache = hook.connect("memory:").await.unwrap();
    cache.invalidate_tag("a").await.unwrap();
    assert!(cache.shutdown().await.unwrap_err().to_string().contains("purge_with"));
    assert!(cache.purged().await.unwrap_err().to_string().contains("keeps failing"));
    assert_eq!(
        (calls.all().len(), cache.stats().failed_purges, logs.count("no such zone")),
        (5, 1, 1)
    );

    cache.invalidate_tag("b").await.unwrap();
    cache.shutdown().await.unwrap();
    assert_eq!(calls.names().last().unwrap(), "a,b|||");
}

#[tokio::test(start_paused = true)]
async fn no_purge_is_lost_to_a_rate_limit_or_to_a_name_that_is_always_refused() {
    fastrand::seed(3);
    for (pause, refused) in [(12 * SECOND, ""), (300 * SECOND, ""), (Duration::ZERO, "7")] {
        let (purged, next) = (Arc::new(Mutex::new(Vec::new())), Mutex::new(Instant::now()));
        let list = Arc::clone(&purged);
        let hook = move |batch: Purge| {
            let mut next = next.lock().unwrap();
            let is_taken =
                Instant::now() >= *next && !batch.tags().iter().any(|tag| tag == refused);
            if is_taken {
                *next = Instant::now() + pause;
                list.lock().unwrap().extend_from_slice(batch.tags());
            }
            std::future::ready(if is_taken { Ok(()) } else { Err("refused") })
        };
        let cache = builder().purge_with(hook).connect("memory:").await.unwrap();
        for id in 0..60 {
            cache.invalidate_tag(id.to_string()).await.unwrap();
            sleep(SECOND).await;
        }
        sleep(HOUR).await;
        assert_eq!(purged.lock().unwrap().len(), 60 - refused.len(), "{pause:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_for_the_cdn_only_if_it_asks_to() {
    let cache = Calls::default()
        .hook(async |_| succeed_after(3 * SECOND).await)
        .connect("memory:")
        .await
        .unwrap();
    for (outdated, seconds) in
        [(Invalidates::tag("a").wait_for_purge(), 3), (Invalidates::tag("a"), 0)]
    {
        let app = Router::new().route("/", post(async || ()).route_layer(outdated));
        let started = Instant::now();
        send(&app.layer(CacheLayer::new(cache.clone())), request("POST", "/", &[])).await;
        assert_eq!(started.elapsed().as_secs(), seconds);
    }
}

#[tokio::test]
async fn an_invalidation_that_the_store_missed_is_purged_again_after_its_replay() {
    let (mut redis, calls) = (Redis::start(), Calls::default());
    let cache = calls.on(&redis.url()).await;
    redis.server.kill();
    cache.invalidate_tag("a").await.unwrap_err();
    cache.purged().await.unwrap();
    assert_eq!(calls.names(), ["a|||"]);
    redis.server.start();
    eventually("it is purged again", || async { calls.names() == ["a|||", "a|||"] }).await;
    assert!(cache.stats().store_available);
}

#[tokio::test]
async fn shutdown_waits_for_the_purge_that_follows_a_replay() {
    let (mut redis, calls) = (Redis::start(), Calls::default());
    let cache = calls.on(&redis.url()).await;
    redis.server.kill();
    cache.invalidate_tag("a").await.unwrap_err();
    cache.purged().await.unwrap();
    redis.server.start();
    eventually("it shuts down", || async { cache.shutdown().await.is_ok() }).await;
    assert_eq!(calls.names(), ["a|||", "a|||"]);
}

fn paused_runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().start_paused(true).build().unwrap()
}

#[test]
fn what_an_ended_runtime_left_is_sent_by_the_next() {
    let calls = Calls::default();
    let cache = paused_runtime().block_on(async {
        let cache =
            calls.hook(async |_| succeed_after(SECOND).await).connect("memory:").await.unwrap();
        cache.invalidate_tag("a").await.unwrap();
        sleep(SECOND / 2).await;
        cache
    });
    paused_runtime().block_on(cache.purged()).unwrap();
    assert_eq!((calls.names(), cache.stats().purges), (vec!["a|||".to_owned(); 2], 1));
}

#[tokio::test]
async fn the_fields_for_cdns_go_only_with_a_response_that_may_be_shared() {
    let policy = || hourly().cdn_cache_control("max-age=60").surrogate_control("max-age=600");
    for (policy, status, expected) in [
        (policy(), StatusCode::OK, ["max-age=60", "max-age=600"]),
        (policy().status_ttl(StatusCode::NOT_FOUND, HOUR), StatusCode::NOT_FOUND, ["", ""]),
        (policy().per_user_by(|_| Some("ann")), StatusCode::OK, ["", ""]),
    ] {
        let app = app(get_route(async move || status), policy);
        for is_hit in [false, true] {
            let seen = get(&app, "/1").await;
            assert_eq!(
                (
                    seen.is_hit(),
                    [seen.header("cdn-cache-control"), seen.header("surrogate-control")]
                ),
                (is_hit, expected)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn purge_keys_do_not_pile_up_on_a_response_that_is_revalidated() {
    let route = Origin::new().respond(|call| {
        let status = if call.number > 1 { StatusCode::NOT_MODIFIED } else { StatusCode::OK };
        (status, [("cache-control", "no-cache"), ("etag", "\"a\"")], call.text)
    });
    let app = app(route, CachePolicy::from_headers().send_purge_keys(TagHeader::CacheTag));
    let first = get(&app, "/1").await;
    assert!(first.header("cache-tag").starts_with("toc:0000000000000000,toc:"));
    for _ in 0..2 {
        let renewed = get(&app, "/1").await;
        assert_eq!(
            (renewed.text(), renewed.header("cache-tag")),
            ("v1", first.header("cache-tag"))
        );
    }
}
