//! A burst of misses runs the handler once, and no waiter is stranded.

use std::time::Duration;

use http::StatusCode;

use super::Fleet;
use super::rig::{HOUR, Origin, Seen, finish, get, start, start_many};
use crate::CachePolicy;

super::cases! {
    a_thousand_misses_on_two_instances_make_one_call,
    a_waiter_carries_on_the_fill_of_a_leader_that_disconnects,
    a_waiter_takes_over_from_a_leader_that_panics,
    another_instance_takes_over_from_a_leader_that_hangs,
    an_unshareable_response_frees_every_waiter_and_is_remembered,
    waiters_for_another_variant_coalesce_among_themselves,
    after_a_failure_one_waiter_tries_again_for_them_all,
    nobody_queues_for_ever_behind_a_handler_that_keeps_failing,
    a_fill_that_is_known_to_be_invalidated_is_superseded_by_one_other,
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

/// The answers to a burst of 50, for a handler whose first `failures` calls fail.
async fn burst_with_failures(fleet: &Fleet, origin: &Origin, failures: usize) -> Vec<Seen> {
    let status = move |call| match call <= failures {
        true => StatusCode::SERVICE_UNAVAILABLE,
        false => StatusCode::OK,
    };
    let [here, _] = fleet.route(origin.respond(move |call| status(call.number)), patient());
    let requests = start_many(&here, "/1", 50);
    for failed in 0..failures.min(3) {
        origin.called(failed + 1).await;
        fleet.waiting(49 - failed as u64).await;
        origin.allow(failed + 1);
    }
    // Those who have waited for three failures all have their turn at once.
    origin.called(if failures < 3 { failures + 1 } else { 50 }).await;
    origin.open();
    finish(requests).await
}

async fn after_a_failure_one_waiter_tries_again_for_them_all(fleet: Fleet) {
    let origin = Origin::gated();
    let answers = burst_with_failures(&fleet, &origin, 2).await;
    let served = answers.iter().filter(|seen| seen.status == StatusCode::OK).count();
    assert_eq!((served, origin.calls()), (48, 3));
}

async fn nobody_queues_for_ever_behind_a_handler_that_keeps_failing(fleet: Fleet) {
    let origin = Origin::gated();
    let answers = burst_with_failures(&fleet, &origin, usize::MAX).await;
    assert!(answers.iter().all(|seen| seen.status == StatusCode::SERVICE_UNAVAILABLE));
    assert_eq!(origin.calls(), 50);
}

async fn a_fill_that_is_known_to_be_invalidated_is_superseded_by_one_other(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, _] = fleet.route(origin.route(), patient().tag("tag"));
    let mut bursts = Vec::new();
    // The third burst is too late for both fills, and has to wait for one of them to end.
    for (calls, waiters) in [(1, 4), (2, 8), (2, 13)] {
        bursts.push(start_many(&here, "/1", 1));
        origin.called(calls).await;
        bursts.push(start_many(&here, "/1", 4));
        fleet.waiting(waiters).await;
        assert_eq!(origin.calls(), calls);
        origin.write();
        fleet.there.invalidate_tag("tag").await.unwrap();
    }
    origin.open();
    for (index, burst) in bursts.into_iter().enumerate() {
        let oldest = format!("v{}", index / 2 + 1);
        assert!(finish(burst).await.iter().all(|seen| seen.text() >= &*oldest));
    }
    assert_eq!(origin.calls(), 3);
}
