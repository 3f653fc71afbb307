//! What is stored comes back whole, to the right requests, for the right time.

use std::time::Duration;

use axum::response::AppendHeaders;
use http::StatusCode;

use super::Fleet;
use super::rig::{HOUR, Origin, eventually, get, get_with, request, send};
use crate::{CachePolicy, CacheTtl};

super::cases! {
    a_miss_is_followed_by_hits_on_every_instance,
    bodies_and_repeated_headers_come_back_exactly,
    head_is_answered_from_the_get_entry_and_never_fills_it,
    variants_live_side_by_side,
    a_response_can_start_and_stop_varying,
    users_get_their_own_responses,
    entries_expire_by_route_status_and_response,
}

async fn a_miss_is_followed_by_hits_on_every_instance(fleet: Fleet) {
    let origin = Origin::new();
    let [here, there] = fleet.route(origin.route(), CachePolicy::ttl(HOUR));
    assert_eq!(get(&here, "/1").await.outcome(), "fwd=miss; stored");
    origin.write();
    for app in [&here, &there, &here, &there] {
        let seen = get(app, "/1").await;
        assert!(seen.is_hit() && seen.header("age").parse::<u32>().is_ok(), "{seen:?}");
        assert_eq!(seen.text(), "v1");
    }
    assert_eq!(get(&there, "/2").await.text(), "v2");
    assert_eq!(origin.calls(), 2);
}

async fn bodies_and_repeated_headers_come_back_exactly(fleet: Fleet) {
    for length in [0, 1, 300_000] {
        let body: Vec<u8> =
            (0..length).map(|at: u32| (at.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
        let sent = body.clone();
        let route = Origin::new()
            .respond(move |_| (AppendHeaders([("link", "<b>"), ("link", "<a>")]), sent.clone()));
        let [here, there] = fleet.route(route, CachePolicy::ttl(HOUR));
        let miss = get(&here, &format!("/{length}")).await;
        let hit = get(&there, &format!("/{length}")).await;
        assert!(hit.is_hit() && hit.body == body && miss.body == body, "{length} bytes");
        assert_eq!(hit.headers.get_all("link").iter().collect::<Vec<_>>(), ["<b>", "<a>"]);
        assert_eq!(hit.header("etag"), miss.header("etag"));
    }
}

async fn head_is_answered_from_the_get_entry_and_never_fills_it(fleet: Fleet) {
    let origin = Origin::new();
    let [here, there] = fleet.route(origin.route(), CachePolicy::ttl(HOUR));
    assert_eq!(send(&here, request("HEAD", "/1", &[])).await.outcome(), "fwd=miss; detail=head");
    assert_eq!(get(&here, "/1").await.text(), "v1");
    assert!(get(&there, "/1").await.is_hit());
    let head = send(&there, request("HEAD", "/1", &[])).await;
    assert!(head.is_hit());
    assert_eq!((head.text(), head.header("content-length"), origin.calls()), ("", "2", 2));
}

async fn variants_live_side_by_side(fleet: Fleet) {
    let origin = Origin::new();
    let route = origin
        .respond(|call| ([("vary", "X-Theme")], format!("{:?}", call.headers.get("x-theme"))));
    let [here, there] = fleet.route(route, CachePolicy::ttl(HOUR));
    let variants: [(&[(&str, &str)], &str); 3] = [
        (&[("x-theme", "dark")], "Some(\"dark\")"),
        (&[("x-theme", "")], "Some(\"\")"),
        (&[], "None"),
    ];
    for app in [&here, &there, &here, &there] {
        for (headers, expected) in variants {
            assert_eq!(get_with(app, "/1", headers).await.text(), expected);
        }
    }
    assert_eq!(origin.calls(), 3);
}

async fn a_response_can_start_and_stop_varying(fleet: Fleet) {
    let origin = Origin::new();
    let route =
        origin.respond(|call| ((call.text == "v2").then_some([("vary", "x-theme")]), call.text));
    let [here, there] = fleet.route(route, CachePolicy::ttl(HOUR));
    for (version, calls) in [("v1", 1), ("v2", 3), ("v3", 4)] {
        for (app, theme) in [(&here, "dark"), (&there, "light"), (&there, "dark"), (&here, "light")]
        {
            assert_eq!(get_with(app, "/1", &[("x-theme", theme)]).await.text(), version);
        }
        assert_eq!(origin.calls(), calls, "{version}");
        origin.write();
        fleet.here.clear().await.unwrap();
    }
}

async fn users_get_their_own_responses(fleet: Fleet) {
    let origin = Origin::new();
    let route = origin.respond(|call| call.headers["authorization"].as_bytes().to_vec());
    let [here, there] = fleet.route(route, CachePolicy::ttl(HOUR).per_user());
    for (app, user) in [(&here, "ann"), (&here, "bob"), (&there, "ann"), (&there, "bob")] {
        assert_eq!(get_with(app, "/1", &[("authorization", user)]).await.text(), user);
    }
    assert_eq!(origin.calls(), 2);
}

async fn entries_expire_by_route_status_and_response(fleet: Fleet) {
    const BRIEF: Duration = Duration::from_millis(40);
    let origin = Origin::new();
    let cases = [
        (origin.route(), CachePolicy::ttl(BRIEF)),
        (origin.respond(|call| (CacheTtl(BRIEF), call.text)), CachePolicy::ttl(HOUR)),
        (
            origin.respond(|call| (StatusCode::NOT_FOUND, call.text)),
            CachePolicy::ttl(HOUR).status_ttl(StatusCode::NOT_FOUND, BRIEF),
        ),
    ];
    for (route, policy) in cases {
        let [here, there] = fleet.route(route, policy);
        let first = get(&here, "/1").await;
        assert_eq!(first.outcome(), "fwd=miss; stored");
        origin.write();
        for app in [&there, &here] {
            eventually("the entry expires", || async { get(app, "/1").await.body != first.body })
                .await;
        }
    }
}
