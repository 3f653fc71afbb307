//! When an audit runs, what it counts as a mismatch, and what it leaves alone.

use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use axum::routing::{get as get_route, post};
use futures_util::{StreamExt, stream};
use tokio::time::{advance, sleep};
use tower_output_cache::{Cache, CachePolicy, MismatchCause};

use crate::rig::committed;
use crate::support::*;
use crate::trust::{SECOND, STALE, hourly, tally, verdicts};

#[tokio::test(start_paused = true)]
async fn the_client_gets_its_hit_at_once_and_the_entry_stays_as_it_is() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let app = app_on(&cache, origin.route(), hourly().audit(1.0));
    origin.allow(1);
    get(&app, "/1").await;
    origin.write();
    assert_eq!(get(&app, "/1").await.outcome(), "hit; detail=memory");
    origin.called(2).await;
    origin.open();
    assert_eq!(tally(&cache).await, (1, 1));
    assert_eq!(get(&app, "/1").await.text(), "v1");
}

#[tokio::test(start_paused = true)]
async fn about_the_chosen_share_of_hits_is_audited() {
    for (fraction, expected) in [(0.0, 0..=0), (0.25, 150..=350), (1.0, 1000..=1000)] {
        let (cache, origin) =
            (Cache::builder().audit(fraction).connect("memory:").await.unwrap(), Origin::new());
        let app = app_on(&cache, origin.route(), hourly());
        for _ in 0..=1000 {
            get(&app, "/1").await;
            verdicts(&cache).await;
        }
        let (audits, mismatches) = tally(&cache).await;
        assert!(expected.contains(&audits), "{audits} audits at {fraction}");
        assert_eq!((mismatches, origin.calls() as u64), (0, audits + 1));
    }
}

