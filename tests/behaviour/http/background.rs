use axum::Extension;
use tokio::time::{advance, sleep};
use tower_output_cache::CachePolicy;
use tracing::Instrument;

use crate::http::site::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn refresh_ahead_renews_a_hot_entry_before_it_expires() {
    let policy = CachePolicy::ttl(MINUTE).refresh_ahead(10 * SECOND);
    let site = Site::new(policy, &[]).aged(49 * SECOND).await;
    for (wait, text, calls) in [(0, "v1", 1), (2, "v1", 2), (20, "v2", 2)] {
        advance(wait * SECOND).await;
        let seen = site.get(&[]).await;
        settle().await;
        assert_eq!((seen.text(), seen.outcome()), (text, "hit; detail=memory"));
        assert_eq!(site.origin.calls(), calls);
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_longer_than_the_ttl_does_not_refresh_on_every_hit() {
    let site = Site::new(CachePolicy::ttl(MINUTE).refresh_ahead(HOUR), &[]);
    for _ in 0..50 {
        site.get(&[]).await;
        sleep(SECOND).await;
    }
    assert_eq!(site.origin.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn at_most_64_refreshes_run_and_one_that_hangs_gives_way() {
    let site = Site::new(CachePolicy::ttl(SECOND).stale_while_revalidate(HOUR), &[]);
    site.origin.allow(100);
    for (wait, calls) in [(SECOND, 100), (SECOND, 164), (MINUTE, 164), (SECOND, 228)] {
        for id in 0..100 {
            assert_seen(&get(&site.app, &format!("/{id}")).await, 200, "v1");
        }
        sleep(wait).await;
        assert_eq!(site.origin.calls(), calls);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_panics_is_tried_again() {
    let route = Origin::new().respond(|call| {
        assert_ne!(call.number, 2, "this handler panics on purpose");
        call.number.to_string()
    });
    let app = app(route, CachePolicy::ttl(MINUTE).stale_while_revalidate(HOUR));
    for (wait, text) in [(MINUTE, "1"), (SECOND, "1"), (SECOND, "1"), (SECOND, "3")] {
        assert_seen(&get(&app, "/1").await, 200, text);
        sleep(wait).await;
    }
}

#[tokio::test(start_paused = true)]
async fn background_work_keeps_the_requests_extensions_and_span() {
    let policy = CachePolicy::ttl(MINUTE);
    for policy in [
        policy.clone().stale_while_revalidate(HOUR),
        policy.stale_if_error(HOUR).soft_timeout(SECOND),
    ] {
        let logs = Logs::capture(tracing::Level::INFO);
        let route = axum::routing::get(async |Extension(name): Extension<&'static str>| {
            sleep(5 * SECOND).await;
            tracing::info!("handled");
            name
        });
        let app = app(route, policy);
        let ask = async |name: &'static str| {
            let mut request = request("GET", "/1", &[]);
            request.extensions_mut().insert(name);
            send(&app, request).instrument(tracing::info_span!("request", name)).await
        };
        ask("first").await;
        advance(MINUTE).await;
        assert_seen(&ask("second").await, 200, "first");
        sleep(10 * SECOND).await;
        assert_seen(&ask("third").await, 200, "second");
        assert_eq!((logs.count("handled"), logs.count("second")), (2, 1), "{}", logs.text());
    }
}

#[tokio::test]
async fn a_fleet_refreshes_once() {
    let (redis, origin) = (Redis::start(), Origin::gated());
    // Only the first response is short-lived.
    let route = origin.respond(|call| {
        let ttl = if call.number == 1 { SECOND / 1000 } else { HOUR };
        (tower_output_cache::CacheTtl(ttl), call.text)
    });
    let mut fleet = Vec::new();
    for _ in 0..3 {
        let cache = builder().connect(redis.url()).await.unwrap();
        let policy = CachePolicy::ttl(HOUR).stale_while_revalidate(HOUR).max_wait(HOUR);
        fleet.push(app_on(&cache, route.clone(), policy));
    }
    origin.allow(1);
    get(&fleet[0], "/1").await;
    origin.write();
    for app in &fleet {
        let is_stale = || async { get(app, "/1").await.outcome().contains("stale") };
        eventually("the entry is served stale", is_stale).await;
    }
    origin.called(2).await;
    origin.open();
    for app in &fleet {
        eventually("the refresh arrives", || async { get(app, "/1").await.text() == "v2" }).await;
    }
    assert_eq!(origin.calls(), 2);
}
