use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::routing::{get as get_route, post};
use futures_util::stream::{self, StreamExt};
use http::{Request, StatusCode};
use tokio::time::sleep;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Reason, WarmOutcome, Warmer};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

fn chunks(count: usize) -> Body {
    Body::from_stream(stream::repeat(()).take(count).then(async |()| {
        sleep(SECOND).await;
        Ok::<_, std::io::Error>("chunk")
    }))
}

#[tokio::test(start_paused = true)]
async fn the_report_says_what_was_stored_skipped_or_failed_and_why() {
    let origin = Origin::new();
    let cached = Router::new()
        .route("/page", origin.route())
        .route("/stream", origin.respond(|_| chunks(3)))
        .route("/search", post(async |body: String| body))
        .route("/cookie", origin.respond(|_| [("set-cookie", "a=1")]))
        .route(
            "/events",
            origin.respond(|_| ([("content-type", "text/event-stream")], chunks(usize::MAX))),
        )
        .route("/error", origin.respond(|_| StatusCode::BAD_GATEWAY))
        .route("/panic", origin.respond(|call| assert_eq!(call.number, 0, "on purpose")))
        .route("/hang", get_route(std::future::pending::<()>))
        .route_layer(CachePolicy::ttl(HOUR).key_body());
    let cache = Cache::builder().cache_status(false).connect("memory:").await.unwrap();
    let app = cached.layer(CacheLayer::new(cache.clone()));
    let paths = [
        "/page", "/page", "/stream", "/cookie", "/events", "/nowhere", "/error", "/panic", "/hang",
        "/a b",
    ];
    let warmer = Warmer::new(app.clone())
        .concurrency(0)
        .urls(paths.map(|path| format!("https://shop.test{path}")));
    let report = warmer.requests([Request::post("/search").body("tea").unwrap()]).run().await;

    let failed = |cause: &str| WarmOutcome::Failed(cause.to_owned());
    let outcomes: Vec<_> = report.requests.iter().map(|request| request.outcome.clone()).collect();
    assert_eq!(
        outcomes,
        [
            WarmOutcome::Stored,
            WarmOutcome::AlreadyCached,
            WarmOutcome::Stored,
            WarmOutcome::Uncacheable(Reason::SetCookie),
            WarmOutcome::Uncacheable(Reason::EventStream),
            WarmOutcome::NoPolicy(StatusCode::NOT_FOUND),
            failed("the response was 502 Bad Gateway"),
            failed("the handler panicked"),
            failed("it took more than 30s"),
            failed("it is not a URL: invalid uri character"),
            WarmOutcome::Stored,
        ]
    );
    assert!(report.to_string().starts_with(
        "3 stored, 4 skipped, 4 failed\nhttps://shop.test/cookie: not cacheable: set-cookie\n"
    ));

    let hits = cache.stats().total.hits;
    assert_eq!(get_with(&app, "/stream", &[("host", "shop.test")]).await.text(), "chunk".repeat(3));
    send(&app, Request::post("/search").body("tea".into()).unwrap()).await;
    assert_eq!(cache.stats().total.hits, hits + 2);
}

#[tokio::test(start_paused = true)]
async fn concurrency_is_bounded_and_progress_is_reported() {
    let (origin, progress) = (Origin::gated(), Arc::new(Mutex::new(Vec::new())));
    let noted = Arc::clone(&progress);
    let warmer = Warmer::new(app(origin.route(), CachePolicy::ttl(HOUR)))
        .urls((0..10).map(|id| format!("/{id}")))
        .concurrency(3);
    let warming = tokio::spawn(
        warmer.on_progress(move |now| noted.lock().unwrap().push((now.done, now.total))).run(),
    );
    for (allowed, calls) in [(0, 3), (2, 5)] {
        origin.allow(allowed);
        sleep(SECOND).await;
        assert_eq!((progress.lock().unwrap().len(), origin.calls()), (allowed, calls));
    }
    origin.open();
    assert_eq!(warming.await.unwrap().stored(), 10);
    assert_eq!(*progress.lock().unwrap(), (1..=10).map(|done| (done, 10)).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn on_an_interval_users_never_meet_a_miss_and_what_will_last_is_left_alone() {
    for (ttl, calls) in [(12 * SECOND, 10), (HOUR, 1)] {
        let origin = Origin::new();
        let app = app(origin.route(), CachePolicy::ttl(ttl));
        let warming = tokio::spawn(
            Warmer::new(app.clone())
                .urls(["/1"])
                .run_every(10 * SECOND, |report| assert_eq!(report.failed(), 0)),
        );
        for _ in 0..95 {
            sleep(SECOND).await;
            assert!(get(&app, "/1").await.is_hit());
        }
        warming.abort();
        assert_eq!(origin.calls(), calls);
    }
}

#[tokio::test]
async fn a_url_without_a_host_is_a_warning() {
    for (url, lines) in [("/1", 1), ("http://shop.test/1", 0)] {
        let logs = Logs::capture(tracing::Level::WARN);
        Warmer::new(app(Origin::new().route(), CachePolicy::ttl(HOUR))).urls([url]).run().await;
        assert_eq!(logs.count("without a host"), lines);
    }
}
