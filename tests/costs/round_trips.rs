//! What a miss, a hit and an invalidation ask of Redis: round trips and commands.

use std::time::Instant;

use axum::Router;
use tower_output_cache::{Cache, CacheBuilder, CachePolicy, CacheTags};

use crate::meter;
use crate::rig::*;
use crate::support::*;

async fn connect(redis: &Redis, settings: CacheBuilder) -> (Cache, Proxy) {
    let link = Proxy::to(redis.server.port);
    (settings.near_lease(LONG_LEASE).connect(link.url()).await.unwrap(), link)
}

/// Fills pages until the instance expects misses of this route, and has a lease if it can get one.
async fn warm_up(app: &Router, redis: &Redis, hit: &str) {
    until(app, "/0", hit).await;
    for id in 1..5 {
        get(app, &format!("/{id}")).await;
    }
    committed(redis).await;
}

/// The least that `count` rises by during one of 20 runs of `work`, which leaves out renewals.
async fn least(count: impl Fn() -> usize, mut work: impl AsyncFnMut(u32)) -> usize {
    let mut least = usize::MAX;
    for id in 100..120 {
        let before = count();
        work(id).await;
        least = least.min(count() - before);
    }
    least
}

fn all_commands(redis: &Redis) -> usize {
    let mut commands = commands(redis);
    commands.remove("keys");
    commands.values().sum::<u64>() as usize
}

#[tokio::test]
async fn a_miss_is_two_round_trips_and_a_hit_one_with_handler_tags_and_vary() {
    let pause_reads = crate::rig::PauseReads::from_now();
    let redis = Redis::start();
    let route = Origin::new()
        .respond(|call| (CacheTags::new(["a", "b"]), [("vary", "x-theme")], call.text));
    let mut instances = Vec::new();
    for _ in 0..2 {
        let (cache, link) = connect(&redis, builder().near_capacity(0)).await;
        instances.push((app_on(&cache, route.clone(), policy()), link));
    }
    // A route's first misses are a surprise. And an instance that didn't fill an entry first has to
    // learn what it varies by, and its tags.
    for (instance, path, theme, hit, expected) in [
        (0, "/1", "dark", false, 3),
        (0, "/2", "dark", false, 3),
        (0, "/3", "dark", false, 2),
        (0, "/1", "dark", true, 1),
        (0, "/1", "light", false, 2),
        (0, "/1", "dark", true, 1),
        (1, "/1", "dark", true, 3),
        (1, "/1", "dark", true, 1),
    ] {
        let (app, link) = &instances[instance];
        let (before, started) = (link.round_trips(), Instant::now());
        assert_eq!(get_with(app, path, &[("x-theme", theme)]).await.is_hit(), hit);
        // A fill that a busy machine draws out also renews its lock.
        let renewals = (started.elapsed().as_millis() / 750) as usize;
        let (round_trips, reads) = (link.round_trips() - before, pause_reads.at_most() as usize);
        assert!(
            (expected..=expected + renewals + reads).contains(&round_trips),
            "{instance} {path} {theme} {round_trips}"
        );
    }
}

#[tokio::test]
async fn under_a_lease_a_miss_waits_for_one_round_trip_also_after_an_invalidation() {
    let redis = Redis::start();
    let (cache, link) = connect(&redis, builder()).await;
    let route = Origin::new().respond(|_| (CacheTags::new(["list"]), "the page"));
    let app = app_on(&cache, route, policy());
    warm_up(&app, &redis, NEAR).await;
    // An instance applies its own invalidation again when the log brings it, which may be after the call
    // has returned. A fill that began in between has to wait for the store's verdict.
    let writer = builder().connect(redis.url()).await.unwrap();
    for _ in ["never stored", "invalidated"] {
        let miss = async |id| {
            link.hold("the page");
            let before = link.round_trips();
            assert_eq!(get(&app, &format!("/{id}")).await.outcome(), STORED);
            let round_trips = link.round_trips() - before;
            eventually("the commit follows", || async { link.is_holding() }).await;
            link.release();
            committed(&redis).await;
            round_trips
        };
        assert_eq!(miss(7).await.min(miss(8).await).min(miss(9).await), 1);
        writer.invalidate_tag("list").await.unwrap();
    }
}

