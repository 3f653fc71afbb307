use std::time::Duration;

use axum::Router;
use axum::body::Body;
use serde_json::{Value, json};
use tower_output_cache::{Admin, Cache, CacheLayer, CachePolicy, CacheTags};

use crate::support::*;

const TOKEN: &str = "0123456789abcdef";
const AUTHORIZED: (&str, &str) = ("authorization", "Bearer 0123456789abcdef");
const GUARDED: [(&str, &str); 5] = [
    ("GET", "stats"),
    ("POST", "invalidate"),
    ("POST", "expire"),
    ("GET", "lookup?url=/1"),
    ("GET", "health"),
];

/// The admin routes at `/ops/cache`, under a default policy that would cache anything.
fn app_with(cache: &Cache, admin: Router) -> Router {
    let origin = Origin::new();
    let route = origin.respond(|_| {
        (CacheTags::new(["<b>declared</b>"]), [("vary", "X-Theme")], "the secret body")
    });
    let policy =
        CachePolicy::ttl(HOUR).tag("item:{id}").namespace("shop:{id}").ignore_query(["utm_*"]);
    let closure =
        CachePolicy::ttl(HOUR).key_with(|request| Some(request.headers["x-tenant"].len()));
    Router::new()
        .route("/{id}", route.route_layer(policy))
        .route("/tenant/page", origin.route().route_layer(closure))
        .nest("/ops/cache", admin)
        .layer(
            CacheLayer::new(cache.clone()).default_policy(
                CachePolicy::ttl(HOUR).public().key_body().cache_control("max-age=9"),
            ),
        )
}

fn guarded(cache: &Cache) -> Router {
    app_with(cache, Admin::new(cache.clone()).bearer_token(format!("{TOKEN}\n")).router())
}

async fn call(
    app: &Router,
    method: &str,
    path: &str,
    headers: &[(&str, &str)],
    body: impl Into<Body>,
) -> (u16, Value) {
    let seen =
        send(app, request(method, &format!("/ops/cache/{path}"), headers).map(|_| body.into()))
            .await;
    assert_eq!((seen.header("cache-control"), seen.outcome()), ("no-store", ""));
    (seen.status.as_u16(), serde_json::from_slice(&seen.body).unwrap())
}

async fn read(app: &Router, path: &str) -> Value {
    call(app, "GET", path, &[AUTHORIZED, ("host", "shop.test")], "").await.1
}

#[tokio::test]
async fn every_route_but_the_page_needs_the_token() {
    let app = guarded(&Cache::memory());
    for (method, path) in GUARDED {
        assert_eq!(
            call(
                &app,
                method,
                path,
                &[("authorization", &format!("bearer  {TOKEN}"))],
                r#"{"all":true}"#
            )
            .await
            .0,
            200
        );
        for wrong in [
            "",
            "Bearer",
            "Bearer ",
            TOKEN,
            "Bearer 0123456789abcde",
            "Bearer 0123456789abcdef0",
            "Basic 0123456789abcdef",
        ] {
            assert_eq!(
                call(&app, method, path, &[("authorization", wrong)], "").await.0,
                401,
                "{path} {wrong}"
            );
        }
        assert_eq!(call(&app, method, path, &[], "").await.0, 401);
    }
    let page = get(&app, "/ops/cache").await;
    assert!(
        page.header("content-security-policy").starts_with("default-src 'none'")
            && !page.text().contains(TOKEN)
    );
}

#[tokio::test]
async fn a_weak_token_lets_nobody_in_and_says_why() {
    for token in ["", "                    ", "short", "пароль-пароль-пароль"] {
        let (logs, cache) = (Logs::capture(tracing::Level::ERROR), Cache::memory());
        let app = app_with(&cache, Admin::new(cache.clone()).bearer_token(token).router());
        for (method, path) in GUARDED {
            let (status, answer) = call(
                &app,
                method,
                path,
                &[("authorization", &format!("Bearer {}", token.escape_default()))],
                "",
            )
            .await;
            assert!(status == 500 && answer["error"].as_str().unwrap().contains("16 characters"));
        }
        assert_eq!(logs.count("16 characters"), 1);
    }
}

