//! One handler call for the whole fleet.

use std::time::Instant;

use tower_output_cache::NoStore;

use crate::rig::*;
use crate::support::*;

fn lock_name(redis: &Redis) -> Option<String> {
    redis.run::<Vec<String>>(&["KEYS", "toc:l:*"]).pop()
}

async fn polled(redis: &Redis, times: u64) {
    reset_counts(redis);
    eventually("the lock is polled", || async { calls(redis, "mget") >= times }).await;
}

#[tokio::test]
async fn two_hundred_misses_over_four_processes_make_one_call_without_hammering() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let (mut processes, mut requests) = (Vec::new(), Vec::new());
    for _ in 0..4 {
        processes.push(Process::start(&redis.url(), &origin, &[]).await);
    }
    for _ in 0..50 {
        requests.extend(processes.iter().map(|process| tokio::spawn(process.get("/1"))));
    }
    for process in &processes {
        eventually("all but its leader wait", || async { process.waiters().await == 49 }).await;
    }

    // Three processes poll. Each makes up to 20 reads before its pause has grown to 15 ms, and a
    // slow machine only polls less. The renewals of four leases have a read each, too.
    let started = Instant::now();
    polled(&redis, 180).await;
    let (reads, millis) = (u128::from(calls(&redis, "mget")), started.elapsed().as_millis());
    assert!(reads <= 3 * (20 + millis / 15) + 4 * (2 + millis / 250), "{reads} in {millis} ms");

    origin.open();
    assert!(finish(requests).await.iter().all(|seen| seen.text() == "v1"));
    assert_eq!((origin.calls(), lock_name(&redis)), (1, None));
}

#[tokio::test]
async fn those_who_waited_for_another_instance_are_answered_from_one_copy_in_the_near_tier() {
    for vary in [None, Some([("vary", "x-theme")])] {
        let (redis, origin) = (Redis::start(), Origin::gated());
        let app = async |builder: tower_output_cache::CacheBuilder| {
            let cache = builder.connect(redis.url()).await.unwrap();
            app_on(&cache, origin.respond(move |call| (vary, call.text)), policy())
        };
        let here = app(builder().near_capacity(0)).await;
        let there = app(builder().near_lease(LONG_LEASE)).await;
        origin.allow(1);
        until(&there, "/0", NEAR).await;
        let leader = start(&here, "/1", &[]);
        origin.called(2).await;
        let waiters: Vec<_> = (0..3).map(|_| start(&there, "/1", &[])).collect();
        polled(&redis, 10).await;
        origin.open();
        leader.await.unwrap();
        for seen in finish(waiters).await {
            assert_eq!(seen.outcome(), NEAR, "{vary:?}");
        }
    }
}

#[tokio::test]
async fn another_process_takes_over_from_a_killed_holder() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let mut holder = Process::start(&redis.url(), &origin, &[]).await;
    let other = Process::start(&redis.url(), &origin, &[]).await;
    let mut doomed = holder.connect().await;
    doomed.send("/1").await;
    origin.called(1).await;
    let requests: Vec<_> = (0..10).map(|_| tokio::spawn(other.get("/1"))).collect();
    eventually("the requests wait", || async { other.waiters().await == 9 }).await;
    polled(&redis, 2).await;
    assert_eq!(origin.calls(), 1);

    let left: i64 = redis.run(&["PTTL", &lock_name(&redis).unwrap()]);
    assert!((1..=3000).contains(&left), "the lock has {left} ms left");
    holder.server.kill();
    origin.called(2).await;
    origin.open();
    assert!(finish(requests).await.iter().all(|seen| seen.text() == "v1"));
    assert_eq!(origin.calls(), 2);
}

#[tokio::test]
async fn the_lock_is_renewed_while_the_handler_runs() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let (_cache, app) = instance(builder(), &redis.url(), &origin).await;
    let request = start(&app, "/1", &[]);
    origin.called(1).await;
    let lock = lock_name(&redis).unwrap();
    let owner: String = redis.run(&["GET", &lock]);
    for _ in 0..2 {
        redis.run::<()>(&["PERSIST", &lock]);
        eventually("it gets a new expiry", || async { redis.run::<i64>(&["PTTL", &lock]) > 0 })
            .await;
    }
    assert_eq!(redis.run::<String>(&["GET", &lock]), owner);
    origin.open();
    assert_eq!(request.await.unwrap().outcome(), STORED);
}

#[tokio::test]
async fn only_its_owner_renews_or_releases_a_lock() {
    const RIVAL: &str = "1111111111111111";
    for ending in ["stored", "declined", "abandoned"] {
        let (redis, origin) = (Redis::start(), Origin::gated());
        let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
        let route = origin.respond(move |_| ((ending == "declined").then_some(NoStore), "text"));
        let request = start(&app_on(&cache, route, policy()), "/1", &[]);
        origin.called(1).await;
        let lock = lock_name(&redis).unwrap();
        redis.run::<()>(&["SET", &lock, RIVAL]);
        let tried = async || {
            reset_counts(&redis);
            eventually("the old owner tries", || async { calls(&redis, "evalsha") > 0 }).await;
        };
        tried().await;
        if ending == "abandoned" {
            request.abort()
        } else {
            origin.open()
        }
        tried().await;
        let _ = request.await;
        let left: (String, i64) = (redis.run(&["GET", &lock]), redis.run(&["PTTL", &lock]));
        assert_eq!(left, (RIVAL.to_owned(), -1), "{ending}");
    }
}

#[tokio::test]
async fn nobody_elsewhere_waits_on_after_an_unshareable_response() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let route = origin.respond(|call| ([("set-cookie", "id=1")], call.number.to_string()));
    let connect = || builder().near_capacity(0).connect(redis.url());
    let caches = [connect().await.unwrap(), connect().await.unwrap(), connect().await.unwrap()];
    let [first, second, third] =
        caches.each_ref().map(|cache| app_on(cache, route.clone(), policy()));
    let mut requests = start_many(&first, "/1", 1);
    origin.called(1).await;
    requests.extend(start_many(&second, "/1", 10));
    eventually("the requests wait", || async { caches[1].stats().waiters == 9 }).await;
    polled(&redis, 2).await;

    // Only the first call may end, so these all run at once.
    origin.allow(1);
    origin.called(11).await;
    requests.extend(start_many(&third, "/1", 10));
    origin.called(21).await;
    origin.open();
    let bodies: std::collections::HashSet<_> =
        finish(requests).await.into_iter().map(|seen| seen.body).collect();
    assert_eq!(bodies.len(), 21);
}

#[tokio::test]
async fn without_the_lock_each_instance_makes_one_call() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let mut requests = Vec::new();
    for calls in 1..=3 {
        let cache = builder().connect(redis.url()).await.unwrap();
        let app = app_on(&cache, origin.route(), policy().fleet_lock(false));
        requests.extend(start_many(&app, "/1", 10));
        eventually("the requests wait", || async { cache.stats().waiters == 9 }).await;
        origin.called(calls).await;
    }
    assert_eq!(lock_name(&redis), None);
    origin.open();
    finish(requests).await;
    assert_eq!(origin.calls(), 3);
}
