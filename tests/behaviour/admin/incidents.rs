//! What an operator is told, and can do, while something is wrong.

use axum::Router;
use serde_json::{Value, json};
use tower_output_cache::{Admin, Cache, CacheLayer, CachePolicy, Invalidates};

use crate::chromium::Browser;
use crate::support::*;

fn shop(cache: &Cache) -> Router {
    let policy = || CachePolicy::ttl(HOUR).tag("item:{id}").namespace("shop:{id}");
    let route = |policy: CachePolicy| Origin::new().route().route_layer(policy);
    Router::new()
        .route("/items/{id}", route(policy()))
        .route("/tenants/{id}", route(policy().key_with(|_| Some("north"))))
        .route("/edit/{id}", Origin::new().route().route_layer(Invalidates::tag("item:{id}")))
        .nest("/admin", Admin::new(cache.clone()).guarded_by_app().router())
        .layer(CacheLayer::new(cache.clone()))
}

async fn ask(app: &Router, path: &str, body: Option<Value>) -> Value {
    let head = request(
        if body.is_some() { "POST" } else { "GET" },
        &format!("/admin{path}"),
        &[("content-type", "application/json")],
    );
    let body = body.map(|body| body.to_string()).unwrap_or_default();
    serde_json::from_slice(&send(app, head.map(|_| body.into())).await.body).unwrap()
}

#[tokio::test]
async fn a_look_up_finds_the_page_or_says_why_it_cannot_tell() {
    let redis = Redis::start();
    let instance = async || shop(&builder().version("2").connect(redis.url()).await.unwrap());
    let (old, new) = (instance().await, instance().await);
    get(&old, "/items/a%20b").await;
    get(&old, "/tenants/1").await;
    crate::rig::committed(&redis).await;
    let found = ask(&old, "/lookup?url=/items/a%2520b", None).await;
    assert_eq!((&found["cached"], &found["namespaces"]), (&json!(true), &json!(["shop:a b"])));
    for (app, url, doubt) in [
        (&old, "/items/2", ""),
        (&old, "/tenants/1", "closure"),
        (&new, "/items/1", "since it started"),
    ] {
        let answer = ask(app, &format!("/lookup?url={url}"), None).await;
        let told = answer["cant_tell"].as_str().unwrap_or("");
        assert!(told.contains(doubt) && told.is_empty() == doubt.is_empty(), "{answer}");
    }
}

#[tokio::test]
async fn a_name_that_will_match_nothing_gets_a_warning() {
    let app = shop(&Cache::memory());
    for (kind, name, warning) in [
        ("tags", "/items/1", "a path"),
        ("namespaces", "https://shop.test/", "a path"),
        ("tags", "item:{id}", "braces"),
        ("paths", "/items/{id}", "braces"),
        ("tags", "a, b", "a list"),
        ("paths", "/a, /b", "a list"),
        ("tags", "\"item:1\"", "quotes"),
        ("tags", "green tea", ""),
    ] {
        let answer = ask(&app, "/invalidate", Some(json!({ kind: [name] }))).await;
        let told = answer["warning"].as_str().unwrap_or("");
        assert!(
            told.contains(warning) && told.is_empty() == warning.is_empty(),
            "{name}: {answer}"
        );
    }
}

