//! The page in a real browser, by keyboard alone.

use axum::Router;
use serde_json::json;
use tower_output_cache::{Admin, Cache, CacheLayer, CachePolicy};

use crate::chromium::Browser;
use crate::support::*;

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn an_operator_signs_in_sees_traffic_purges_a_tag_and_sees_the_miss() {
    let directory = tempfile::tempdir().unwrap();
    let mut shop = Example::start(
        "shop",
        &[],
        &[("PORT", "0"), ("SHOP_DB", directory.path().join("db").to_str().unwrap())],
    );
    let token = shop.line_with("the token is").split(' ').next_back().unwrap().to_owned();
    let visit = async |path: &str| shop.send("GET", path, &[], "").await;
    let mut page = Browser::open(&format!("{}/admin", shop.base)).await;
    page.emulate(1200, "light").await;

    page.until("document.activeElement.id == 'token'").await;
    page.submit("not the token").await;
    page.shows("That token was not accepted").await;
    page.submit(&token).await;
    page.shows("No request has reached a policy yet").await;
    page.shows("this instance's").await;
    page.evaluate("window.isOld = true; location.reload()").await;
    page.until("!window.isOld && !document.getElementById('dashboard')?.hidden").await;
    page.shows("No request has reached a policy yet").await;

    for path in ["/products/1", "/products/1", "/products/1", "/favourites"] {
        visit(path).await;
    }
    page.shows("/products/{id}\t3\t66.6%").await;
    page.shows("no-user × 1").await;
    page.until("[...document.querySelectorAll('path')].every(path => path.getAttribute('d').startsWith('M'))").await;

    page.tab_to("url").await;
    page.submit("/products/1").await;
    page.shows("Tags\nproduct:1").await;
    page.tab_to("name").await;
    page.submit("product:1").await;
    page.shows("Invalidated product:1").await;
    assert_eq!(visit("/products/1").await.outcome(), "fwd=miss; stored");
    page.shows("/products/{id}\t4\t50.0%").await;

    page.tab_to("kind").await;
    page.press("End").await;
    page.press("Tab").await;
    page.press("Enter").await;
    page.shows("Invalidate everything?").await;
    page.press("Escape").await;
    assert!(visit("/products/1").await.is_hit());
    page.press("Enter").await;
    page.tab_to("clear").await;
    page.press("Enter").await;
    page.shows("Invalidated everything").await;
    assert!(!visit("/products/1").await.is_hit());

    let mut backgrounds = Vec::new();
    for (width, scheme) in [(1200, "light"), (320, "dark")] {
        page.emulate(width, scheme).await;
        assert_eq!(page.evaluate("document.documentElement.scrollWidth").await, width);
        backgrounds.push(page.evaluate("getComputedStyle(document.body).backgroundColor").await);
        page.screenshot(&format!("admin-{scheme}")).await;
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    assert_eq!(page.evaluate("performance.getEntriesByType('resource').every(entry => entry.initiatorType == 'fetch')").await, true);

    drop(shop);
    page.shows("The figures can't be read").await;
    page.tab_to("sign-out").await;
    page.press("Enter").await;
    page.shows("Admin token").await;
    let is_clean = "sessionStorage.length == 0 && !document.body.textContent.includes('Invalidated everything')";
    assert_eq!(page.evaluate(is_clean).await, true);
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn markup_shows_as_text_and_a_store_that_is_down_shows_too() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let mut redis = Redis::start();
    let cache: Cache = builder().connect(redis.url()).await.unwrap();
    let app = Router::new()
        .route("/{id}", Origin::new().route().route_layer(CachePolicy::ttl(HOUR).tag(MARKUP)))
        .nest("/a/b", Admin::new(cache.clone()).guarded_by_app().router())
        .layer(CacheLayer::new(cache));
    let address = listen(app.clone()).await;
    get(&app, &format!("http://{address}/1")).await;
    let mut page = Browser::open(&format!("http://{address}/a/b")).await;
    page.shows("Store is up").await;
    page.tab_to("url").await;
    page.submit("/1").await;
    page.shows(&format!("Tags\n{MARKUP}")).await;
    page.tab_to("name").await;
    page.submit(MARKUP).await;
    page.shows(&format!("Invalidated {MARKUP}")).await;
    assert_eq!(page.evaluate("document.images.length").await, 0);

    redis.server.kill();
    page.press("Enter").await;
    page.shows("will be sent again").await;
    page.shows("Store is down").await;
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn a_fill_queue_shows_with_its_length_its_limit_and_its_waits() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let policy = CachePolicy::ttl(HOUR).max_concurrent_fills(2).max_wait(HOUR);
    let app = app_on(&cache, origin.route(), policy)
        .nest("/a/b", Admin::new(cache.clone()).guarded_by_app().router());
    let mut page = Browser::open(&format!("http://{}/a/b", listen(app.clone()).await)).await;
    page.shows("Store is up").await;
    assert_eq!(page.evaluate("document.getElementById('queues-card').hidden").await, true);

    let requests: Vec<_> = (0..5).map(|id| start(&app, &format!("/{id}"), &[])).collect();
    page.shows("/{id}\t3\t2\t0\t–").await;
    origin.open();
    finish(requests).await;
    page.shows("/{id}\t0\t2\t3\thalf under").await;
    page.emulate(320, "dark").await;
    assert_eq!(page.evaluate("document.documentElement.scrollWidth").await, 320);
    page.emulate(1200, "light").await;
    page.screenshot("admin-queue").await;
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn a_mismatch_shows_with_its_cause_and_an_operator_expires_its_tag() {
    let cache = builder().audit_grace(std::time::Duration::ZERO).connect("memory:").await.unwrap();
    let route = Origin::new().respond(|call| format!("for {:?}", call.headers["x-user"]));
    let policy = CachePolicy::ttl(HOUR).tag("<b>item</b>").stale_while_revalidate(HOUR).shadow();
    let app = app_on(&cache, route, policy)
        .nest("/a/b", Admin::new(cache.clone()).guarded_by_app().router());
    for user in ["secret-ann", "secret-bob"] {
        get_with(&app, "/1", &[("x-user", user)]).await;
    }
    let mut page = Browser::open(&format!("http://{}/a/b", listen(app.clone()).await)).await;
    for text in [
        "the handlers answered 2 of these requests",
        "/{id}\t1\t1\t100.0%\theader",
        "The bodies first differ at byte 12",
        "Tags: <b>item</b>",
        "Headers that differ: x-user",
    ] {
        page.shows(text).await;
    }
    assert_eq!(page.evaluate("document.body.innerText.includes('secret')").await, false);
    page.emulate(320, "dark").await;
    assert_eq!(page.evaluate("document.documentElement.scrollWidth").await, 320);
    page.emulate(1200, "light").await;
    page.screenshot("admin-audits").await;

    page.evaluate("document.getElementById('name').value = '<b>item</b>'").await;
    page.tab_to("expire").await;
    page.press("Enter").await;
    page.shows("Expired <b>item</b>").await;
    get_with(&app, "/1", &[("x-user", "secret-ann")]).await;
    assert_eq!(cache.stats().total.stale, 1);
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn semantic_hits_show_with_their_scores_and_without_their_prompts() {
    let cache = Cache::memory();
    let embed = async |prompt: String| Ok::<_, String>(vec![1.0, 0.2 * (prompt.len() - 6) as f32]);
    let semantic = tower_output_cache::Semantic::new(embed).json_pointer("");
    let app = app_on(
        &cache,
        axum::routing::post(async || "an answer"),
        CachePolicy::ttl(HOUR).semantic(semantic),
    )
    .nest("/admin", Admin::new(cache.clone()).guarded_by_app().router());
    for body in [r#""secret""#, r#""secret?""#, "{}"] {
        send(&app, request("POST", "/1", &[]).map(|_| axum::body::Body::from(body))).await;
    }
    let mut page = Browser::open(&format!("http://{}/admin", listen(app).await)).await;
    for text in ["Semantic hits", "/{id}\t1\t0.981 / 0.981", "no-prompt × 1"] {
        page.shows(text).await;
    }
    assert_eq!(page.evaluate("document.body.innerText.includes('secret')").await, false);
    page.emulate(320, "dark").await;
    assert_eq!(page.evaluate("document.documentElement.scrollWidth").await, 320);
    page.emulate(1200, "light").await;
    page.screenshot("admin-semantic").await;
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn a_database_that_is_away_shows_with_its_lag() {
    let database =
        tower_output_cache::Postgres::new(format!("postgres://app@127.0.0.1:{}", free_port()));
    let cache = builder().follow(database).connect("memory:").await.unwrap();
    let app = Router::new().nest("/admin", Admin::new(cache).guarded_by_app().router());
    let mut page = Browser::open(&format!("http://{}/admin", listen(app).await)).await;
    page.shows("PostgreSQL can't be followed: error connecting to server").await;
    page.until(r"/Lag\s+[\d.]+ s/.test(document.body.innerText)").await;
    page.screenshot("admin-postgres").await;
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn a_write_behind_queue_shows_its_depth_and_what_is_set_aside() {
    let cache = Cache::memory();
    let old = cache.write_behind::<String>("<b>drafts").start_without_writer().await.unwrap();
    old.set("secret", &"secret".to_owned()).await.unwrap();
    let queue = cache.write_behind::<u8>("<b>drafts").max_tries(1).max_delay(HOUR);
    let queue = queue.start(async |_| Ok::<(), String>(())).await.unwrap();
    queue.flush().await.unwrap_err();
    queue.set("a", &1).await.and(queue.set("b", &1).await).unwrap();
    let app = axum::Router::new().nest("/admin", Admin::new(cache).guarded_by_app().router());
    let mut page = Browser::open(&format!("http://{}/admin", listen(app).await)).await;
    for text in [
        "<b>drafts\t2\t",
        "s\t1\t",
        "3 accepted, 0 refused, 0 written. Failures: 1.",
        "Not known to be durable",
    ] {
        page.shows(text).await;
    }
    assert_eq!(page.evaluate("document.body.innerText.includes('secret')").await, false);
    page.emulate(320, "dark").await;
    assert_eq!(page.evaluate("document.documentElement.scrollWidth").await, 320);
    page.emulate(1200, "light").await;
    page.screenshot("admin-write-behind").await;
    assert_eq!(json!(page.complaints), json!([]));
    page.close().await;
}