#[tokio::test]
async fn a_fraction_that_is_not_from_0_to_1_is_a_mistake() {
    for fraction in [-0.1, 5.0, f64::NAN] {
        let app = app(Origin::new().route(), hourly().audit(fraction));
        assert_eq!(get(&app, "/1").await.outcome(), "fwd=bypass; detail=misconfigured");
        let error = Cache::builder().audit(fraction).connect("memory:").await.unwrap_err();
        assert!(error.to_string().contains("from 0 to 1"));
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_excuses_a_difference_only_within_the_grace_period() {
    for (delay, is_soft, mismatches) in [(2900, false, 0), (2900, true, 0), (3100, false, 1)] {
        let cache = Cache::builder().audit_grace(3 * SECOND).connect("memory:").await.unwrap();
        let origin = Origin::new();
        let app = app_on(&cache, origin.route(), hourly().stale_if_error(HOUR).audit(1.0));
        get(&app, "/1").await;
        origin.write();
        get(&app, "/1").await;
        sleep(Duration::from_millis(delay)).await;
        if is_soft { cache.expire_tag("tag").await } else { cache.invalidate_tag("tag").await }
            .unwrap();
        assert_eq!(tally(&cache).await, (1, mismatches), "after {delay} ms");
    }
}

#[tokio::test]
async fn on_each_shared_store_it_finds_a_missing_invalidation_and_excuses_another_instances() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in [redis.url(), Memcached::url(&memcached)] {
        let connect = || builder().audit_grace(Duration::ZERO).connect(&url);
        let (cache, writer, origin) =
            (connect().await.unwrap(), connect().await.unwrap(), Origin::gated());
        let app = app_on(&cache, origin.route(), hourly().audit(1.0).max_wait(HOUR));
        origin.allow(1);
        get(&app, "/1").await;
        committed(&redis).await;
        origin.write();
        assert!(get(&app, "/1").await.is_hit());
        origin.called(2).await;
        writer.invalidate_tag("tag").await.unwrap();
        origin.open();
        assert_eq!(tally(&cache).await, (1, 0), "{url}");

        get(&app, "/1").await;
        committed(&redis).await;
        origin.write();
        assert!(get(&app, "/1").await.is_hit());
        assert_eq!(tally(&cache).await, (2, 1), "{url}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_expires_during_the_grace_period_was_still_wrong() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let app = app_on(&cache, origin.route(), CachePolicy::ttl(SECOND / 2).audit(1.0));
    get(&app, "/1").await;
    origin.write();
    get(&app, "/1").await;
    assert_eq!(tally(&cache).await, (1, 1));
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_stale_by_design_is_not_audited() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let app = app_on(&cache, origin.route(), hourly().stale_while_revalidate(HOUR).audit(1.0));
    get(&app, "/1").await;
    origin.write();
    advance(HOUR).await;
    assert_eq!(get(&app, "/1").await.outcome(), STALE);
    assert_eq!(tally(&cache).await, (0, 0));
}

#[tokio::test(start_paused = true)]
async fn another_status_is_a_mismatch_unless_the_handler_failed() {
    for (later, mismatches) in [(403, 1), (404, 1), (429, 0), (500, 0), (0, 0)] {
        let cache = Cache::memory();
        // No status is 0, so that one panics.
        let route = Origin::new().respond(move |call| {
            (StatusCode::from_u16(if call.number == 1 { 200 } else { later }).unwrap(), "the same")
        });
        let app = app_on(&cache, route, hourly().audit(1.0));
        get(&app, "/1").await;
        assert_eq!(get(&app, "/1").await.status, 200);
        assert_eq!(tally(&cache).await, (1, mismatches), "{later}");
        assert_eq!(cache.stats().audited_routes["/{id}"].inconclusive, 1 - mismatches);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_disagrees_with_itself_is_reported_once_and_not_as_a_mismatch() {
    let (logs, cache, origin) =
        (Logs::capture(tracing::Level::WARN), Cache::memory(), Origin::new());
    let app =
        app_on(&cache, origin.respond(|call| format!("at {}", call.number)), hourly().audit(1.0));
    for _ in 0..8 {
        get(&app, "/1").await;
        get(&app, "/1").await;
        sleep(HOUR / 10).await;
    }
    let audits = &verdicts(&cache).await.audited_routes["/{id}"];
    assert_eq!((audits.is_unstable, audits.mismatches), (true, 0));
    assert_eq!(audits.latest.as_ref().unwrap().cause, MismatchCause::UnstableHandler);
    assert_eq!((logs.count("disagrees with itself"), logs.text().lines().count()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_second_write_during_the_audit_does_not_make_the_handler_unstable() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let app = app_on(&cache, origin.route(), hourly().audit(1.0));
    get(&app, "/1").await;
    origin.write();
    get(&app, "/1").await;
    sleep(SECOND / 2).await;
    origin.write();
    assert_eq!(tally(&cache).await, (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_comparison_of_ones_own_ignores_a_timestamp_and_nothing_else() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let route = origin.respond(|call| format!("{} at {}", call.text, call.number));
    let app = app_on(
        &cache,
        route,
        hourly().audit(1.0).compare_with(|cached, fresh| cached[..2] == fresh[..2]),
    );
    get(&app, "/1").await;
    get(&app, "/1").await;
    assert_eq!(tally(&cache).await, (1, 0));
    origin.write();
    get(&app, "/1").await;
    assert_eq!(tally(&cache).await, (2, 1));
}

#[tokio::test(start_paused = true)]
async fn the_handler_gets_a_posts_body_each_time_and_no_condition_or_range() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let reader = origin.clone();
    let search = post(async move |query: String| format!("{query} {}", reader.call().await.text));
    let app = app_on(&cache, search, hourly().key_body().audit(1.0));
    let ask = async || send(&app, request("POST", "/1", &[]).map(|_| Body::from("tea"))).await;
    ask().await;
    assert!(ask().await.is_hit());
    assert_eq!(tally(&cache).await, (1, 0));
    origin.write();
    ask().await;
    assert_eq!(tally(&cache).await, (2, 1));

    let app = app_on(
        &cache,
        origin.respond(|call| format!("{} headers", call.headers.len())),
        hourly().audit(1.0),
    );
    get(&app, "/1").await;
    let etag = get(&app, "/1").await.header("etag").to_owned();
    assert_eq!(get_with(&app, "/1", &[("if-none-match", &etag)]).await.status, 304);
    assert_eq!(get_with(&app, "/1", &[("range", "bytes=0-0")]).await.status, 206);
    assert!(send(&app, request("HEAD", "/1", &[])).await.is_hit());
    assert_eq!(tally(&cache).await, (5, 1));
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_compared_whole_and_an_endless_one_is_given_up() {
    for (chunks, mismatches) in [(2, 0), (3, 1), (usize::MAX, 0)] {
        let cache = Cache::memory();
        let route = Origin::new().respond(move |call| {
            let chunks = stream::iter(0..if call.number == 1 { 2 } else { chunks });
            Body::from_stream(
                chunks
                    .then(async |_| Ok::<_, std::io::Error>((sleep(SECOND / 10).await, "chunk").1)),
            )
        });
        let app = app_on(&cache, route, hourly().audit(1.0));
        get(&app, "/1").await;
        get(&app, "/1").await;
        assert_eq!(tally(&cache).await, (1, mismatches), "{chunks}");
    }
}

#[tokio::test(start_paused = true)]
async fn audits_are_bounded_in_number_and_in_time() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let app = app_on(&cache, origin.route(), hourly().audit(1.0));
    origin.allow(1);
    for _ in 0..=200 {
        get(&app, "/1").await;
    }
    sleep(SECOND).await;
    let stats = cache.stats();
    assert_eq!(
        (origin.calls(), stats.pending_audits, stats.audited_routes["/{id}"].skipped),
        (9, 64, 136)
    );
    assert_eq!(tally(&cache).await, (64, 0));
}

#[tokio::test(start_paused = true)]
async fn an_audit_gives_its_place_to_a_fill_and_takes_none_that_a_fill_has() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let app =
        app_on(&cache, origin.route(), hourly().audit(1.0).max_concurrent_fills(1).max_wait(HOUR));
    origin.allow(1);
    get(&app, "/1").await;
    get(&app, "/1").await;
    origin.called(2).await;
    let miss = start(&app, "/2", &[]);
    origin.called(3).await;
    assert_eq!(tally(&cache).await, (1, 0));

    assert!(get(&app, "/1").await.is_hit());
    assert_eq!((tally(&cache).await, origin.calls()), ((2, 0), 3));
    origin.open();
    assert_eq!(miss.await.unwrap().outcome(), "fwd=miss; stored");
}

#[tokio::test(start_paused = true)]
async fn the_handler_runs_in_its_requests_context() {
    tokio::task_local!(static LANGUAGE: &'static str);
    let builder = Cache::builder().background_context(|work| LANGUAGE.scope(LANGUAGE.get(), work));
    let cache = builder.connect("memory:").await.unwrap();
    let app = app_on(&cache, get_route(async || LANGUAGE.get()), hourly().audit(1.0));
    for (language, expected) in [("fr", (0, 0)), ("fr", (1, 0)), ("de", (2, 1))] {
        LANGUAGE.scope(language, get(&app, "/1")).await;
        assert_eq!(tally(&cache).await, expected);
    }
}
