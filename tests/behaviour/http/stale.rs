use tokio::time::{Instant, advance, sleep};
use tower_output_cache::CachePolicy;

use crate::http::site::*;
use crate::support::*;

fn if_error() -> CachePolicy {
    CachePolicy::ttl(MINUTE).stale_if_error(HOUR)
}

fn while_revalidating() -> CachePolicy {
    CachePolicy::ttl(MINUTE).stale_while_revalidate(HOUR)
}

/// A site that has just expired `v1`, and whose handler would answer `v2`.
async fn expired(policy: CachePolicy) -> Site {
    Site::new(policy, &[]).aged(MINUTE).await
}

#[tokio::test(start_paused = true)]
async fn a_burst_is_answered_stale_at_once_and_refreshed_once() {
    let site = expired(while_revalidating()).await;
    site.origin.allow(1);
    for seen in finish(start_many(&site.app, "/1", 50)).await {
        assert_eq!((seen.text(), seen.outcome()), ("v1", "hit; detail=stale-while-revalidate"));
        assert_eq!(seen.header("age"), "60");
    }
    site.origin.open();
    settle().await;
    let seen = site.get(&[]).await;
    assert_eq!((seen.text(), seen.header("age"), site.origin.calls()), ("v2", "0", 2));
}

#[tokio::test(start_paused = true)]
async fn past_its_window_an_entry_is_of_no_use() {
    let site = expired(while_revalidating().stale_if_error(HOUR)).await;
    advance(HOUR).await;
    site.answer(503, &[]);
    assert_seen(&site.get(&[]).await, 503, "v2");
}

