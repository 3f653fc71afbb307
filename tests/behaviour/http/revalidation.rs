//! Asking the handler whether a stale entry is still good (RFC 9111 §4.3).

use tokio::time::advance;

use crate::http::site::*;
use crate::support::*;

const ETAG: (&str, &str) = ("etag", "\"a\"");
const BRIEF: (&str, &str) = (CC, "max-age=10");

/// A site with a stale `v1`, whose handler now answers 304 with `update`.
async fn unchanged(stored: Fields<'_>, update: Fields<'_>) -> Site {
    let site = Site::shared(stored).aged(MINUTE).await;
    site.answer(304, update);
    site
}

#[tokio::test(start_paused = true)]
async fn the_handler_gets_the_entrys_validators_and_not_the_clients() {
    let modified = ("last-modified", EARLIER);
    for (stored, etag, since) in [
        (&[BRIEF, ETAG][..], Some(ETAG.1), None),
        (&[BRIEF, modified], None, Some(EARLIER)),
        (&[BRIEF, ("etag", "W/\"a\""), modified], Some("W/\"a\""), Some(EARLIER)),
        (&[BRIEF], None, None),
    ] {
        let site = Site::shared(stored).aged(MINUTE).await;
        let own = [("if-none-match", "\"own\""), ("if-modified-since", DATE)];
        assert_seen(&site.get(&own).await, 200, "v2");
        assert_eq!(site.asked("if-none-match").as_deref(), etag);
        assert_eq!(site.asked("if-modified-since").as_deref(), since);
        assert!(site.get(&[]).await.is_hit());
    }
}

#[tokio::test(start_paused = true)]
async fn a_304_renews_the_entry_and_updates_its_fields() {
    let stored = [BRIEF, ETAG, ("x-kept", "1"), ("x-new", "1"), ("x-new", "1"), ("age", "5")];
    let update = [(CC, "max-age=100"), ("x-new", "2"), ("content-length", "0")];
    let site = unchanged(&stored, &update).await;
    for outcome in ["fwd=stale; fwd-status=304; stored", "hit; detail=memory"] {
        let seen = site.get(&[]).await;
        assert_seen(&seen, 200, "v1");
        let fields = ["x-kept", "content-length", "etag"].map(|name| seen.header(name));
        assert_eq!((seen.outcome(), fields), (outcome, ["1", "2", ETAG.1]));
        assert_eq!(seen.headers.get_all("x-new").iter().collect::<Vec<_>>(), ["2"]);
        advance(99 * SECOND).await;
    }
    assert!(!site.get(&[]).await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn the_clients_own_conditions_apply_to_the_renewed_entry() {
    for (field, status, text) in [
        (("if-none-match", ETAG.1), 304, ""),
        (("if-none-match", "\"b\""), 200, "v1"),
        (("range", "bytes=1-"), 206, "1"),
    ] {
        assert_seen(&unchanged(&[BRIEF, ETAG], &[]).await.get(&[field]).await, status, text);
    }
}

#[tokio::test(start_paused = true)]
async fn no_cache_is_revalidated_for_every_request() {
    let site = unchanged(&[(CC, "no-cache, max-age=600"), ETAG], &[]).await;
    site.origin.allow(1);
    let requests = start_many(&site.app, "/1", 5);
    settle().await;
    site.origin.open();
    finish(requests).await.iter().for_each(|seen| assert_seen(seen, 200, "v1"));
    assert_eq!(site.origin.calls(), 6);
}

#[tokio::test(start_paused = true)]
async fn a_304_that_is_personal_or_names_another_etag_renews_nothing() {
    for update in [("set-cookie", "a=1"), (CC, "private"), ("etag", "\"b\"")] {
        let site = unchanged(&[BRIEF, ETAG], &[update]).await;
        assert_seen(&site.get(&[]).await, 200, "v1");
        site.answer(200, &[BRIEF]);
        assert_seen(&site.get(&[]).await, 200, "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_renewed_entry_keeps_its_tags() {
    let site = unchanged(&[BRIEF, ETAG, ("cache-tag", "old")], &[("cache-tag", "new")]).await;
    site.get(&[]).await;
    site.cache.invalidate_tag("old").await.unwrap();
    site.answer(200, &[]);
    assert_seen(&site.get(&[]).await, 200, "v2");
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_takes_over_does_not_revalidate_what_was_invalidated_meanwhile() {
    let site = unchanged(&[BRIEF, ETAG], &[]).await;
    site.origin.allow(1);
    let [leader, _waiter] = [(); 2].map(|()| start(&site.app, "/1", &[]));
    settle().await;
    site.cache.invalidate_path("/1").await.unwrap();
    leader.abort();
    site.origin.called(3).await;
    assert_eq!(site.asked("if-none-match"), None);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_in_the_background_revalidates_too() {
    let site = unchanged(&[(CC, "max-age=10, stale-while-revalidate=600"), ETAG], &[]).await;
    site.get(&[]).await;
    settle().await;
    let seen = site.get(&[]).await;
    assert_eq!((seen.text(), seen.outcome()), ("v1", "hit; detail=memory"));
}