#[tokio::test]
async fn each_invalidation_leaves_a_trace_within_a_bound() {
    let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::DEBUG));
    let app = shop(&cache);
    for id in 0..2000 {
        // The frequent name stops half way, so it is not kept for being among the latest.
        let item = if id < 1000 && id % 25 == 0 { 7 } else { id + 10 };
        send(&app, request("PUT", &format!("/edit/{item}"), &[])).await;
    }
    cache.expire_namespace("shop\n1").await.unwrap();
    assert_eq!(
        logs.text()
            .lines()
            .filter(|line| line.contains("item:7\"") && line.contains("/edit/{id}"))
            .count(),
        40
    );
    assert_eq!(logs.count(r#"("namespace", "shop\n1")"#), 1);
    let stats = ask(&app, "/stats", None).await;
    let (latest, frequent) = (&stats["latest_invalidations"], &stats["frequent_invalidations"][0]);
    assert_eq!(
        json!([frequent["name"], frequent["route"], frequent["count"]]),
        json!(["item:7", "/edit/{id}", 40])
    );
    assert_eq!(
        json!([latest[0]["is_soft"], latest[1]["name"], latest.as_array().unwrap().len()]),
        json!([true, "item:2009", 10])
    );

    // A name that came once, long ago, has been forgotten.
    send(&app, request("PUT", "/edit/11", &[])).await;
    let again = &ask(&app, "/stats", None).await["latest_invalidations"][0];
    assert_eq!(json!([again["name"], again["count"]]), json!(["item:11", 1]));
}

#[tokio::test]
async fn the_routes_pause_and_override_and_name_what_is_wrong() {
    let app = shop(&Cache::memory());
    get(&app, "/items/1").await;
    let warned = ask(&app, "/pause", Some(json!({ "route": "/items/1" }))).await;
    assert!(warned["warning"].as_str().unwrap().contains("/items/{id}"));
    assert_eq!(warned["paused_routes"], json!(["/items/1"]));
    assert_eq!(
        ask(&app, "/resume", Some(json!({ "all": true }))).await["paused_routes"],
        json!([])
    );
    let answer = ask(&app, "/ttl", Some(json!({ "route": "/items/{id}", "seconds": 1.5 }))).await;
    assert_eq!(
        answer,
        json!({ "is_paused": false, "paused_routes": [], "ttl_overrides": { "/items/{id}": 1.5 } })
    );
    for (path, body, cause) in [
        ("/pause", json!({}), "`route`"),
        ("/pause", json!({ "route": "/a", "all": true }), "not both"),
        ("/pause", json!({ "route": "GET /a" }), "without a method"),
        ("/ttl", json!({ "route": "/a" }), "seconds"),
        ("/ttl", json!({ "route": "/a", "seconds": -1 }), "zero or more"),
    ] {
        assert!(
            ask(&app, path, Some(body)).await["error"].as_str().unwrap().contains(cause),
            "{cause}"
        );
    }
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn an_operator_finds_causes_and_pauses_a_route() {
    let app = shop(&Cache::memory());
    let address = listen(app.clone()).await;
    let (item, tenant) =
        (format!("http://{address}/items/1"), format!("http://{address}/tenants/1"));
    for _ in 0..3 {
        get_with(&app, &item, &[("cookie", "_ga=1")]).await;
    }
    let mut page = Browser::open(&format!("http://{address}/admin")).await;
    send(&app, request("POST", &item, &[])).await;
    send(&app, request("PUT", "/edit/9", &[])).await;
    finish([start(&app, &item, &[]), start(&app, &tenant, &[])]).await;
    page.shows("/items/{id}\t5\t0.0%\t1\t4\t").await;
    page.until(
        "/method × 1[^]*credentials × 3[^]*credential_cookies/.test(document.body.innerText)",
    )
    .await;
    page.shows("item:9\ttag\t1\t").await;

    for (field, typed, result) in [
        ("url", "/items/1", "Namespaces\nshop:1"),
        ("url", "/tenants/1", "Can't tell: "),
        ("url", "items", "Type a whole URL"),
        ("name", "/items/1", "Warning: that looks like a path"),
        ("name", "item:2", "Invalidated item:2 (a tag)\n\nAt "),
        ("route", "items", "Type a route as the table"),
        ("route", "/items/{id}", "/items/{id} is paused"),
        ("seconds", "90", "/items/{id} has a TTL of 1.5 min"),
    ] {
        page.evaluate(&format!("{{ const field = document.getElementById('{field}'); field.value = ''; field.focus() }}")).await;
        page.submit(typed).await;
        page.shows(result).await;
    }
    assert_eq!(get(&app, &item).await.outcome(), "fwd=bypass; detail=paused");
    page.emulate(320, "dark").await;
    assert_eq!(page.evaluate("document.documentElement.scrollWidth").await, 320);
    page.emulate(1200, "light").await;
    page.screenshot("admin-incident").await;
    page.evaluate("document.querySelector('#in-effect button').focus()").await;
    page.press("Enter").await;
    page.shows("Resumed /items/{id}").await;
    assert!(get(&app, &item).await.is_hit());

    page.tab_to("pause-all").await;
    page.press("Enter").await;
    page.shows("Pause everything?").await;
    page.evaluate("signOut('')").await;
    page.until("!document.getElementById('confirm').open && !document.body.textContent.includes('Resumed /')").await;
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn a_frozen_store_and_a_frozen_app_show() {
    let redis = Redis::start();
    let cache = Cache::builder().timeout(2 * PATIENCE).connect(redis.url()).await.unwrap();
    let queue = cache.write_behind::<u8>("drafts").start_without_writer().await.unwrap();
    queue.set("a", &1).await.unwrap();
    let link = crate::rig::Proxy::to(listen(shop(&cache)).await.port());
    let mut page = Browser::open(&format!("http://127.0.0.1:{}/admin", link.port)).await;
    page.shows("Store is up").await;
    redis.run::<()>(&["CLIENT", "PAUSE", "60000"]);
    page.shows("Store doesn't answer").await;
    page.shows("its store last answered").await;
    assert!(cache.stats().write_queues["drafts"].oldest_age.as_secs() >= 7);
    link.delay(crate::rig::Delay::Answers(PATIENCE));
    page.shows("These figures are old: they are from").await;
    page.close().await;
}
