//! What `from_headers()` stores, for whom, and until which write (RFC 9111 §3 and §4.4).

use tower_output_cache::CachePolicy;

use crate::http::site::*;
use crate::support::*;

const FRESH: (&str, &str) = (CC, "max-age=600");

#[tokio::test]
async fn a_directive_against_sharing_counts_however_it_is_spelt() {
    for spelling in [
        "no-store",
        "No-Store",
        "PRIVATE",
        "private=\"x-user\"",
        "no-cache",
        "no-cache=\"x-user\"",
        "public, private",
        "public; private",
        "public private",
        "private max-age=600",
        "max-age=\"600\"; private",
        "note=\"unclosed, no-store",
    ] {
        for policy in [CachePolicy::from_headers(), CachePolicy::ttl(HOUR)] {
            let site = Site::new(policy, &[FRESH, (CC, spelling)]);
            assert!(!site.reuses(&[], &[]).await, "{spelling}");
        }
    }
}

#[tokio::test]
async fn any_final_status_is_stored_with_a_lifetime_but_for_206_and_304() {
    let understood = "max-age=600, no-store, must-understand";
    for (statuses, directives, reused) in [
        (&[201, 204, 299, 302, 404, 500, 599][..], FRESH.1, true),
        (&[206, 304], FRESH.1, false),
        (&[200, 404], understood, true),
        (&[299, 599], understood, false),
    ] {
        for &status in statuses {
            let site = Site::shared(&[]);
            site.answer(status, &[(CC, directives)]);
            assert_eq!(site.reuses(&[], &[]).await, reused, "{status} {directives}");
            assert_eq!(site.get(&[]).await.status, status);
        }
    }
}

#[tokio::test]
async fn set_cookie_is_never_shared() {
    let site = Site::shared(&[(CC, "public, s-maxage=600"), ("set-cookie", "a=1")]);
    assert!(!site.reuses(&[], &[]).await);
}

#[tokio::test]
async fn every_field_is_stored_but_those_of_the_connection() {
    let dropped = [("connection", "X-Hop"), ("x-hop", "1"), ("proxy-authenticate", "Basic")];
    let site = Site::shared(&[&dropped[..], &[FRESH, ("x-own", "1"), ("x-own", "2")]].concat());
    site.get(&[]).await;
    let seen = site.get(&[]).await;
    assert_eq!(seen.headers.get_all("x-own").iter().collect::<Vec<_>>(), ["1", "2"]);
    dropped.iter().for_each(|(name, _)| assert_eq!(seen.header(name), ""));
}

#[tokio::test]
async fn a_response_to_credentials_is_shared_only_if_it_says_so() {
    for name in ["authorization", "cookie", "x-api-key"] {
        for (directives, shared) in [
            ("max-age=600", false),
            ("max-age=600, proxy-revalidate", false),
            ("max-age=600, Public", true),
            ("max-age=600, must-revalidate", true),
            ("s-maxage=600", true),
        ] {
            for second in [&[(name, "bob")][..], &[]] {
                let site = Site::shared(&[(CC, directives)]);
                assert_eq!(site.reuses(&[(name, "ann")], second).await, shared, "{directives}");
            }
        }
    }
}

#[tokio::test]
async fn a_response_that_varies_by_cookie_is_kept_for_that_cookie() {
    let site = Site::shared(&[FRESH, ("vary", "Cookie")]);
    let ann = [("cookie", "user=ann")];
    assert!(site.reuses(&ann, &ann).await);
    assert!(!site.reuses(&ann, &[("cookie", "user=bob")]).await);
    assert!(!site.reuses(&ann, &[]).await);
}

#[tokio::test(start_paused = true)]
async fn users_who_ask_at_once_each_get_their_own_response() {
    let origin = Origin::gated();
    let route = origin.respond(|call| {
        let user = call.headers.get("authorization").map_or("", |user| user.to_str().unwrap());
        ([FRESH], user.to_owned())
    });
    let app = app(route, CachePolicy::from_headers());
    let asked = [&[("authorization", "ann")][..], &[], &[("authorization", "bob")], &[]];
    let requests = asked.map(|fields| start(&app, "/1", fields));
    settle().await;
    origin.open();
    let answers = finish(requests).await;
    assert_eq!(answers.iter().map(Seen::text).collect::<Vec<_>>(), ["ann", "", "bob", ""]);
    assert_eq!(origin.calls(), 3);
}

#[tokio::test]
async fn per_user_makes_it_a_private_cache() {
    let policy = CachePolicy::from_headers().per_user();
    let site = Site::new(policy, &[(CC, "private, max-age=600, s-maxage=0")]);
    let ann = [("authorization", "ann")];
    assert!(site.reuses(&ann, &ann).await);
    assert!(!site.reuses(&ann, &[("authorization", "bob")]).await);
}

#[tokio::test]
async fn head_is_answered_from_a_get_and_never_the_other_way() {
    let site = Site::shared(&[FRESH]);
    site.send("HEAD", &[]).await;
    assert!(!site.get(&[]).await.is_hit());
    let seen = site.send("HEAD", &[]).await;
    assert_eq!((seen.is_hit(), seen.text(), seen.header("content-length")), (true, "", "2"));
}

#[tokio::test]
async fn an_unsafe_method_that_succeeds_invalidates_its_target() {
    for (methods, status, invalidates) in [
        (&["POST", "PUT", "PATCH", "DELETE", "MOVE"][..], 204, true),
        (&["POST"], 303, true),
        (&["POST", "DELETE"], 403, false),
        (&["PUT"], 500, false),
        (&["OPTIONS", "TRACE"], 200, false),
    ] {
        for method in methods {
            let site = Site::shared(&[FRESH]);
            site.get(&[]).await;
            site.answer(status, &[FRESH]);
            assert_eq!(site.send(method, &[("cookie", "a=1")]).await.status, status);
            assert_eq!(site.get(&[]).await.is_hit(), !invalidates, "{method} {status}");
        }
    }
}

#[tokio::test]
async fn a_write_also_invalidates_the_locations_it_names_on_its_own_host() {
    let host = [("host", "shop.test")];
    for (reference, invalidates) in [
        ("/a/page", true),
        ("page?x=1#top", true),
        ("../a/./page", true),
        ("http://SHOP.test/a/page", true),
        ("https://shop.test:443/a/page", true),
        ("//shop.test/a/page", true),
        ("http://other.test/a/page", false),
        ("http://shop.test:81/a/page", false),
        ("/page", false),
    ] {
        for name in ["location", "content-location"] {
            let site = Site::shared(&[FRESH, (name, reference)]);
            get_with(&site.app, "/a/page", &host).await;
            send(&site.app, request("POST", "/a/form", &host)).await;
            let seen = get_with(&site.app, "/a/page", &host).await;
            assert_eq!(seen.is_hit(), !invalidates, "{name}: {reference}");
        }
    }
}
