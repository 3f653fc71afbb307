use std::time::Duration;

use axum::Router;
use axum::routing::get as get_route;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Reason};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn each_route_counts_its_outcomes_and_the_time_saved() {
    let cache = Cache::memory();
    let slow = get_route(async || tokio::time::sleep(2 * SECOND).await);
    let app = Router::new()
        .nest("/shops/{shop}", Router::new().route("/slow", slow))
        .route("/cookie", get_route(async || [("set-cookie", "a=1")]))
        .layer(
            CacheLayer::new(cache.clone())
                .default_policy(CachePolicy::ttl(10 * SECOND).stale_while_revalidate(HOUR)),
        );
    finish(start_many(&app, "/shops/a/slow", 3)).await;
    get(&app, "/shops/a/slow").await;
    tokio::time::advance(11 * SECOND).await;
    get(&app, "/shops/a/slow").await;
    get_with(&app, "/shops/b/slow", &[("cookie", "a=1")]).await;
    get(&app, "/cookie").await;
    cache.value("key").get_or_insert_with(async || 1).await;
    cache.invalidate_tag("tag").await.unwrap();

    let stats = cache.stats();
    assert_eq!(
        stats.routes.keys().collect::<Vec<_>>(),
        ["(values)", "/cookie", "/shops/{shop}/slow"]
    );
    let slow = &stats.routes["/shops/{shop}/slow"];
    assert_eq!(
        [slow.misses, slow.coalesced, slow.local_hits, slow.stale, slow.bypasses],
        [1, 2, 1, 1, 1]
    );
    assert_eq!((slow.time_saved, &slow.reasons), (6 * SECOND, &[(Reason::Credentials, 1)].into()));
    assert_eq!(stats.total.reasons, [(Reason::Credentials, 1), (Reason::SetCookie, 1)].into());
    assert_eq!((stats.total.count(), stats.total.hit_ratio(), stats.invalidations), (8, 0.5, 1));
    assert!(stats.local_bytes > 0 && stats.store_available);
}

#[tokio::test]
async fn labels_are_bounded_however_many_urls_or_routes_there_are() {
    let cache = Cache::memory();
    let routes = (0..600).fold(Router::new(), |app, id| {
        app.route(&format!("/{id}/{{name}}"), get_route(async || {}))
    });
    let app = routes.layer(CacheLayer::new(cache.clone()).default_policy(CachePolicy::ttl(HOUR)));
    for id in 0..1000 {
        get(&app, &format!("/0/{id}")).await;
        get(&app, &format!("/nowhere-{id}")).await;
    }
    assert_eq!(cache.stats().routes.keys().collect::<Vec<_>>(), ["(other)", "/0/{name}"]);
    for id in 0..600 {
        get(&app, &format!("/{id}/a")).await;
    }
    assert_eq!((cache.stats().routes.len(), cache.stats().total.count()), (513, 2600));
}

#[tokio::test]
async fn the_stores_tiers_latency_errors_and_breaker_show() {
    let mut redis = Redis::start();
    let pause_reads = crate::rig::PauseReads::from_now();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    get(&app, "/1").await;
    let stats = cache.stats();
    assert_eq!((stats.total.shared_hits, stats.total.local_hits), (1, 0));
    pause_reads.assert_beside(stats.store_latency.count, 5);
    let latency = stats.store_latency;
    assert!(
        Duration::ZERO < latency.p50
            && latency.p50 <= latency.p99
            && latency.total <= latency.p99 * latency.count as u32
    );

    redis.server.kill();
    get(&app, "/1").await;
    let stats = cache.stats();
    assert_eq!(
        (stats.store_errors, stats.store_available, stats.total.reasons[&Reason::StoreError]),
        (1, false, 1)
    );
}

#[tokio::test]
async fn traces_carry_the_outcome_and_reason_and_nothing_of_the_user() {
    let logs = Logs::capture(tracing::Level::TRACE);
    let route = Origin::new()
        .respond(|call| ((call.number == 2).then_some([("set-cookie", "secret")]), "secret"));
    let app = app(route, CachePolicy::ttl(HOUR).per_user().tag("{id}"));
    for uri in ["/secret?key=secret", "/secret?key=secret", "/secret"] {
        get_with(&app, uri, &[("authorization", "secret")]).await;
    }
    for span in
        [r#"outcome="miss"}"#, r#"outcome="hit"}"#, r#"outcome="miss" reason="set-cookie"}"#]
    {
        assert_eq!(logs.count(&format!(r#"cache{{route="/{{id}}" {span}"#)), 1, "{}", logs.text());
    }
    assert_eq!(logs.count("secret"), 0);
}

#[tokio::test(start_paused = true)]
async fn the_fill_queue_shows_in_the_metrics() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let shows = |name: &str, value: &str| {
        let (line, text) = (
            format!("{name}{{cache=\"toc\",route=\"/{{id}}\"}} {value}\n"),
            recorder.handle().render(),
        );
        assert!(text.contains(&line), "{line}is not in:\n{text}");
    };
    let slow = get_route(async || tokio::time::sleep(2 * SECOND).await);
    let app = app(slow, CachePolicy::ttl(HOUR).max_concurrent_fills(1));
    let requests = ["/1", "/2", "/3"].map(|path| start(&app, path, &[]));
    tokio::time::sleep(SECOND).await;
    shows("output_cache_fill_queue_length", "2");
    shows("output_cache_fill_limit", "1");
    finish(requests).await;
    shows("output_cache_fill_queue_length", "0");
    shows("output_cache_fill_queue_wait_seconds_sum", "6");
}

#[tokio::test(start_paused = true)]
async fn series_reach_a_recorder_that_has_forgotten_them_in_both_versions() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use metrics_024::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};

    struct Requests(Arc<AtomicU64>);
    impl metrics_024::Recorder for Requests {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
            let is_wanted = key.name() == "output_cache_requests_total";
            if is_wanted { Counter::from_arc(Arc::clone(&self.0)) } else { Counter::noop() }
        }
        fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::noop()
        }
        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::noop()
        }
    }

    let older = Requests(Arc::default());
    let _older = metrics_024::set_default_local_recorder(&older);
    let app = app(Origin::new().route(), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    // A new recorder knows as little as one whose `idle_timeout` has passed.
    for _ in 0..2 {
        let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
        let _installed = metrics::set_default_local_recorder(&recorder);
        tokio::time::sleep(SECOND).await;
        get(&app, "/1").await;
        for line in
            ["outcome=\"local_hit\"} 1", "store_up{cache=\"toc\"} 1", "result=\"failed\"} 0"]
        {
            assert!(recorder.handle().render().contains(line), "{line}");
        }
    }
    assert_eq!(older.0.load(SeqCst), 3);
}
