//! Which cookies name a user, and who counts as anonymous.

use axum::extract::Request;
use axum::http::request::Parts;
use axum::middleware::map_request;
use axum::{Extension, Router};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, ErrorKind};

use crate::apps::{STORED, hourly};
use crate::support::*;

/// Its pages show the cookies that the handler got, and the number of its call.
async fn showing_cookies(policy: CachePolicy) -> Router {
    let builder = Cache::builder().credential_cookies(["session", "auth_*"]);
    let route = Origin::new().respond(|call| {
        let lines = call.headers.get_all("cookie").iter().map(|line| line.to_str().unwrap());
        format!("{} [{}]", call.number, lines.collect::<Vec<_>>().join("; "))
    });
    app_on(&builder.connect("memory:").await.unwrap(), route, policy)
}

async fn visit(app: &Router, cookie: &str) -> Seen {
    get_with(app, "/1", &[("cookie", cookie)]).await
}

#[tokio::test]
async fn other_cookies_cause_no_bypass_and_do_not_reach_a_fill() {
    let app = showing_cookies(hourly()).await;
    for cookie in ["_ga=1; forgotten=ann", "_ga=2", "sessions=3; my_session=4; x=session=5"] {
        assert_eq!(visit(&app, cookie).await.text(), "1 []");
    }
    assert_eq!(get(&app, "/1").await.text(), "1 []");
}

#[tokio::test]
async fn a_listed_cookie_bypasses_with_all_the_others() {
    let app = showing_cookies(hourly()).await;
    get(&app, "/1").await;
    for cookie in
        ["session=ann", "_ga=1; session=ann", "_ga=1;session =ann", "auth_token=x", "session="]
    {
        let seen = visit(&app, cookie).await;
        assert_eq!(seen.outcome(), "fwd=bypass; detail=credentials", "{cookie}");
        assert!(seen.text().ends_with(&format!("[{cookie}]")));
    }
    // HTTP/2 sends each cookie on a line of its own.
    assert!(
        !get_with(&app, "/1", &[("cookie", "_ga=1"), ("cookie", "session=ann")]).await.is_hit()
    );
}

#[tokio::test]
async fn a_users_key_has_only_the_listed_cookies() {
    let app = showing_cookies(hourly().per_user()).await;
    assert_eq!(visit(&app, "_ga=1; session=ann").await.text(), "1 [session=ann]");
    assert_eq!(visit(&app, "session=ann; _ga=2").await.text(), "1 [session=ann]");
    assert_eq!(visit(&app, "_ga=1; session=bob").await.text(), "2 [session=bob]");
    assert_eq!(visit(&app, "_ga=1").await.outcome(), "fwd=bypass; detail=no-user");
}

#[tokio::test]
async fn a_keyed_cookie_reaches_the_handler() {
    let app = showing_cookies(hourly().key_cookie("theme")).await;
    assert_eq!(visit(&app, "_ga=1; theme=dark").await.text(), "1 [theme=dark]");
    assert_eq!(visit(&app, "_ga=1; theme=light").await.text(), "2 [theme=light]");
    assert_eq!(visit(&app, "theme=dark; _ga=2").await.text(), "1 [theme=dark]");
}

#[tokio::test]
async fn a_whole_cookie_in_the_list_is_an_error_that_does_not_repeat_it() {
    let error = Cache::builder()
        .credential_cookies(["session=secret"])
        .connect("memory:")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert!(
        error.to_string().contains("credential_cookies") && !error.to_string().contains("secret")
    );
}

#[tokio::test]
async fn anonymous_requests_share_an_entry_and_users_have_their_own() {
    let app =
        showing_cookies(hourly().per_user().share_anonymous().cache_control("max-age=60")).await;
    for _ in 0..2 {
        let (anonymous, ann) = (visit(&app, "_ga=1").await, visit(&app, "session=ann").await);
        assert_eq!((anonymous.text(), ann.text()), ("1 []", "2 [session=ann]"));
        assert_eq!(visit(&app, "session=bob").await.text(), "3 [session=bob]");
        assert_eq!(get(&app, "/1").await.text(), "1 []");
        assert_eq!(anonymous.header("cache-control"), "max-age=60");
        assert_eq!(anonymous.header("vary"), "authorization, cookie, x-api-key");
        assert!(ann.header("cache-control").contains("private"));
    }
}

#[tokio::test]
async fn a_credential_that_names_nobody_is_not_anonymous() {
    let verified = |request: &Parts| {
        request
            .headers
            .get("authorization")?
            .to_str()
            .ok()?
            .strip_prefix("good ")
            .map(str::to_owned)
    };
    let app = showing_cookies(hourly().per_user_by(verified).share_anonymous()).await;
    let expired = [("authorization", "expired"), ("cookie", "session=old"), ("x-api-key", "")];
    for anonymous_outcome in [STORED, "hit; detail=memory"] {
        for credential in expired {
            assert_eq!(
                get_with(&app, "/1", &[credential]).await.outcome(),
                "fwd=bypass; detail=no-user"
            );
        }
        assert_eq!(get(&app, "/1").await.outcome(), anonymous_outcome);
    }
    // A user whose id is empty text is still a user.
    assert_eq!(get_with(&app, "/1", &[("authorization", "good ")]).await.outcome(), STORED);
}

#[tokio::test]
async fn a_cookie_that_a_layer_between_two_policies_missed_is_not_stored_under() {
    let take_theme = async |mut request: Request| {
        let is_dark = request.headers().get("cookie").is_some_and(|line| line == "theme=dark");
        request.extensions_mut().insert(is_dark);
        request
    };
    for outer in [hourly(), hourly().per_user().share_anonymous()] {
        let cache =
            Cache::builder().credential_cookies(["session"]).connect("memory:").await.unwrap();
        let page =
            axum::routing::get(async |Extension(is_dark): Extension<bool>| is_dark.to_string());
        let app = Router::new().route("/{id}", page.route_layer(hourly().key_cookie("theme")));
        let app =
            app.layer((CacheLayer::new(cache).default_policy(outer), map_request(take_theme)));
        // From this first request, the outer policy learns to leave the route alone.
        visit(&app, "theme=dark").await;
        for is_hit in [false, true] {
            let seen = visit(&app, "theme=dark").await;
            assert_eq!((seen.text(), seen.is_hit()), ("true", is_hit));
        }
    }
}
