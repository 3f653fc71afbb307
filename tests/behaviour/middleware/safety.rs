use axum::response::AppendHeaders;
use http::StatusCode;
use tower_output_cache::{Cache, CachePolicy, CacheTtl, NoStore};

use crate::support::*;

#[tokio::test]
async fn only_get_and_head_are_cached() {
    let origin = Origin::new();
    let app = app(origin.route(), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    for method in ["POST", "PUT", "DELETE"] {
        assert_eq!(
            send(&app, request(method, "/1", &[])).await.outcome(),
            "fwd=method; detail=method"
        );
    }
    assert_eq!(origin.calls(), 4);
}

#[tokio::test]
async fn only_200_is_stored_unless_the_policy_adds_a_status() {
    let policy = [404, 206, 304].into_iter().fold(CachePolicy::ttl(HOUR), |policy, status| {
        policy.status_ttl(StatusCode::from_u16(status).unwrap(), HOUR)
    });
    for (status, stored) in [
        (200, true),
        (404, true),
        (201, false),
        (206, false),
        (302, false),
        (304, false),
        (500, false),
    ] {
        let route =
            Origin::new().respond(move |_| (CacheTtl(HOUR), StatusCode::from_u16(status).unwrap()));
        let app = app(route, policy.clone());
        get(&app, "/1").await;
        let second = get(&app, "/1").await;
        assert_eq!((second.status.as_u16(), second.is_hit()), (status, stored));
    }
}

#[tokio::test]
async fn credentials_neither_read_nor_fill_unless_the_policy_is_public() {
    let cache = Cache::builder().credential_header("X-Token").connect("memory:").await.unwrap();
    for name in ["authorization", "cookie", "x-api-key", "x-token"] {
        let origin = Origin::new();
        let (uri, user) = (format!("/{name}"), [(name, "")]);
        let guarded = app_on(&cache, origin.route(), CachePolicy::ttl(HOUR));
        assert_eq!(
            get_with(&guarded, &uri, &user).await.outcome(),
            "fwd=bypass; detail=credentials"
        );
        assert!(!get(&guarded, &uri).await.is_hit());
        assert!(!get_with(&guarded, &uri, &user).await.is_hit());

        let public = app_on(&cache, origin.route(), CachePolicy::ttl(HOUR).public());
        get(&public, &uri).await;
        assert!(get_with(&public, &uri, &user).await.is_hit());
    }
}

#[tokio::test]
async fn per_user_keys_on_every_credential_and_marks_the_response_private() {
    let origin = Origin::new();
    let route = origin.respond(|call| {
        (
            [
                ("cache-control", "Public, s-maxage=9, max-age=5"),
                ("cdn-cache-control", "max-age=9"),
            ],
            call.number.to_string(),
        )
    });
    let app = app(route, CachePolicy::ttl(HOUR).per_user());
    let users: [&[(&str, &str)]; 4] = [
        &[("authorization", "a")],
        &[("x-api-key", "a")],
        &[("cookie", "a")],
        &[("authorization", "a"), ("cookie", "b")],
    ];
    for _ in 0..2 {
        for (number, user) in (1..).zip(users) {
            let seen = get_with(&app, "/1", user).await;
            assert_eq!(seen.text(), format!("{number}"));
            assert_eq!(
                (seen.header("cache-control"), seen.header("cdn-cache-control")),
                ("private, max-age=5", "")
            );
        }
    }
    assert_eq!(get(&app, "/1").await.outcome(), "fwd=bypass; detail=no-user");
}

#[tokio::test]
async fn per_user_by_keys_on_the_id_and_stores_private_responses() {
    let policy = CachePolicy::ttl(HOUR)
        .per_user_by(|request| request.headers.get("x-user")?.to_str().ok().map(str::to_owned));
    let app = app(Origin::new().respond(|_| [("cache-control", "private")]), policy);
    get_with(&app, "/1", &[("x-user", "ann"), ("cookie", "laptop")]).await;
    assert!(get_with(&app, "/1", &[("x-user", "ann"), ("cookie", "phone")]).await.is_hit());
    assert!(!get_with(&app, "/1", &[("x-user", "bob"), ("cookie", "laptop")]).await.is_hit());
    assert_eq!(
        get_with(&app, "/1", &[("cookie", "laptop")]).await.outcome(),
        "fwd=bypass; detail=no-user"
    );
}

#[tokio::test]
async fn unshareable_responses_are_never_stored_or_given_to_a_waiter() {
    let cases: [(&[(&str, &str)], &str); 11] = [
        (&[("set-cookie", "id=1")], "set-cookie"),
        (&[("cache-control", "max-age=5, NO-STORE")], "no-store"),
        (&[("cache-control", "max-age=5"), ("cache-control", "no-store")], "no-store"),
        (&[("cache-control", "max-age=5; no-store")], "no-store"),
        (&[("cache-control", "note=\"unclosed, no-store")], "no-store"),
        (&[("cache-control", "no-cache")], "no-cache"),
        (&[("cache-control", "Private")], "private"),
        (&[("cache-control", "private=\"x-a, x-b\"")], "private"),
        (&[("vary", "accept"), ("vary", " * ")], "vary"),
        (&[("vary", "not a name")], "vary"),
        (&[("content-type", "Text/Event-Stream; charset=utf-8")], "event-stream"),
    ];
    for (headers, reason) in cases {
        let (origin, cache) = (Origin::gated(), Cache::memory());
        let route = origin.respond(move |_| AppendHeaders(headers.iter().copied()));
        let app = app_on(&cache, route, CachePolicy::ttl(HOUR).public());
        let requests = start_many(&app, "/1", 2);
        eventually("one waits", || async { cache.stats().waiters == 1 }).await;
        origin.open();
        finish(requests).await;
        assert_eq!(get(&app, "/1").await.outcome(), format!("fwd=miss; detail={reason}"));
        assert_eq!(origin.calls(), 3, "{headers:?}");
    }
}

#[tokio::test]
async fn a_handler_can_opt_out_once_and_be_cached_next_time() {
    let app = app(
        Origin::new().respond(|call| ((call.number == 1).then_some(NoStore), ())),
        CachePolicy::ttl(HOUR),
    );
    for expected in ["fwd=miss; detail=no-store", "fwd=miss; stored", "hit; detail=memory"] {
        assert_eq!(get(&app, "/1").await.outcome(), expected);
    }
}

#[tokio::test]
async fn fields_of_one_connection_or_request_are_not_replayed() {
    let dropped = [
        "x-request-id",
        "traceparent",
        "x-ratelimit-remaining",
        "ratelimit",
        "keep-alive",
        "x-hop",
        "x-own",
    ];
    let route = Origin::new().respond(move |_| {
        (AppendHeaders(dropped.map(|name| (name, "1"))), [("connection", "X-Hop"), ("x-kept", "1")])
    });
    let app = app(route, CachePolicy::ttl(HOUR).omit_header("X-Own"));
    let (miss, hit) = (get(&app, "/1").await, get(&app, "/1").await);
    for name in dropped {
        assert_eq!((miss.header(name), hit.header(name)), ("1", ""), "{name}");
    }
    assert_eq!((hit.header("x-kept"), hit.header("connection")), ("1", ""));
}

#[tokio::test]
async fn a_client_busts_the_cache_only_where_the_policy_allows() {
    for headers in [
        [("cache-control", "no-cache")],
        [("cache-control", "max-age=0")],
        [("pragma", "no-cache")],
    ] {
        for (policy, expected) in
            [(CachePolicy::ttl(HOUR), "v1"), (CachePolicy::ttl(HOUR).client_directives(), "v2")]
        {
            let origin = Origin::new();
            let app = app(origin.route(), policy);
            get(&app, "/1").await;
            origin.write();
            assert_eq!(get_with(&app, "/1", &headers).await.text(), expected);
            let next = get(&app, "/1").await;
            assert_eq!((next.text(), next.is_hit()), (expected, true));
        }
    }
}