#[tokio::test]
async fn twenty_shared_tags_add_no_command_to_a_miss() {
    for tags in [0, 20] {
        let redis = Redis::start();
        let (cache, _link) = connect(&redis, builder()).await;
        let shared_tags = move || CacheTags::new((0..tags).map(|tag| format!("list:{tag}")));
        let app =
            app_on(&cache, Origin::new().respond(move |_| (shared_tags(), "a page")), policy());
        warm_up(&app, &redis, NEAR).await;
        let miss = async |id| {
            get(&app, &format!("/{id}")).await;
            committed(&redis).await;
        };
        let commands = least(|| all_commands(&redis), miss).await;
        assert!(commands <= COMMANDS_OF_A_MISS + usize::from(tags > 0), "{tags}: {commands}");
    }
}

/// Those inside its two scripts too. The page has two stamps of its own to make and to prolong.
const COMMANDS_OF_A_MISS: usize = 14;

#[tokio::test]
async fn a_hit_from_the_store_is_one_command_even_right_after_misses() {
    let redis = Redis::start();
    let (cache, _link) = connect(&redis, builder().near_capacity(0)).await;
    let app = serve(&cache, &Origin::new());
    warm_up(&app, &redis, SHARED).await;
    let scripts = calls(&redis, "evalsha");
    let hit = async |id| assert_eq!(get(&app, &format!("/{}", id % 5)).await.outcome(), SHARED);
    assert_eq!(least(|| all_commands(&redis), hit).await, 1);
    assert_eq!(calls(&redis, "evalsha"), scripts);
}

#[tokio::test]
async fn an_invalidation_is_two_round_trips_and_a_burst_of_them_shares_its_polls() {
    let redis = Redis::start();
    let (member, _member_link) = connect(&redis, builder()).await;
    warm_up(&serve(&member, &Origin::new()), &redis, NEAR).await;
    let (writer, link) = connect(&redis, builder()).await;
    // Whatever the member has to do, it has done by the time that the writer hears of its record.
    link.delay(Delay::Answers(std::time::Duration::from_millis(10)));
    let invalidate = async |id| writer.invalidate_tag(format!("item:{id}")).await.unwrap();
    assert_eq!(least(|| link.round_trips(), invalidate).await, 2);

    reset_counts(&redis);
    let start = |id| {
        let writer = writer.clone();
        tokio::spawn(async move { writer.invalidate_tag(format!("item:{id}")).await.unwrap() })
    };
    finish((0..200).map(start).collect::<Vec<_>>()).await;
    // Each invalidation's script reads the roster once. The rest are polls.
    assert!(calls(&redis, "hgetall") < 200 + 50, "{:?}", commands(&redis));
    assert!(all_commands(&redis) < 200 * 11, "{:?}", commands(&redis));
}

#[tokio::test]
async fn a_miss_allocates_little_on_the_requests_thread() {
    let redis = Redis::start();
    let handler = || axum::routing::get(async || "a page");
    let mut counts = Vec::new();
    for (url, hit) in [("memory:".to_owned(), "hit; detail=memory"), (redis.url(), NEAR)] {
        let cache = builder().near_lease(LONG_LEASE).connect(url).await.unwrap();
        let app = app_on(&cache, handler(), policy()).with_state(());
        let bare = app_on(&cache, handler(), CachePolicy::never()).with_state(());
        warm_up(&app, &redis, hit).await;
        // A lone miss costs most, since it starts the task that sends commits. On a busy machine each is alone.
        let cost = async |app| {
            let lone_miss = async |id| {
                std::thread::sleep(std::time::Duration::from_millis(30));
                get(app, &format!("/{id}")).await;
            };
            least(meter::allocations, lone_miss).await
        };
        counts.push(cost(&app).await - cost(&bare).await);
    }
    assert!(counts[0] <= 55 && counts[1] <= 69, "{counts:?}");
}
