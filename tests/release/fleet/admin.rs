//! A script written for the release's admin routes works on today's.

use axum::Router;
use axum::body::Body;
use serde_json::Value;

use super::release;
use crate::store::TOKEN;
use crate::support::{Seen, get, request, send};
use crate::today;

/// A method, a URI, a body, and the status that it gets with the token.
const CALLS: &[(&str, &str, &str, u16)] = &[
    ("GET", "/admin", "", 200),
    ("GET", "/admin/health", "", 200),
    ("GET", "/admin/stats", "", 200),
    ("GET", "/admin/lookup?url=/items/1", "", 200),
    ("GET", "/admin/lookup?url=http://shop.test/varied&header=x-theme:dark", "", 200),
    ("GET", "/admin/lookup", "", 400),
    ("POST", "/admin/invalidate", r#"{"tags": ["a"], "namespaces": ["b"], "paths": ["/c"]}"#, 200),
    ("POST", "/admin/invalidate", r#"{"tags": ["a*"], "paths": null}"#, 200),
    ("POST", "/admin/invalidate", r#"{"all": true}"#, 200),
    ("POST", "/admin/invalidate", "{}", 400),
];

#[tokio::test]
async fn the_admin_routes_keep_their_statuses_and_fields() {
    let old = release::peer::Peer::connect("memory:", "admin").await.app;
    let new = today::peer::Peer::connect("memory:", "admin").await.app;
    for app in [&old, &new] {
        // A miss, a hit and a bypass, so that the statistics have every field.
        get(app, "/items/1").await;
        assert!(get(app, "/items/1").await.is_hit());
        send(app, request("GET", "/items/1", &[("cookie", "a=1")])).await;
    }
    for &(method, uri, body, status) in CALLS {
        for token in ["a wrong token", TOKEN] {
            let what = format!("{method} {uri} {body} with {token}");
            let ask = async |app: &Router| {
                let authorization = [("authorization", &*format!("Bearer {token}"))];
                send(app, request(method, uri, &authorization).map(|_| Body::from(body))).await
            };
            let (old, new) = (ask(&old).await, ask(&new).await);
            assert!(token != TOKEN || old.status == status, "the release's status for {what}");
            assert_eq!(new.status, old.status, "{what}");
            assert_eq!(new.header("content-type"), old.header("content-type"), "{what}");
            if old.header("content-type") == "application/json" {
                let json = |seen: &Seen| serde_json::from_slice(&seen.body).unwrap();
                assert_has_shape(&json(&new), &json(&old), &format!("{what}: answer"));
            }
        }
    }
}

/// `new` may have more fields than `old`, and other numbers and texts.
fn assert_has_shape(new: &Value, old: &Value, place: &str) {
    match (new, old) {
        (Value::Object(_), Value::Object(fields)) => {
            for (name, old) in fields {
                assert_has_shape(&new[name], old, &format!("{place}.{name}"));
            }
        }
        (Value::Array(_), Value::Array(members)) => {
            for (index, old) in members.iter().enumerate() {
                assert_has_shape(&new[index], old, &format!("{place}[{index}]"));
            }
        }
        (Value::Number(_), Value::Number(_)) | (Value::String(_), Value::String(_)) => {}
        _ => assert_eq!(new, old, "{place}"),
    }
}
