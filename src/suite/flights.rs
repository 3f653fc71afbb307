//! A burst of misses runs the handler once, and no waiter is stranded.

use std::time::Duration;

use super::Fleet;
use super::rig::{HOUR, Origin, finish, get, start, start_many};
use crate::CachePolicy;

super::cases! {
    a_thousand_misses_on_two_instances_make_one_call,
    a_waiter_carries_on_the_fill_of_a_leader_that_disconnects,
    a_waiter_takes_over_from_a_leader_that_panics,
    another_instance_takes_over_from_a_leader_that_hangs,
    an_unshareable_response_frees_every_waiter_and_is_remembered,
    waiters_for_another_variant_coalesce_among_themselves,
}

/// A policy whose waiters outlast any test.
fn patient() -> CachePolicy {
    CachePolicy::ttl(HOUR).max_wait(HOUR)
}

async fn a_thousand_misses_on_two_instances_make_one_call(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, there] = fleet.route(origin.route(), patient());
    let mut requests = start_many(&here, "/1", 1000);
    fleet.waiting(999).await;
    origin.called(1).await;
    requests.extend(start_many(&there, "/1", 100));
    super::eventually("the other instance waits", || async { fleet.there.stats().waiters >= 99 })
        .await;
    origin.open();
    assert!(finish(requests).await.iter().all(|seen| seen.text() == "v1"));
    assert_eq!(origin.calls(), 1);
}

async fn a_waiter_carries_on_the_fill_of_a_leader_that_disconnects(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, _] = fleet.route(origin.route(), patient());
    let leader = start(&here, "/1", &[]);
    origin.called(1).await;
    let waiters = start_many(&here, "/1", 20);
    fleet.waiting(20).await;
    leader.abort();
    assert!(leader.await.is_err_and(|error| error.is_cancelled()));
    origin.open();
    assert!(finish(waiters).await.iter().all(|seen| seen.text() == "v1"));
    assert_eq!(origin.calls(), 1);
}

async fn a_waiter_takes_over_from_a_leader_that_panics(fleet: Fleet) {
    let origin = Origin::gated();
    let route =
        origin.respond(|call| if call.number == 1 { panic!("on purpose") } else { call.text });
    let [here, _] = fleet.route(route, patient());
    let leader = start(&here, "/1", &[]);
    origin.called(1).await;
    let waiters = start_many(&here, "/1", 20);
    fleet.waiting(20).await;
    origin.open();
    assert!(leader.await.unwrap_err().is_panic());
    assert!(finish(waiters).await.iter().all(|seen| seen.text() == "v1"));
    assert_eq!(origin.calls(), 2);
}

async fn another_instance_takes_over_from_a_leader_that_hangs(fleet: Fleet) {
    let (hung, healthy) = (Origin::gated(), Origin::new());
    let policy = CachePolicy::ttl(HOUR).max_wait(Duration::from_millis(100));
    let [here, _] = fleet.route(hung.route(), policy.clone());
    let [_, there] = fleet.route(healthy.route(), policy);
    let leader = start(&here, "/1", &[]);
    hung.called(1).await;
    assert_eq!(get(&there, "/1").await.outcome(), "fwd=miss; stored");
    leader.abort();
}

async fn an_unshareable_response_frees_every_waiter_and_is_remembered(fleet: Fleet) {
    let origin = Origin::gated();
    let route = origin
        .respond(|call| ([("set-cookie", format!("id={}", call.number))], call.number.to_string()));
    let [here, there] = fleet.route(route, patient());
    let mut requests = start_many(&here, "/1", 10);
    fleet.waiting(9).await;
    origin.called(1).await;
    requests.extend(start_many(&there, "/1", 5));
    origin.allow(1);
    // All at once: none of these calls has been allowed to finish.
    origin.called(15).await;
    requests.extend(start_many(&here, "/1", 5));
    origin.called(20).await;
    origin.open();
    let mut numbers: Vec<usize> =
        finish(requests).await.iter().map(|seen| seen.text().parse().unwrap()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, (1..=20).collect::<Vec<_>>());
}

async fn waiters_for_another_variant_coalesce_among_themselves(fleet: Fleet) {
    let origin = Origin::gated();
    let route =
        origin.respond(|call| ([("vary", "x-theme")], call.headers["x-theme"].as_bytes().to_vec()));
    let [here, _] = fleet.route(route, patient());
    let themes = ["dark", "light", "sepia"].repeat(10);
    let requests: Vec<_> =
        themes.iter().map(|theme| start(&here, "/1", &[("x-theme", theme)])).collect();
    fleet.waiting(29).await;
    origin.open();
    let seen = finish(requests).await;
    assert_eq!(seen.iter().map(|seen| seen.text()).collect::<Vec<_>>(), themes);
    assert_eq!(origin.calls(), 3);
}
