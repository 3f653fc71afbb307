use std::time::Duration;

use tokio::time::{Instant, advance};
use tower_output_cache::{Cache, CachePolicy, CacheTtl};

use crate::support::*;

const MS: Duration = Duration::from_millis(1);

#[tokio::test(start_paused = true)]
async fn a_ttl_counts_in_milliseconds_and_age_in_seconds() {
    let app = app(Origin::new().route(), CachePolicy::ttl(2500 * MS));
    get(&app, "/1").await;
    advance(2498 * MS).await;
    assert_eq!(get(&app, "/1").await.header("age"), "2");
    advance(2 * MS).await;
    assert!(!get(&app, "/1").await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn zero_stores_nothing_and_the_longest_ttl_is_a_year() {
    let (origin, logs) = (Origin::new(), Logs::capture(tracing::Level::WARN));
    assert_eq!(
        get(&app(origin.route(), CachePolicy::ttl(Duration::ZERO)), "/1").await.outcome(),
        "fwd=miss; detail=no-lifetime"
    );
    let endless = CachePolicy::ttl(Duration::MAX)
        .jitter(0.0)
        .max_wait(Duration::MAX)
        .refresh_ahead(Duration::ZERO);
    let app = app(origin.respond(|_| (CacheTtl(Duration::MAX), ())), endless);
    get(&app, "/1").await;
    assert_eq!((logs.count("use `CachePolicy::never()`"), logs.count("cut to a year")), (1, 1));
    advance(364 * 24 * HOUR).await;
    assert!(get(&app, "/1").await.is_hit());
    advance(24 * HOUR).await;
    assert!(!get(&app, "/1").await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_expiry_below_the_ttl() {
    let app = app(Origin::new().route(), CachePolicy::ttl(1000 * MS).jitter(0.5));
    for id in 0..600 {
        get(&app, &format!("/{id}")).await;
    }
    let mut hits = [0; 3];
    for (group, step) in [499, 251, 250].into_iter().enumerate() {
        advance(step * MS).await;
        for id in group * 200..group * 200 + 200 {
            hits[group] += u32::from(get(&app, &format!("/{id}")).await.is_hit());
        }
    }
    assert!(hits[0] == 200 && (40..160).contains(&hits[1]) && hits[2] == 0, "{hits:?}");
}

#[tokio::test(start_paused = true)]
async fn one_waiter_takes_over_from_a_leader_that_hangs() {
    let origin = Origin::new();
    let hangs_once = origin.clone();
    let route = axum::routing::get(async move || {
        if hangs_once.call().await.number == 1 {
            std::future::pending::<()>().await;
        }
        tokio::time::sleep(100 * MS).await;
    });
    let app = app(route, CachePolicy::ttl(HOUR));
    let _hung = start(&app, "/1", &[]);
    origin.called(1).await;
    let began = Instant::now();
    finish(start_many(&app, "/1", 100)).await;
    assert_eq!((origin.calls(), began.elapsed().as_secs()), (2, 10));
}

#[tokio::test(start_paused = true)]
async fn a_slow_leader_still_serves_those_who_waited_past_it() {
    let (origin, cache) = (Origin::gated(), Cache::memory());
    let app = app_on(&cache, origin.route(), CachePolicy::ttl(HOUR));
    let requests = start_many(&app, "/1", 50);
    origin.called(2).await;
    origin.allow(1);
    eventually("the waiters are served", || async { cache.stats().total.coalesced == 48 }).await;
    origin.open();
    finish(requests).await;
    assert_eq!(origin.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn no_waiter_waits_past_three_leaders() {
    let origin = Origin::gated();
    let app = app(origin.route(), CachePolicy::ttl(HOUR).max_wait(1000 * MS));
    let _requests = start_many(&app, "/1", 20);
    tokio::time::sleep(2900 * MS).await;
    assert_eq!(origin.calls(), 3);
    tokio::time::sleep(200 * MS).await;
    assert_eq!(origin.calls(), 20);
}

#[tokio::test(start_paused = true)]
async fn an_unshareable_key_coalesces_again_after_a_while() {
    let origin = Origin::gated();
    let app = app(
        origin.respond(|call| ((call.number == 1).then_some([("set-cookie", "a=1")]), ())),
        CachePolicy::ttl(HOUR),
    );
    origin.allow(1);
    get(&app, "/1").await;
    advance(5000 * MS).await;
    let _requests = start_many(&app, "/1", 10);
    tokio::time::sleep(MS).await;
    assert_eq!(origin.calls(), 2);
}
