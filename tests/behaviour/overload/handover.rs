//! What becomes of a running fill when its client hangs up.

use axum::Router;
use axum::response::IntoResponse;
use axum::routing::get as get_route;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tower_output_cache::{Cache, CachePolicy};

use crate::overload::{SECOND, ms, settle};
use crate::support::*;

tokio::task_local!(static TENANT: &'static str);

/// A request inside a task-local, as an outer layer would set it from the header.
fn start_as(
    app: &Router,
    tenant: &'static str,
    more: Option<(&'static str, &'static str)>,
) -> JoinHandle<Seen> {
    let (app, headers) =
        (app.clone(), Vec::from_iter([("x-tenant", tenant)].into_iter().chain(more)));
    tokio::spawn(TENANT.scope(tenant, async move { get_with(&app, "/1", &headers).await }))
}

/// The leader hangs up while the others wait, and then the handler may go on.
async fn hang_up(
    origin: &Origin,
    leader: JoinHandle<Seen>,
    others: Vec<JoinHandle<Seen>>,
) -> Vec<Seen> {
    settle().await;
    leader.abort();
    settle().await;
    origin.open();
    finish(others).await
}

#[tokio::test(start_paused = true)]
async fn a_fill_passes_from_waiter_to_waiter_and_ends_on_time() {
    let origin = Origin::new();
    let counted = origin.clone();
    let app = app(
        get_route(async move || (counted.call().await, sleep(SECOND).await).1),
        CachePolicy::ttl(HOUR),
    );
    let started = Instant::now();
    let mut clients = Vec::new();
    for _ in 0..10 {
        let app = app.clone();
        clients.push(tokio::spawn(async move { timeout(ms(250), get(&app, "/1")).await.ok() }));
        sleep(ms(100)).await;
    }
    let answered: Vec<Seen> = finish(clients).await.into_iter().flatten().collect();
    assert_eq!((answered.len(), origin.calls(), started.elapsed()), (2, 1, SECOND));
    assert_eq!(answered[0].outcome(), "fwd=miss; collapsed");
}

#[tokio::test(start_paused = true)]
async fn the_carried_handler_has_a_requests_task_locals() {
    let origin = Origin::gated();
    let app =
        app(origin.respond(|_| ([("vary", "x-tenant")], TENANT.get())), CachePolicy::ttl(HOUR));
    let seen = hang_up(&origin, start_as(&app, "a", None), vec![start_as(&app, "a", None)]).await;
    assert_eq!((seen[0].text(), origin.calls()), ("a", 1));
}

#[tokio::test(start_paused = true)]
async fn a_page_that_was_finished_for_another_variant_is_given_to_nobody() {
    let origin = Origin::gated();
    let app =
        app(origin.respond(|_| ([("vary", "x-tenant")], TENANT.get())), CachePolicy::ttl(HOUR));
    let seen = hang_up(&origin, start_as(&app, "a", None), vec![start_as(&app, "b", None)]).await;
    assert_eq!((seen[0].text(), start_as(&app, "a", None).await.unwrap().text()), ("b", "a"));
}

#[tokio::test(start_paused = true)]
async fn a_user_does_not_carry_an_anonymous_fill() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let route = origin.respond(|call| match (call.number, TENANT.get()) {
        (1, _) => ([("cache-control", "public, max-age=60")], "first"),
        (_, tenant) => ([("cache-control", "max-age=60")], tenant),
    });
    let app = app_on(&cache, route, CachePolicy::from_headers());
    origin.allow(1);
    start_as(&app, "nobody", None).await.unwrap();
    cache.clear().await.unwrap();
    let (leader, user) =
        (start_as(&app, "nobody", None), start_as(&app, "alice", Some(("cookie", "id=1"))));
    assert_eq!(hang_up(&origin, leader, vec![user]).await[0].text(), "alice");
    assert_eq!(start_as(&app, "nobody", None).await.unwrap().text(), "nobody");
}

#[tokio::test(start_paused = true)]
async fn the_carrier_gets_neither_the_leaders_cookie_nor_its_panic() {
    for panics in [false, true] {
        let origin = Origin::gated();
        let route = origin.respond(move |call| match call.number {
            1 if panics => panic!("on purpose"),
            1 => ([("set-cookie", "id=leader")], "leader").into_response(),
            _ => "own".into_response(),
        });
        let app = app(route, CachePolicy::ttl(HOUR));
        for seen in hang_up(&origin, start(&app, "/1", &[]), start_many(&app, "/1", 3)).await {
            assert_eq!((seen.text(), seen.header("set-cookie")), ("own", ""));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_carried_fill_still_obeys_an_invalidation() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let app = app_on(&cache, origin.route(), CachePolicy::ttl(HOUR));
    let leader = start(&app, "/1", &[]);
    origin.called(1).await;
    origin.write();
    cache.clear().await.unwrap();
    assert_eq!(hang_up(&origin, leader, start_many(&app, "/1", 1)).await[0].text(), "v2");
}

#[tokio::test(start_paused = true)]
async fn a_fill_that_nobody_waits_for_is_finished_only_if_the_policy_says_so() {
    for (finishes, with_waiter) in [(false, false), (false, true), (true, false), (true, true)] {
        let origin = Origin::gated();
        let app = app(origin.route(), CachePolicy::ttl(HOUR).finish_abandoned_fills(finishes));
        for client in start_many(&app, "/1", 1 + usize::from(with_waiter)) {
            settle().await;
            client.abort();
        }
        settle().await;
        origin.open();
        settle().await;
        assert_eq!(get(&app, "/1").await.is_hit(), finishes);
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_may_run_in_the_background_is_carried_on_or_finished() {
    for (finishes, with_waiter) in [(false, true), (true, false)] {
        let (cache, origin) = (Cache::memory(), Origin::gated());
        let read = || {
            let origin = origin.clone();
            let value = cache.value("key").finish_abandoned_fills(finishes);
            tokio::spawn(value.get_or_insert_with(async move || origin.call().await.number))
        };
        let (leader, _waiter) = (read(), with_waiter.then(read));
        settle().await;
        leader.abort();
        settle().await;
        origin.open();
        settle().await;
        assert_eq!((cache.value("key").get::<usize>().await, origin.calls()), (Some(1), 1));
    }
}
