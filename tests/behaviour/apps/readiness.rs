//! A concurrency limit inside the policy guards the handler, so only the handler should use it up.

use axum::Router;
use axum::error_handling::HandleErrorLayer;
use axum::extract::Path;
use axum::http::StatusCode;
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::load_shed::LoadShedLayer;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::apps::{STORED, hourly, settle};
use crate::support::*;

/// Paths that start with `slow` wait for the origin.
fn handler(origin: &Origin) -> axum::routing::MethodRouter {
    let origin = origin.clone();
    axum::routing::get(async move |Path(name): Path<String>| {
        if name.starts_with("slow") {
            origin.call().await;
        }
    })
}

fn limited(origin: &Origin, permits: usize, policy: CachePolicy) -> Router {
    let layers = (policy.max_wait(HOUR), GlobalConcurrencyLimitLayer::new(permits));
    serve(handler(origin).route_layer(layers))
}

fn serve(route: axum::routing::MethodRouter) -> Router {
    Router::new().route("/{name}", route).layer(CacheLayer::new(Cache::memory()))
}

#[tokio::test(start_paused = true)]
async fn waiters_hold_no_permit() {
    let origin = Origin::gated();
    let app = limited(&origin, 2, hourly());
    let burst = start_many(&app, "/slow", 10);
    settle().await;
    assert_eq!(get(&app, "/quick").await.outcome(), STORED);
    origin.open();
    finish(burst).await;
    assert_eq!(origin.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_limit_holds_for_waiters_that_turn_to_the_handler_and_for_bypasses() {
    for policy in [hourly(), hourly().ready_on_miss()] {
        let origin = Origin::gated();
        let app = limited(&origin, 2, policy.store_if(|_, _| false));
        let mut requests = start_many(&app, "/slow", 6);
        requests.extend((0..3).map(|_| start(&app, "/slow", &[("cookie", "a=1")])));
        for finished in 0..7 {
            origin.allow(finished);
            settle().await;
            assert_eq!(origin.calls(), finished + 2);
        }
        origin.open();
        finish(requests).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_hit_waits_for_a_permit_unless_the_policy_is_ready_on_miss() {
    for (policy, is_prompt) in [(hourly(), false), (hourly().ready_on_miss(), true)] {
        let origin = Origin::gated();
        let app = limited(&origin, 1, policy);
        get(&app, "/quick").await;
        let slow = start(&app, "/slow", &[]);
        origin.called(1).await;
        let hit = start(&app, "/quick", &[]);
        settle().await;
        assert_eq!(hit.is_finished(), is_prompt);
        origin.open();
        assert!(finish([slow, hit]).await[1].is_hit());
    }
}

#[tokio::test(start_paused = true)]
async fn load_is_shed_outside_a_policy_and_inside_one_that_is_ready_on_miss() {
    let shed =
        || (HandleErrorLayer::new(async |_| StatusCode::TOO_MANY_REQUESTS), LoadShedLayer::new());
    for is_inside in [false, true] {
        let (origin, limit) = (Origin::gated(), GlobalConcurrencyLimitLayer::new(1));
        let app = serve(match is_inside {
            false => handler(&origin).route_layer((shed(), hourly(), limit)),
            true => handler(&origin).route_layer((hourly().ready_on_miss(), shed(), limit)),
        });
        get(&app, "/quick").await;
        let _slow = start(&app, "/slow", &[]);
        origin.called(1).await;
        assert_eq!(get(&app, "/other").await.status, 429);
        assert_eq!(get(&app, "/quick").await.is_hit(), is_inside);
    }
}
