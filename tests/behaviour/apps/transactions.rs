//! Invalidating after a commit: `InvalidateTags`, and `Invalidates` on a GET.

use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::routing::{MethodFilter, MethodRouter, on};
use tokio::time::{sleep, timeout};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, InvalidateTags, Invalidates};

use crate::apps::hourly;
use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);
const METHODS: MethodFilter = MethodFilter::GET.or(MethodFilter::POST).or(MethodFilter::DELETE);

/// `/page` shows the origin's data, and `/write` changes it.
fn site(layer: CacheLayer, origin: &Origin, write: MethodRouter) -> Router {
    let page = origin.route().route_layer(hourly().tag("page"));
    Router::new().route("/page", page).route("/write", write).layer(layer)
}

/// A write whose transaction a layer commits, a second after the handler has returned.
fn committed_later(origin: &Origin) -> MethodRouter {
    let origin = origin.clone();
    let commit = move |request: Request, next: Next| {
        let origin = origin.clone();
        async move {
            let response = next.run(request).await;
            sleep(SECOND).await;
            origin.write();
            response
        }
    };
    let tags = |name: &str| InvalidateTags::new([name]);
    on(METHODS, async move || (tags("page"), tags("other"), "saved")).route_layer(from_fn(commit))
}

#[tokio::test(start_paused = true)]
async fn the_tags_are_invalidated_after_the_commit_and_before_the_response() {
    for method in ["POST", "GET"] {
        let origin = Origin::new();
        let app = site(CacheLayer::new(Cache::memory()), &origin, committed_later(&origin));
        let during_the_commit = async {
            sleep(SECOND / 2).await;
            get(&app, "/page").await
        };
        let (_, old) = tokio::join!(send(&app, request(method, "/write", &[])), during_the_commit);
        assert_eq!((old.text(), get(&app, "/page").await.text()), ("v1", "v2"), "{method}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_leaves_during_the_commit_still_invalidates() {
    let origin = Origin::new();
    let app = site(CacheLayer::new(Cache::memory()), &origin, committed_later(&origin));
    timeout(SECOND / 2, send(&app, request("POST", "/write", &[]))).await.unwrap_err();
    assert_eq!(get(&app, "/page").await.text(), "v1");
    sleep(SECOND).await;
    assert_eq!(get(&app, "/page").await.text(), "v2");
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_commits_by_itself_is_finished_on_request() {
    for (finishes, expected) in [(true, "v2"), (false, "v1")] {
        let (origin, layer) = (Origin::new(), CacheLayer::new(Cache::memory()));
        let database = origin.clone();
        let write = on(METHODS, async move || {
            database.write();
            sleep(SECOND).await;
            (InvalidateTags::new(["page"]), "saved")
        });
        let app = site(layer.finish_abandoned_writes(finishes), &origin, write);
        get(&app, "/page").await;
        timeout(SECOND / 2, send(&app, request("POST", "/write", &[]))).await.unwrap_err();
        sleep(SECOND).await;
        assert_eq!(get(&app, "/page").await.text(), expected);
    }
}

#[tokio::test]
async fn they_reach_other_instances_whatever_the_status() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let write = || on(METHODS, async || (StatusCode::CONFLICT, InvalidateTags::new(["page"]), ()));
    let connect = async || CacheLayer::new(builder().connect(redis.url()).await.unwrap());
    let (reader, writer) =
        (site(connect().await, &origin, write()), site(connect().await, &origin, write()));
    get(&reader, "/page").await;
    origin.write();
    send(&writer, request("DELETE", "/write", &[])).await;
    assert_eq!(get(&reader, "/page").await.text(), "v2");
}

#[tokio::test]
async fn a_response_that_invalidates_is_never_stored() {
    let origin = Origin::new();
    let write =
        on(METHODS, async || (InvalidateTags::new(["page"]), "saved")).route_layer(hourly());
    let app = site(CacheLayer::new(Cache::memory()), &origin, write);
    for version in ["v1", "v2", "v3"] {
        assert_eq!(get(&app, "/page").await.text(), version);
        origin.write();
        assert_eq!(get(&app, "/write").await.outcome(), "fwd=miss; detail=wrote");
    }
}

#[tokio::test]
async fn invalidates_on_a_get_works_on_request_and_otherwise_says_that_it_does_not() {
    let cases = [
        (Invalidates::tag("page"), "fwd=bypass; detail=read-not-invalidating", "v1"),
        (Invalidates::tag("other").on_reads().and_tag("page"), "", "v2"),
    ];
    for (invalidates, outcome, expected) in cases {
        let origin = Origin::new();
        let write = on(METHODS, async || "done").route_layer(invalidates);
        let app = site(CacheLayer::new(Cache::memory()), &origin, write);
        get(&app, "/page").await;
        origin.write();
        assert_eq!(get(&app, "/write").await.outcome(), outcome);
        assert_eq!(get(&app, "/page").await.text(), expected);
    }
}

#[tokio::test]
async fn a_get_that_writes_is_not_stored_by_a_default_policy() {
    let (origin, layer) =
        (Origin::new(), CacheLayer::new(Cache::memory()).default_policy(hourly()));
    let write = on(METHODS, async || "done").route_layer(Invalidates::tag("page").on_reads());
    let app = site(layer, &origin, write);
    for version in ["v1", "v2", "v3"] {
        assert_eq!(get(&app, "/page").await.text(), version);
        origin.write();
        get(&app, "/write").await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_tags_of_a_write_that_the_cache_finishes_by_itself_are_invalidated() {
    for case in 0..3 {
        let origin = Origin::new();
        let write = on(METHODS, {
            let origin = origin.clone();
            async move || {
                sleep(SECOND).await;
                origin.write();
                (InvalidateTags::new(["page"]), "saved")
            }
        });
        let write = match case {
            0 => write.route_layer(Invalidates::tag("other")),
            1 => write.route_layer(CachePolicy::from_headers()),
            _ => write.route_layer(hourly().key_body().finish_abandoned_fills(true)),
        };
        let app = site(CacheLayer::new(Cache::memory()), &origin, write);
        get(&app, "/page").await;
        timeout(SECOND / 2, send(&app, request("POST", "/write", &[]))).await.unwrap_err();
        sleep(SECOND).await;
        assert_eq!(get(&app, "/page").await.text(), "v2", "case {case}");
    }
}
