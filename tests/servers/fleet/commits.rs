//! Commits that follow their answers, as they do under a lease.

use std::time::Duration;

use axum::Router;
use tower_output_cache::{Cache, CacheBuilder};

use crate::rig::*;
use crate::support::*;

/// Only a commit takes this to the store.
const PAGE: &str = "the page";

struct Instance {
    link: Proxy,
    cache: Cache,
    app: Router,
}

async fn join(redis: &Redis, origin: &Origin, settings: CacheBuilder, size: usize) -> Instance {
    let link = Proxy::to(redis.server.port);
    let cache = settings.near_lease(LONG_LEASE).connect(link.url()).await.unwrap();
    let route = origin.respond(move |call| format!("{} {PAGE}{}", call.text, " ".repeat(size)));
    Instance { app: app_on(&cache, route, policy()), link, cache }
}

/// It has a lease, and its next commit is held up.
async fn leased(redis: &Redis, origin: &Origin, size: usize) -> Instance {
    let instance = join(redis, origin, builder().compress_above(usize::MAX), size).await;
    until(&serve(&instance.cache, &Origin::new()), "/0", NEAR).await;
    committed(redis).await;
    instance.link.hold(PAGE);
    instance
}

async fn answer_ahead_of_its_commit(Instance { link, app, .. }: &Instance) {
    assert_eq!(get(app, "/1").await.outcome(), STORED);
    eventually("the commit is held", || async { link.is_holding() }).await;
}

fn entries(redis: &Redis) -> usize {
    redis.run::<Vec<String>>(&["KEYS", "toc:e:*"]).len()
}

#[tokio::test]
async fn the_next_request_is_a_hit_on_any_instance_before_the_commit_has_landed() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (here, there) =
        (leased(&redis, &origin, 0).await, join(&redis, &origin, builder(), 0).await);
    answer_ahead_of_its_commit(&here).await;
    assert_eq!((get(&here.app, "/1").await.outcome(), entries(&redis)), (NEAR, 1));

    reset_counts(&redis);
    let next = start(&there.app, "/1", &[]);
    eventually("it polls the lock", || async { calls(&redis, "mget") > 5 }).await;
    here.link.release();
    assert!(next.await.unwrap().is_hit());
    assert_eq!(origin.calls(), 1);
}

#[tokio::test]
async fn a_request_that_waits_for_no_handler_waits_a_moment_for_a_commit() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let here = leased(&redis, &origin, 0).await;
    let there = join(&redis, &origin, builder().near_capacity(0), 0).await;
    answer_ahead_of_its_commit(&here).await;
    let head = || send(&there.app, request("HEAD", "/1", &[]));
    assert_eq!(head().await.outcome(), "fwd=miss; detail=head", "but not for ever");

    there.link.delay(Delay::Answers(Duration::from_millis(300)));
    let before = there.link.round_trips();
    let (seen, ()) = tokio::join!(head(), async {
        eventually("it has met the lock", || async { there.link.round_trips() >= before + 2 })
            .await;
        here.link.release();
    });
    assert_eq!(seen.outcome(), SHARED);
}

#[tokio::test]
async fn without_a_lease_the_answer_waits_for_its_commit() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let here = join(&redis, &origin, builder().near_capacity(0), 0).await;
    here.link.hold(PAGE);
    let miss = start(&here.app, "/1", &[]);
    eventually("the commit is held", || async { here.link.is_holding() }).await;
    assert!(!miss.is_finished());
    here.link.release();
    assert_eq!((miss.await.unwrap().outcome(), entries(&redis)), (STORED, 1));
}

#[tokio::test]
async fn an_invalidation_that_overtakes_the_commit_ends_the_entry_everywhere() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let (here, there) =
        (leased(&redis, &origin, 0).await, join(&redis, &origin, builder(), 0).await);
    answer_ahead_of_its_commit(&here).await;
    origin.write();
    there.cache.invalidate_tag("item:1").await.unwrap();
    here.link.release();
    committed(&redis).await;
    assert_eq!(entries(&redis), 1);
    for app in [&here.app, &there.app] {
        assert!(get(app, "/1").await.text().starts_with("v2"));
    }
}

#[tokio::test]
async fn shutdown_waits_for_the_commit() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let here = leased(&redis, &origin, 0).await;
    answer_ahead_of_its_commit(&here).await;
    let cache = here.cache.clone();
    let shutdown = tokio::spawn(async move { cache.shutdown().await });
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert!(!shutdown.is_finished());
    here.link.release();
    shutdown.await.unwrap().unwrap();
    assert_eq!(entries(&redis), 2);
}

#[tokio::test]
async fn a_slow_store_has_at_most_16_mib_of_commits_to_come() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    let here = leased(&redis, &origin, 900 << 10).await;
    let mut misses = Vec::new();
    for id in 1..=24 {
        misses.push(start(&here.app, &format!("/{id}"), &[]));
        origin.called(id).await;
    }
    origin.open();
    let answered = || misses.iter().filter(|miss| miss.is_finished()).count();
    eventually("18 of 900 KiB are answered", || async { answered() >= 18 }).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert_eq!(answered(), 18);
    here.link.release();
    assert!(finish(misses).await.iter().all(|seen| seen.outcome() == STORED));
    committed(&redis).await;
    assert_eq!(entries(&redis), 25);
}
