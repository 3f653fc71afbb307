//! Parts of a page that are asked for at its own URL, and what is personal in a shared page.

use axum::response::Html;
use tower_output_cache::CachePolicy;

use super::*;
use crate::support::*;

const HTMX: (&str, &str) = ("HX-Request", "true");
const INERTIA: (&str, &str) = ("X-Inertia", "true");
const UNPOLY: (&str, &str) = ("X-Up-Version", "3.10.0");
const STREAM: (&str, &str) = ("Accept", "text/vnd.turbo-stream.html, text/html");

const REQUESTS: [&[(&str, &str)]; 17] = [
    &[],
    &[HTMX],
    &[HTMX, ("HX-Boosted", "true")],
    &[HTMX, ("HX-History-Restore-Request", "true")],
    &[HTMX, ("HX-Target", "a")],
    &[HTMX, ("HX-Target", "b")],
    &[HTMX, ("HX-Trigger", "a")],
    &[("Turbo-Frame", "a")],
    &[("Turbo-Frame", "a"), STREAM],
    &[STREAM],
    &[INERTIA, ("X-Inertia-Version", "1")],
    &[INERTIA, ("X-Inertia-Version", "2")],
    &[INERTIA, ("X-Inertia-Partial-Component", "Shop"), ("X-Inertia-Partial-Data", "cart")],
    &[UNPOLY, ("X-Up-Target", "main")],
    &[UNPOLY, ("X-Up-Target", "main"), ("X-Up-Mode", "modal")],
    &[UNPOLY, ("X-Up-Target", "main"), ("X-Up-Validate", "email")],
    &[("Datastar-Request", "true")],
];

#[tokio::test]
async fn each_fragment_has_an_entry_of_its_own_and_tells_caches_downstream() {
    let redis = Redis::start();
    for url in ["memory:".to_owned(), redis.url()] {
        let cache = builder().near_capacity(0).connect(url).await.unwrap();
        let route = Origin::new().respond(|call| Html(call.number.to_string()));
        let app = app_on(&cache, route, CachePolicy::ttl(HOUR).tag("item:{id}"));
        get_with(&app, "/2", &[STREAM]).await;
        let mut firsts = Vec::new();
        for headers in REQUESTS {
            let first = get_with(&app, "/1", headers).await;
            assert!(!first.is_hit(), "{headers:?}");
            firsts.push(first);
        }
        for (headers, first) in REQUESTS.into_iter().zip(&firsts) {
            // In another order, from another page, and often enough for a hot copy.
            let mut again = Vec::from_iter(headers.iter().rev().copied());
            again.extend([("HX-Current-URL", "/other"), ("X-Turbo-Request-Id", "7")]);
            for _ in 0..10 {
                let seen = get_with(&app, "/1", &again).await;
                assert_eq!(
                    (seen.text(), seen.header("vary")),
                    (first.text(), first.header("vary"))
                );
            }
            again.push(("if-none-match", first.header("etag")));
            let unchanged = get_with(&app, "/1", &again).await;
            assert_eq!(
                (unchanged.status.as_u16(), unchanged.header("vary")),
                (304, first.header("vary"))
            );

            // A cache that obeys `Vary` gives this response to no other of the requests.
            let varied = |request: &[(&str, &'static str)]| {
                let lines = request.iter().map(|(name, value)| (name.to_lowercase(), *value));
                Vec::from_iter(lines.filter(|(name, _)| varies_by(first, name)))
            };
            let alike = REQUESTS.iter().filter(|other| varied(other) == varied(headers));
            assert_eq!(alike.count(), 1, "{headers:?}");
        }
        cache.invalidate_tag("item:1").await.unwrap();
        assert!(!get_with(&app, "/1", &[HTMX]).await.is_hit());
    }
}

#[tokio::test]
async fn another_type_than_html_says_so_once_a_fragment_was_asked_for() {
    let route = Origin::new().respond(|_| ([("vary", "accept-language")], "text"));
    let app = app(route, CachePolicy::ttl(HOUR));
    assert_eq!(get(&app, "/1").await.header("vary"), "accept-language");
    let signed_in = get_with(&app, "/1", &[HTMX, ("cookie", "session=ann")]).await;
    assert!(varies_by(&signed_in, "hx-target"));
    let page = get(&app, "/1").await;
    assert!(page.is_hit() && varies_by(&page, "hx-request") && varies_by(&page, "accept-language"));
}

#[tokio::test]
async fn a_users_second_device_gets_the_first_ones_token_unless_the_session_is_in_the_key() {
    let by_user = CachePolicy::ttl(HOUR).per_user_by(|_| Some("ann"));
    for (policy, token) in [(by_user.clone(), "id=laptop"), (by_user.key_cookie("id"), "id=phone")]
    {
        let form =
            Origin::new().respond(|call| call.headers["cookie"].to_str().unwrap().to_owned());
        let app = app(form, policy);
        get_with(&app, "/form", &[("cookie", "id=laptop")]).await;
        assert_eq!(get_with(&app, "/form", &[("cookie", "id=phone")]).await.text(), token);
    }
}
