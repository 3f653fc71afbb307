//! tower-sessions on either side of a policy.

use std::sync::atomic::{AtomicU32, Ordering};

use axum::Router;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};
use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

use crate::http::site::*;
use crate::support::*;

/// Shows the session's secret, as a form shows its CSRF token, and starts one if there is none.
async fn form(session: Session) -> impl axum::response::IntoResponse {
    static SECRETS: AtomicU32 = AtomicU32::new(0);
    settle().await;
    let known: Option<u32> = session.get("secret").await.unwrap();
    let secret = known.unwrap_or_else(|| SECRETS.fetch_add(1, Ordering::SeqCst));
    if known.is_none() {
        session.insert("secret", secret).await.unwrap();
    }
    ([(CC, "max-age=600")], secret.to_string())
}

/// Apps with the session layer inside the policy, between the two layers, and outside both.
fn arrangements(policy: &CachePolicy) -> [Router; 3] {
    let routes = || {
        Router::new().route("/form", axum::routing::get(form)).route("/page", Origin::new().route())
    };
    let sessions = || SessionManagerLayer::new(MemoryStore::default());
    let cache = || CacheLayer::new(Cache::memory());
    [
        routes().layer((cache(), policy.clone(), sessions())),
        routes().layer((cache(), sessions(), policy.clone())),
        routes().layer(policy.clone()).layer(cache()).layer(sessions()),
    ]
}

fn cookie(seen: &Seen) -> [(&str, &str); 1] {
    [("cookie", seen.header("set-cookie").split(';').next().unwrap())]
}

#[tokio::test(start_paused = true)]
async fn a_response_that_starts_a_session_goes_to_nobody_else() {
    let ttl = CachePolicy::ttl(HOUR);
    let policies = [ttl.clone(), ttl.public(), CachePolicy::from_headers()];
    for app in policies.iter().flat_map(arrangements) {
        let mut visitors = finish(start_many(&app, "/form", 3)).await;
        visitors.push(get(&app, "/form").await);
        let secrets: std::collections::HashSet<_> = visitors.iter().map(Seen::text).collect();
        assert_eq!(secrets.len(), 4);
        assert!(visitors.iter().all(|seen| seen.header("set-cookie").starts_with("id=")));
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_that_leaves_the_session_alone_is_cached_for_anonymous_visitors() {
    for app in arrangements(&CachePolicy::ttl(HOUR)) {
        let ann = get(&app, "/form").await;
        get(&app, "/page").await;
        assert!(get(&app, "/page").await.is_hit());
        assert!(!get_with(&app, "/page", &cookie(&ann)).await.is_hit());
    }
}

#[tokio::test(start_paused = true)]
async fn per_user_keeps_a_page_for_each_session() {
    for app in arrangements(&CachePolicy::ttl(HOUR).per_user()) {
        let users = [get(&app, "/form").await, get(&app, "/form").await];
        for hit in [false, true] {
            for user in &users {
                let seen = get_with(&app, "/form", &cookie(user)).await;
                assert_eq!((seen.text(), seen.is_hit()), (user.text(), hit));
            }
        }
    }
}
