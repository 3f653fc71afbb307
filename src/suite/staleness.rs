//! Stale entries are served when the policy says so, and invalidated ones never.

use std::time::Duration;

use axum::Router;
use http::StatusCode;

use super::Fleet;
use super::rig::{HOUR, Origin, eventually, get, start};
use crate::{CachePolicy, CacheTags, CacheTtl};

super::cases! {
    a_stale_entry_answers_while_the_fleet_refreshes_it_once,
    an_invalidated_entry_is_not_served_while_revalidating,
    a_stale_entry_answers_for_a_failure_until_it_is_invalidated,
}

/// The first response expires at once, and later ones last.
fn expiring(fleet: &Fleet, origin: &Origin, later: StatusCode, policy: CachePolicy) -> [Router; 2] {
    let route = origin.respond(move |call| {
        let (status, ttl) = if call.number == 1 {
            (StatusCode::OK, Duration::from_millis(1))
        } else {
            (later, HOUR)
        };
        (status, CacheTtl(ttl), CacheTags::new(["tag"]), call.text)
    });
    fleet.route(route, policy.max_wait(HOUR))
}

/// Stores the first response, waits until it is stale, and changes the data.
async fn go_stale(origin: &Origin, app: &Router) {
    origin.allow(1);
    assert_eq!(get(app, "/1").await.outcome(), "fwd=miss; stored");
    tokio::time::sleep(Duration::from_millis(5)).await;
    origin.write();
}

async fn a_stale_entry_answers_while_the_fleet_refreshes_it_once(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, there] = expiring(
        &fleet,
        &origin,
        StatusCode::OK,
        CachePolicy::ttl(HOUR).stale_while_revalidate(HOUR),
    );
    go_stale(&origin, &here).await;
    for app in [&here, &there, &here, &there] {
        let seen = get(app, "/1").await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", "hit; detail=stale-while-revalidate"));
    }
    origin.called(2).await;
    origin.open();
    for app in [&here, &there] {
        eventually("the refresh is served", || async { get(app, "/1").await.text() == "v2" }).await;
    }
    assert_eq!(origin.calls(), 2);
}

async fn an_invalidated_entry_is_not_served_while_revalidating(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, _] = expiring(
        &fleet,
        &origin,
        StatusCode::OK,
        CachePolicy::ttl(HOUR).stale_while_revalidate(HOUR),
    );
    go_stale(&origin, &here).await;
    assert_eq!(get(&here, "/1").await.text(), "v1");
    origin.called(2).await;
    origin.write();
    fleet.there.invalidate_tag("tag").await.unwrap();
    let late = start(&here, "/1", &[]);
    fleet.waiting(1).await;
    origin.open();
    assert_eq!(late.await.unwrap().text(), "v3");
}

async fn a_stale_entry_answers_for_a_failure_until_it_is_invalidated(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, there] = expiring(
        &fleet,
        &origin,
        StatusCode::BAD_GATEWAY,
        CachePolicy::ttl(HOUR).stale_if_error(HOUR),
    );
    go_stale(&origin, &here).await;
    origin.allow(2);
    let seen = get(&there, "/1").await;
    assert_eq!((seen.text(), seen.outcome()), ("v1", "hit; detail=stale-if-error"));

    let failing = start(&here, "/1", &[]);
    origin.called(3).await;
    fleet.there.invalidate_tag("tag").await.unwrap();
    origin.open();
    assert_eq!(failing.await.unwrap().status, StatusCode::BAD_GATEWAY);
}