#[tokio::test]
async fn routes_that_the_app_guards_need_no_token_but_refuse_a_forms_content_type() {
    let cache = Cache::memory();
    let app = app_with(&cache, Admin::new(cache.clone()).guarded_by_app().router());
    for (content_type, status) in [("text/plain", 415), ("application/json; charset=utf-8", 200)] {
        assert_eq!(
            call(&app, "POST", "invalidate", &[("content-type", content_type)], r#"{"all":true}"#)
                .await
                .0,
            status
        );
    }
}

#[tokio::test]
async fn stats_are_current_and_leave_out_the_admins_own_requests() {
    let app = guarded(&Cache::memory());
    for hits in 0..3 {
        get(&app, "/1").await;
        get_with(&app, "/1", &[("cookie", "a=1")]).await;
        let stats = read(&app, "stats").await;
        assert_eq!(
            (&stats["hits"], &stats["misses"], &stats["requests"]),
            (&json!(hits), &json!(1), &json!(2 * hits + 2))
        );
        assert_eq!(stats["routes"]["/{id}"]["reasons"], json!({ "credentials": hits + 1 }));
    }
}

#[tokio::test]
async fn each_kind_of_target_is_invalidated() {
    let app = guarded(&Cache::memory());
    for (body, hits) in [
        (r#"{"tags":["item:1"],"paths":null,"all":false}"#, [false, true, true]),
        ("\u{feff}{\"namespaces\":[\"shop:2\"],\r\n\"paths\":[\"/3\"]}\r\n", [true, false, false]),
        (r#"{"all":true}"#, [false; 3]),
    ] {
        for uri in ["/1", "/2", "/3"] {
            get(&app, uri).await;
        }
        assert_eq!(call(&app, "POST", "invalidate", &[AUTHORIZED], body).await.0, 200);
        assert_eq!(
            [
                get(&app, "/1").await.is_hit(),
                get(&app, "/2").await.is_hit(),
                get(&app, "/3").await.is_hit()
            ],
            hits
        );
    }
}

#[tokio::test]
async fn a_name_that_looks_like_a_pattern_gets_a_warning() {
    let app = guarded(&Cache::memory());
    for (body, warns) in [
        (r#"{"namespaces":["shop:*"]}"#, true),
        (r#"{"paths":["/a/*"]}"#, true),
        (r#"{"tags":["a"]}"#, false),
    ] {
        let (status, answer) = call(&app, "POST", "invalidate", &[AUTHORIZED], body).await;
        assert!(status == 200 && answer["warning"].is_string() == warns, "{answer}");
    }
}

#[tokio::test]
async fn a_bad_request_names_its_cause_and_invalidates_nothing() {
    let cache = Cache::memory();
    let app = guarded(&cache);
    for (body, status, cause) in [
        (String::new(), 400, "empty"),
        ("{}".into(), 400, "empty"),
        (r#"{"tags":[],"all":false}"#.into(), 400, "empty"),
        (r#"{"tags":[""]}"#.into(), 400, "empty string"),
        (r#"{"tags":["a"],"tag":["b"]}"#.into(), 400, "unknown field `tag`"),
        (r#"{"tags":["a"],"tags":["b"]}"#.into(), 400, "duplicate field"),
        (r#"{"tags":"a"}"#.into(), 400, "expected a sequence"),
        (r#"{"all":"true"}"#.into(), 400, "expected a boolean"),
        (r#"[["a"],null,null,null]"#.into(), 400, "not a JSON object"),
        (r#"{"tags":["a"],"paths":["/a","b"]}"#.into(), 400, "paths[1]"),
        (json!({ "tags": vec!["a"; 100_000] }).to_string(), 413, "the limit is 10000"),
        (json!({ "tags": ["a".repeat(10 << 20)] }).to_string(), 413, "1 MiB"),
    ] {
        let (answered, answer) = call(&app, "POST", "invalidate", &[AUTHORIZED], body).await;
        assert!(
            answered == status && answer["error"].as_str().unwrap().contains(cause),
            "{answered} {answer}"
        );
    }
    assert_eq!(cache.stats().invalidations, 0);
}

#[tokio::test(start_paused = true)]
async fn a_look_up_describes_the_entry_and_never_its_body() {
    let app = guarded(&Cache::memory());
    get_with(&app, "/caf%C3%A9?a=1&b=2", &[("host", "shop.test"), ("x-theme", "dark")]).await;
    get_with(&app, "/tenant/page", &[("x-tenant", "a")]).await;
    tokio::time::advance(Duration::from_secs(90)).await;
    let found = read(
        &app,
        "lookup?url=https://shop.test/café%3Fb=2%26a=1%26utm_x=1&header=X-Theme:+dark"
            .replace('é', "%C3%A9")
            .as_str(),
    )
    .await;
    let expected = json!({
        "cached": true, "fresh": true, "host": "shop.test", "path": "/caf%C3%A9?b=2&a=1&utm_x=1", "status": 200,
        "age_seconds": 90.0, "ttl_seconds": found["ttl_seconds"], "size_bytes": 15, "namespaces": ["shop:café"],
        "tags": ["item:café", "<b>declared</b>"], "vary": ["x-theme"],
    });
    assert_eq!(found, expected);
    assert_eq!(found["ttl_seconds"].as_f64().unwrap().round(), 3510.0);

    let other_variant = read(&app, "lookup?url=/caf%25C3%25A9%3Fa=1%26b=2").await;
    assert_eq!(
        (&other_variant["cached"], &other_variant["vary"]),
        (&json!(false), &json!(["x-theme"]))
    );
    assert_eq!(read(&app, "lookup?url=/2").await["cached"], false);
    for (query, cause) in [
        ("", "`url` must be"),
        ("url=1", "`url` must be"),
        ("url=/1&b=2", "percent-encoded"),
        ("url=/1&header=x", "name: value"),
    ] {
        assert!(
            read(&app, &format!("lookup?{query}")).await["error"].as_str().unwrap().contains(cause),
            "{query}"
        );
    }
}

#[tokio::test]
async fn a_store_failure_is_a_503() {
    let mut redis = Redis::start();
    let app = guarded(&builder().connect(redis.url()).await.unwrap());
    get_with(&app, "/1", &[("host", "shop.test")]).await;
    assert_eq!(read(&app, "lookup?url=/1").await["cached"], true);
    assert_eq!(read(&app, "health").await["store_available"], true);
    redis.server.kill();
    for (method, path) in [("GET", "health"), ("GET", "lookup?url=/2"), ("POST", "invalidate")] {
        assert_eq!(
            call(&app, method, path, &[AUTHORIZED], r#"{"all":true}"#).await.0,
            503,
            "{path}"
        );
    }
    assert_eq!(read(&app, "stats").await["store_available"], false);
}

#[tokio::test]
async fn expire_leaves_a_stale_entry_and_tells_the_cdn() {
    let (report, mut purges) = tokio::sync::mpsc::unbounded_channel();
    let builder = builder().purge_with(move |purge| std::future::ready(report.send(purge)));
    let cache = builder.connect("memory:").await.unwrap();
    let policy = CachePolicy::ttl(HOUR).tag("item:{id}").stale_while_revalidate(HOUR);
    let (pages, admin) = (app_on(&cache, Origin::new().route(), policy), guarded(&cache));
    get(&pages, "/1").await;
    let (status, answer) =
        call(&admin, "POST", "expire", &[AUTHORIZED], r#"{"tags":["item:1"]}"#).await;
    assert_eq!((status, &answer["tags"]), (200, &json!(1)));
    assert_eq!(get(&pages, "/1").await.outcome(), "hit; detail=stale-while-revalidate");
    let purge = purges.recv().await.unwrap();
    assert_eq!((purge.tags(), purge.is_soft()), (&["item:1".to_owned()][..], true));
}
