use tower_output_cache::CachePolicy;

use crate::http::site::*;
use crate::support::*;

fn site(fields: Fields<'_>) -> Site {
    Site::new(CachePolicy::ttl(HOUR), fields)
}

#[tokio::test]
async fn an_etag_follows_from_the_body_alone_and_is_on_the_first_response() {
    let (one, other) = (site(&[]), site(&[]));
    let first = one.get(&[]).await;
    let etag = first.header("etag");
    assert!(etag.starts_with('"') && etag.ends_with('"'), "{etag}");
    assert_eq!(one.get(&[]).await.header("etag"), etag);
    assert_eq!(other.get(&[]).await.header("etag"), etag);
    other.origin.write();
    assert_ne!(get(&other.app, "/2").await.header("etag"), etag);
}

#[tokio::test(start_paused = true)]
async fn a_streamed_body_has_its_etag_from_the_first_hit() {
    let route = Origin::new().respond(|_| trickle(vec![Ok("v"), Ok("1")]));
    let app = app(route, CachePolicy::ttl(HOUR));
    assert_eq!(get(&app, "/1").await.header("etag"), "");
    assert_eq!(get(&app, "/1").await.header("etag"), site(&[]).get(&[]).await.header("etag"));
}

#[tokio::test]
async fn if_none_match_compares_weakly_with_the_handlers_etag() {
    let site = site(&[("etag", r#""a,b""#)]);
    site.get(&[]).await;
    for (lines, status) in [
        (&[r#""a,b""#][..], 304),
        (&[r#"W/"a,b""#], 304),
        (&[r#" "x" ,, "a,b" "#], 304),
        (&[r#""x\","a,b""#], 304),
        (&[r#""x""#, r#""a,b""#], 304),
        (&["*"], 304),
        (&[r#""a""#], 200),
        (&[r#""A,B""#], 200),
        (&[r#""*""#], 200),
        (&[""], 200),
    ] {
        let fields: Vec<_> = lines.iter().map(|line| ("if-none-match", *line)).collect();
        assert_eq!(site.get(&fields).await.status, status, "{lines:?}");
    }
    assert_eq!(site.origin.calls(), 1);
}

#[tokio::test]
async fn if_modified_since_counts_only_without_if_none_match() {
    let site = site(&[("last-modified", DATE)]);
    site.get(&[]).await;
    for (since, status) in [
        (DATE, 304),
        (LATER, 304),
        ("Sunday, 06-Nov-44 08:00:00 GMT", 304),
        ("Sun Nov  6 08:00:00 2044", 304),
        (EARLIER, 200),
        ("yesterday", 200),
    ] {
        assert_eq!(site.get(&[("if-modified-since", since)]).await.status, status, "{since}");
    }
    let both = [("if-modified-since", LATER), ("if-none-match", "\"other\"")];
    assert_seen(&site.get(&both).await, 200, "v1");
    assert_eq!(site.origin.calls(), 1);
}

#[tokio::test]
async fn without_last_modified_the_date_counts_and_without_that_the_time_of_storing() {
    let long_ago = "Sun, 06 Nov 1994 08:00:00 GMT";
    for (fields, before) in [(&[("date", DATE)][..], EARLIER), (&[], long_ago)] {
        let site = site(fields);
        site.get(&[]).await;
        assert_eq!(site.get(&[("if-modified-since", DATE)]).await.status, 304);
        assert_eq!(site.get(&[("if-modified-since", before)]).await.status, 200);
    }
}

#[tokio::test]
async fn a_304_has_the_fields_that_update_a_copy_and_none_that_describe_a_body() {
    let kept = [("etag", "\"a\""), (CC, "max-age=5"), ("vary", "accept"), ("expires", LATER)];
    let site = site(&[&kept[..], &[("content-type", "text/plain")]].concat());
    site.get(&[]).await;
    for method in ["GET", "HEAD"] {
        let seen = site.send(method, &[("if-none-match", "\"a\"")]).await;
        assert_seen(&seen, 304, "");
        kept.iter().for_each(|(name, value)| assert_eq!(seen.header(name), *value));
        assert_eq!(seen.header("content-type"), "");
    }
}

#[tokio::test]
async fn a_conditional_miss_gets_304_and_fills_the_entry() {
    let made = site(&[]).get(&[]).await;
    for (fields, condition) in [
        (&[][..], ("if-none-match", made.header("etag"))),
        (&[("etag", "\"a\"")], ("if-none-match", "\"a\"")),
        (&[("last-modified", DATE)], ("if-modified-since", DATE)),
    ] {
        let site = site(fields);
        assert_seen(&site.get(&[condition]).await, 304, "");
        assert_eq!(site.asked(condition.0), None);
        assert_seen(&site.get(&[]).await, 200, "v1");
        assert_eq!(site.origin.calls(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn each_waiter_gets_the_answer_to_its_own_conditions() {
    let site = site(&[("etag", "\"a\"")]);
    site.origin.allow(0);
    let asked = [&[("if-none-match", "\"a\"")][..], &[], &[("range", "bytes=1-")]];
    let requests = asked.map(|fields| start(&site.app, "/1", fields));
    settle().await;
    site.origin.open();
    for (seen, (status, text)) in
        finish(requests).await.iter().zip([(304, ""), (200, "v1"), (206, "1")])
    {
        assert_seen(seen, status, text);
    }
    assert_eq!(site.origin.calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_response_that_is_not_stored_still_gets_its_304() {
    let site = site(&[("etag", "\"a\""), (CC, "private")]);
    assert_seen(&site.get(&[("if-none-match", "\"a\"")]).await, 304, "");
    site.get(&[("if-none-match", "\"a\"")]).await;
    assert_eq!(site.asked("if-none-match").as_deref(), Some("\"a\""));
}

#[tokio::test]
async fn conditions_do_not_hide_an_error_and_preconditions_go_to_the_handler() {
    let site = Site::shared(&[]);
    site.answer(404, &[(CC, "max-age=600"), ("etag", "\"a\"")]);
    site.get(&[]).await;
    assert_seen(&site.get(&[("if-none-match", "\"a\""), ("range", "bytes=0-0")]).await, 404, "v1");
    for field in [("if-match", "\"a\""), ("if-unmodified-since", DATE)] {
        assert_eq!(site.get(&[field]).await.outcome(), "fwd=bypass; detail=precondition");
    }
}