#[tokio::test(start_paused = true)]
async fn a_refresh_asks_for_the_whole_response() {
    let site = expired(while_revalidating()).await;
    assert_seen(&site.get(&[("range", "bytes=1-"), ("if-none-match", "\"x\"")]).await, 206, "1");
    settle().await;
    assert_eq!((site.asked("range"), site.asked("if-none-match")), (None, None));
    assert_seen(&site.get(&[]).await, 200, "v2");
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_keeps_the_entry_and_pauses() {
    let site = expired(while_revalidating()).await;
    site.answer(500, &[]);
    for _ in 0..5 {
        assert_seen(&site.get(&[]).await, 200, "v1");
        settle().await;
    }
    assert_eq!(site.origin.calls(), 2);
    site.answer(200, &[]);
    advance(SECOND).await;
    site.get(&[]).await;
    settle().await;
    assert_seen(&site.get(&[]).await, 200, "v2");
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_finds_the_page_gone_or_private_ends_the_entry() {
    for (status, fields) in [(404, &[][..]), (200, &[(CC, "private")])] {
        let site = expired(while_revalidating()).await;
        site.answer(status, fields);
        site.get(&[]).await;
        settle().await;
        assert_seen(&site.get(&[]).await, status, "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_body_that_breaks_is_a_failure_like_any_other() {
    let breaks = |at_once| {
        Origin::new().respond(move |call| match call.number {
            1 => "whole".into(),
            _ if at_once => {
                axum::body::Body::from_stream(futures_util::stream::iter([Ok("a"), Err("broken")]))
            }
            _ => trickle(vec![Ok("a"), Err("broken")]),
        })
    };
    for app in [app(breaks(false), while_revalidating()), app(breaks(true), if_error())] {
        get(&app, "/1").await;
        for _ in 0..3 {
            sleep(MINUTE).await;
            assert_seen(&get(&app, "/1").await, 200, "whole");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn stale_covers_a_5xx_and_a_service_error_but_no_4xx() {
    let site = expired(if_error()).await;
    for status in [Some(500), Some(503), None] {
        status.map_or_else(|| site.fail(), |status| site.answer(status, &[]));
        let seen = site.get(&[]).await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", "hit; detail=stale-if-error"));
        assert_eq!(site.send("HEAD", &[]).await.status, 200);
    }
    site.answer(404, &[]);
    assert_seen(&site.get(&[]).await, 404, "v2");
    site.fail();
    assert_eq!(site.get(&[]).await.status, 502);
}

#[tokio::test(start_paused = true)]
async fn one_failure_serves_stale_to_all_who_waited() {
    let site = expired(if_error()).await;
    site.fail();
    site.origin.allow(1);
    let requests = start_many(&site.app, "/1", 20);
    settle().await;
    site.origin.open();
    finish(requests).await.iter().for_each(|seen| assert_seen(seen, 200, "v1"));
    assert_eq!(site.origin.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_soft_timeout_serves_stale_and_the_late_answer_is_stored() {
    let site = expired(if_error().soft_timeout(SECOND)).await;
    site.origin.allow(1);
    let began = Instant::now();
    let answers = finish(start_many(&site.app, "/1", 200)).await;
    answers.iter().for_each(|seen| assert_seen(seen, 200, "v1"));
    assert_eq!(began.elapsed().as_secs(), 1);

    // Those who only waited leave nothing behind that could call the handler later.
    sleep(45 * SECOND).await;
    site.origin.open();
    settle().await;
    assert_seen(&site.get(&[]).await, 200, "v2");
    assert_eq!(site.origin.calls(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_soft_timeout_with_nothing_to_offer_keeps_waiting() {
    let site = Site::new(if_error().soft_timeout(SECOND), &[]);
    site.origin.allow(0);
    let request = start(&site.app, "/1", &[]);
    sleep(5 * SECOND).await;
    site.origin.open();
    assert_seen(&request.await.unwrap(), 200, "v1");
}

#[tokio::test(start_paused = true)]
async fn an_invalidated_entry_is_never_served_stale() {
    let site = expired(while_revalidating().stale_if_error(HOUR)).await;
    site.cache.invalidate_path("/1").await.unwrap();
    site.answer(500, &[]);
    assert_seen(&site.get(&[]).await, 500, "v2");

    for policy in [if_error(), if_error().soft_timeout(SECOND)] {
        let site = expired(policy).await;
        site.answer(500, &[]);
        site.origin.allow(1);
        let requests = start_many(&site.app, "/1", 3);
        settle().await;
        site.cache.invalidate_path("/1").await.unwrap();
        sleep(2 * SECOND).await;
        site.origin.open();
        finish(requests).await.iter().for_each(|seen| assert_seen(seen, 500, "v2"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_allows_stale_while_revalidate_by_its_headers() {
    for (directives, after, stale) in [
        ("max-age=10, stale-while-revalidate=20", 29, true),
        ("max-age=10, stale-while-revalidate=20", 30, false),
        ("max-age=0, Stale-While-Revalidate=\"20\"", 5, true),
        ("s-maxage=10, stale-while-revalidate=20", 15, true),
        ("max-age=10, stale-while-revalidate=20, must-revalidate", 15, false),
        ("max-age=10, stale-while-revalidate=20, proxy-revalidate", 15, false),
        ("no-cache, stale-while-revalidate=20", 5, false),
        ("max-age=10, stale-if-error=20", 15, false),
    ] {
        let site = Site::shared(&[(CC, directives)]).aged(after * SECOND).await;
        assert_eq!(site.get(&[]).await.text() == "v1", stale, "{directives} after {after}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_response_says_which_failures_it_may_cover() {
    for (directives, covers_5xx, covers_outage) in [
        ("max-age=10, stale-if-error=20", true, true),
        ("s-maxage=10, stale-if-error=20", true, true),
        ("max-age=10, stale-if-error=5", false, false),
        ("max-age=10, stale-if-error=20, must-revalidate", false, false),
        ("max-age=10", false, true),
        ("max-age=10, must-revalidate", false, false),
        ("max-age=10, proxy-revalidate", false, false),
        ("max-age=10, no-cache", false, false),
        ("s-maxage=10", false, false),
    ] {
        for (outage, covered) in [(false, covers_5xx), (true, covers_outage)] {
            let site = Site::shared(&[(CC, directives), ("etag", "\"a\"")]).aged(20 * SECOND).await;
            if outage {
                site.fail()
            } else {
                site.answer(503, &[])
            }
            assert_eq!(site.get(&[]).await.status == 200, covered, "{directives}, {outage}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_5xx_leaves_the_entry_for_the_outage_that_follows() {
    let site = Site::shared(&[(CC, "max-age=10")]).aged(MINUTE).await;
    site.answer(503, &[]);
    assert_eq!(site.get(&[]).await.status, 503);
    site.fail();
    assert_seen(&site.get(&[]).await, 200, "v1");
    advance(HOUR).await;
    assert_eq!(site.get(&[]).await.status, 502);
}

#[tokio::test(start_paused = true)]
async fn a_request_with_credentials_refreshes_only_with_a_shareable_response() {
    let public = [(CC, "public, max-age=10, stale-while-revalidate=600")];
    for (fields, text) in [(&public, "v2"), (&[(CC, "max-age=10")], "v1")] {
        let site = Site::shared(&public).aged(MINUTE).await;
        site.answer(200, fields);
        assert_seen(&site.get(&[("cookie", "user=ann")]).await, 200, "v1");
        settle().await;
        assert_seen(&site.get(&[]).await, 200, text);
    }
}
