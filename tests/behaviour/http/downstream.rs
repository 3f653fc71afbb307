//! What browsers and CDNs are told, and tags in their headers.

use tokio::time::advance;
use tower_output_cache::{CachePolicy, CacheTags, TagHeader};

use crate::http::site::*;
use crate::support::*;

fn for_browsers() -> CachePolicy {
    CachePolicy::ttl(HOUR).cache_control("public, max-age=5")
}

#[tokio::test(start_paused = true)]
async fn browsers_see_the_policys_cache_control_whatever_the_ttl() {
    let site = Site::new(for_browsers(), &[(CC, "max-age=99")]);
    for (method, fields) in [
        ("HEAD", &[][..]),
        ("GET", &[]),
        ("GET", &[]),
        ("HEAD", &[]),
        ("GET", &[("if-none-match", "*")]),
        ("GET", &[("range", "bytes=0-0")]),
    ] {
        assert_eq!(site.send(method, fields).await.header(CC), "public, max-age=5", "{method}");
        advance(MINUTE).await;
    }
    assert_eq!(site.origin.calls(), 2);
}

#[tokio::test]
async fn a_response_that_the_policy_refuses_keeps_its_own_cache_control() {
    for (status, fields, asked, expected) in [
        (500, &[][..], &[][..], ""),
        (200, &[(CC, "no-store")], &[], "no-store"),
        (200, &[("set-cookie", "a=1")], &[], ""),
        (200, &[], &[("cookie", "a=1")], ""),
    ] {
        let site = Site::new(for_browsers(), &[]);
        site.answer(status, fields);
        for method in ["GET", "HEAD"] {
            assert_eq!(site.send(method, asked).await.header(CC), expected, "{fields:?}");
        }
    }
}

#[tokio::test]
async fn a_per_user_response_is_private_whatever_else_is_set() {
    let site = Site::new(for_browsers().per_user(), &[("cdn-cache-control", "max-age=9")]);
    for _ in 0..2 {
        let seen = site.get(&[("cookie", "a=1")]).await;
        assert_eq!((seen.header(CC), seen.header("cdn-cache-control")), ("private, max-age=5", ""));
    }
}

#[tokio::test]
async fn tags_come_from_cache_tag_and_surrogate_key() {
    let fields = [("cache-tag", "a, b c,,"), ("cache-tag", "d"), ("surrogate-key", " e \t f,g")];
    for policy in [CachePolicy::ttl(HOUR), CachePolicy::from_headers()] {
        let site = Site::new(policy, &[&fields[..], &[(CC, "max-age=600")]].concat());
        site.get(&[]).await;
        for (tags, covered) in [(&["a", "b c", "d", "e", "f,g"][..], true), (&["b", "f"], false)] {
            for tag in tags {
                site.cache.invalidate_tag(*tag).await.unwrap();
                assert_eq!(site.get(&[]).await.is_hit(), !covered, "{tag}");
            }
        }
    }
}

#[tokio::test]
async fn tags_go_to_a_cdn_only_if_asked_for() {
    let route = Origin::new()
        .respond(|_| (CacheTags::new(["a b,c", "é", "page:1"]), [("cache-tag", "own")], ()));
    let policy = CachePolicy::ttl(HOUR).tag("page:{id}");
    let silent = get(&app(route.clone(), policy.clone()), "/1").await;
    assert_eq!((silent.header("cache-tag"), silent.header("surrogate-key")), ("own", ""));

    let app = app(route, policy.send_tags(TagHeader::CacheTag).send_tags(TagHeader::SurrogateKey));
    for _ in 0..2 {
        let seen = get(&app, "/1").await;
        assert_eq!(seen.header("cache-tag"), "own,page:1,a%20b%2Cc,%C3%A9");
        assert_eq!(seen.header("surrogate-key"), "page:1 a%20b%2Cc %C3%A9 own");
    }
    assert!(get(&app, "/a%0D%0Ab").await.header("cache-tag").contains("page:a%0D%0Ab"));
}
