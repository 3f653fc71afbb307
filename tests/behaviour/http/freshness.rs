//! Lifetimes and age under `from_headers()` (RFC 9111 §4.2 and §5, RFC 9213).

use tokio::time::{advance, sleep};
use tower_output_cache::CachePolicy;

use crate::http::site::*;
use crate::support::*;

const CDN: &str = "cdn-cache-control";

async fn assert_fresh_for(seconds: u32, fields: Fields<'_>) {
    let site = Site::shared(fields).aged(seconds.saturating_sub(1) * SECOND).await;
    if seconds > 0 {
        assert!(site.get(&[]).await.is_hit(), "{fields:?} is stale before {seconds} s");
        advance(SECOND).await;
    }
    assert!(!site.get(&[]).await.is_hit(), "{fields:?} is fresh after {seconds} s");
}

#[tokio::test(start_paused = true)]
async fn there_is_no_default_lifetime() {
    for fields in [&[][..], &[(CC, "public")], &[("etag", "\"a\"")], &[("date", DATE)]] {
        assert_fresh_for(0, fields).await;
    }
}

#[tokio::test(start_paused = true)]
async fn s_maxage_comes_before_max_age_before_expires_before_the_heuristic() {
    let fields = [
        ("date", DATE),
        ("last-modified", EARLIER),
        ("expires", LATER),
        (CC, "max-age=20"),
        (CC, "s-maxage=40"),
    ];
    for (count, seconds) in [(2, 360), (3, 3600), (4, 20), (5, 40)] {
        assert_fresh_for(seconds, &fields[..count]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn every_spelling_of_a_directive_means_the_same() {
    for spelling in [
        "max-age=90",
        "MAX-AGE=90",
        "max-age=\"90\"",
        "max-age=0090",
        "max-age = 90",
        " ,public ,,\tmax-age=90 , ",
        "public;max-age=90",
        "max-age=90, max-age=900",
        "note=\"no-store, max-age=5\", max-age=90",
        "note=\"a \\\" private, b\", max-age=90",
        "x-no-store, x-max-age=5, max-age=90",
    ] {
        assert_fresh_for(90, &[(CC, spelling)]).await;
    }
    assert_fresh_for(90, &[(CC, "public"), (CC, ""), (CC, "max-age=90")]).await;
    assert_fresh_for(90, &[(CC, "max-age=90"), ("pragma", "no-cache")]).await;
    assert_fresh_for(365 * 24 * 3600, &[(CC, "max-age=99999999999999999999999")]).await;
}

#[tokio::test(start_paused = true)]
async fn a_malformed_lifetime_is_none() {
    for spelling in ["max-age", "max-age=", "max-age=-9", "max-age=9.5", "max-age='9'"] {
        assert_fresh_for(0, &[(CC, spelling), ("date", DATE), ("expires", LATER)]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn expires_is_read_in_the_three_formats() {
    for spelling in [
        LATER,
        "Sunday, 06-Nov-44 09:00:00 GMT",
        "Sun Nov  6 09:00:00 2044",
        " SUN, 06 nov 2044 09:00:00 gmt ",
        "Tue, 06 Nov 2044 09:00:00 GMT",
        "Friday, 06-Nov-44 09:00:00 GMT",
    ] {
        assert_fresh_for(3600, &[("date", DATE), ("expires", spelling)]).await;
    }
    assert_fresh_for(3600, &[("date", DATE), ("expires", LATER), ("expires", LATER)]).await;
}

#[tokio::test(start_paused = true)]
async fn an_expires_that_is_no_date_is_in_the_past() {
    for spelling in [
        EARLIER,
        "0",
        "-1",
        "",
        "Sun, 06 Nov 2044 09:00:00 PST",
        "Sun, 31 Nov 2044 09:00:00 GMT",
        "Mon, 01 Jan 1900 00:00:00 GMT",
        "2044-11-06T09:00:00Z",
    ] {
        let fields = [("date", DATE), ("last-modified", EARLIER), ("expires", spelling)];
        assert_fresh_for(0, &fields).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_age_on_arrival_counts_against_the_lifetime() {
    for (age, seconds) in [("30", 60), ("30, 5", 60), ("90", 0), ("99999999999", 0), ("-5", 90)] {
        assert_fresh_for(seconds, &[(CC, "max-age=90"), ("age", age)]).await;
    }
    assert_fresh_for(0, &[(CC, "max-age=90"), ("date", "Sun, 06 Nov 1994 08:00:00 GMT")]).await;
}

#[tokio::test(start_paused = true)]
async fn age_adds_up_the_upstreams_the_delay_and_the_stay() {
    let site = Site::shared(&[(CC, "max-age=90"), ("age", "30"), ("date", DATE)]);
    site.origin.allow(0);
    let first = start(&site.app, "/1", &[]);
    sleep(5 * SECOND).await;
    site.origin.open();
    first.await.unwrap();
    advance(7 * SECOND).await;
    let seen = site.get(&[]).await;
    assert_eq!((seen.header("age"), seen.header("date")), ("42", DATE));
}

#[tokio::test]
async fn a_response_without_a_date_gets_one() {
    let site = Site::shared(&[(CC, "max-age=600")]);
    let first = site.get(&[]).await;
    assert!(httpdate::parse_http_date(first.header("date")).is_ok());
    assert_eq!(site.get(&[]).await.header("date"), first.header("date"));
}

#[tokio::test(start_paused = true)]
async fn the_heuristic_is_at_most_a_day_and_only_for_some_statuses() {
    let old = [("date", DATE), ("last-modified", "Sun, 06 Nov 1994 08:00:00 GMT"), (CC, "public")];
    assert_fresh_for(24 * 3600, &old[..2]).await;
    assert_fresh_for(0, &[("date", DATE), ("last-modified", LATER)]).await;
    let by_default = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
    for status in by_default.into_iter().chain([201, 202, 302, 307, 403, 500, 503, 599]) {
        for (fields, reused) in [(&old[..2], by_default.contains(&status)), (&old, true)] {
            let site = Site::shared(&[]);
            site.answer(status, fields);
            assert_eq!(site.reuses(&[], &[]).await, reused, "{status} {fields:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn cdn_cache_control_replaces_cache_control_and_expires() {
    for (targeted, general, seconds) in [
        ("max-age=90", "max-age=20", 90),
        ("max-age=20", "s-maxage=90", 20),
        ("max-age=90", "no-store", 90),
        ("other, max-age=90;a=b, no-store=?0", "max-age=20", 90),
        ("Max-Age=90", "max-age=20", 90),
        ("max-age=900, max-age=90", "max-age=20", 90),
        ("no-store", "max-age=20", 0),
        ("private", "max-age=20", 0),
        ("no-cache", "max-age=20", 0),
        ("other", "max-age=20", 0),
        // Not a valid dictionary, so it is ignored.
        ("", "max-age=20", 20),
        ("max-age=90, ???", "max-age=20", 20),
        ("max-age=soon", "max-age=20", 20),
    ] {
        let fields = [(CDN, targeted), (CC, general), ("date", DATE), ("expires", LATER)];
        assert_fresh_for(seconds, &fields).await;
    }
    let site = Site::shared(&[(CDN, "max-age=90"), (CC, "no-store")]).aged(SECOND).await;
    let seen = site.get(&[]).await;
    assert_eq!((seen.header(CDN), seen.header(CC)), ("max-age=90", "no-store"));
}

#[tokio::test(start_paused = true)]
async fn request_directives_count_only_where_the_policy_listens() {
    for (field, after, heard) in [
        ((CC, "no-cache"), 30, "v2"),
        (("pragma", "No-Cache"), 30, "v2"),
        ((CC, "no-store"), 30, "v2"),
        ((CC, "max-age=20"), 30, "v2"),
        ((CC, "max-age=40"), 30, "v1"),
        ((CC, "min-fresh=40"), 30, "v2"),
        ((CC, "min-fresh=20"), 30, "v1"),
        ((CC, "max-stale"), 90, "v1"),
        ((CC, "max-stale=40"), 90, "v1"),
        ((CC, "max-stale=20"), 90, "v2"),
        ((CC, "only-if-cached"), 30, "v1"),
        ((CC, "only-if-cached"), 90, ""),
    ] {
        let deaf = CachePolicy::from_headers();
        let unheard = if after < 60 { "v1" } else { "v2" };
        for (policy, text) in [(deaf.clone().client_directives(), heard), (deaf, unheard)] {
            let site = Site::new(policy, &[(CC, "max-age=60")]).aged(after * SECOND).await;
            assert_seen(&site.get(&[field]).await, if text.is_empty() { 504 } else { 200 }, text);
        }
    }
    let strict = [(CC, "max-age=1, must-revalidate"), ("etag", "\"a\"")];
    let site = Site::new(CachePolicy::from_headers().client_directives(), &strict);
    assert_seen(&site.aged(MINUTE).await.get(&[(CC, "max-stale")]).await, 200, "v2");
}
