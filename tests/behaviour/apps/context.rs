//! Task-locals in work that outlives its request.

use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use tokio::time::{advance, sleep, timeout};
use tower_output_cache::{Cache, CacheLayer, CachePolicy, Invalidates};

use crate::apps::{hourly, settle};
use crate::support::*;

tokio::task_local!(static LANGUAGE: &'static str);

const SECOND: Duration = Duration::from_secs(1);

async fn carrying_the_language() -> Cache {
    let carry = |work| LANGUAGE.scope(LANGUAGE.get(), work);
    Cache::builder().background_context(carry).connect("memory:").await.unwrap()
}

/// Takes a second, and only then looks at the language.
async fn greet(origin: Origin) -> String {
    let version = origin.call().await.text;
    sleep(SECOND).await;
    format!("{} {version}", LANGUAGE.try_get().unwrap_or("default"))
}

fn in_french(app: Router) -> Router {
    app.layer(from_fn(async |request: Request, next: Next| {
        LANGUAGE.scope("fr", next.run(request)).await
    }))
}

fn greeter(cache: &Cache, origin: &Origin, policy: CachePolicy) -> Router {
    let origin = origin.clone();
    in_french(app_on(cache, axum::routing::get(move || greet(origin)), policy))
}

#[tokio::test(start_paused = true)]
async fn a_fill_in_the_background_has_its_requests_context() {
    let minute = || CachePolicy::ttl(60 * SECOND);
    let policies = [
        (minute().refresh_ahead(10 * SECOND), 55),
        (minute().stale_while_revalidate(HOUR), 65),
        (minute().stale_if_error(HOUR).soft_timeout(SECOND / 2), 65),
    ];
    for (policy, age) in policies {
        let origin = Origin::new();
        let app = greeter(&carrying_the_language().await, &origin, policy);
        get(&app, "/1").await;
        origin.write();
        advance(age * SECOND).await;
        assert_eq!(get(&app, "/1").await.text(), "fr v1");
        sleep(2 * SECOND).await;
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.is_hit()), ("fr v2", true));
    }
}

#[tokio::test(start_paused = true)]
async fn so_has_a_fill_whose_client_has_left() {
    let policy = hourly().finish_abandoned_fills(true);
    let app = greeter(&carrying_the_language().await, &Origin::new(), policy);
    timeout(SECOND / 2, get(&app, "/1")).await.unwrap_err();
    sleep(SECOND).await;
    let seen = get(&app, "/1").await;
    assert_eq!((seen.text(), seen.is_hit()), ("fr v1", true));
}

#[tokio::test(start_paused = true)]
async fn so_has_the_refresh_of_a_value() {
    let (cache, origin) = (carrying_the_language().await, Origin::new());
    let read = || {
        let (value, origin) = (cache.value("greeting").ttl(10 * SECOND), origin.clone());
        LANGUAGE
            .scope("fr", value.stale_while_revalidate(HOUR).get_or_insert_with(|| greet(origin)))
    };
    read().await;
    origin.write();
    advance(11 * SECOND).await;
    assert_eq!(read().await, "fr v1");
    sleep(2 * SECOND).await;
    assert_eq!(read().await, "fr v2");
}

#[tokio::test(start_paused = true)]
async fn so_has_a_write_whose_client_has_left() {
    let (report, mut reports) = tokio::sync::mpsc::unbounded_channel();
    let write = axum::routing::put(async move || report.send(greet(Origin::new()).await).unwrap());
    let app = Router::new().route("/", write.route_layer(Invalidates::tag("tag")));
    let app = in_french(app.layer(CacheLayer::new(carrying_the_language().await)));
    timeout(SECOND / 2, send(&app, request("PUT", "/", &[]))).await.unwrap_err();
    assert_eq!(reports.recv().await.unwrap(), "fr v1");
}

#[tokio::test(start_paused = true)]
async fn a_hook_that_panics_costs_only_the_refresh() {
    // No layer sets the language here, so the hook's `get` panics.
    let (cache, origin) = (carrying_the_language().await, Origin::new());
    let app =
        app_on(&cache, origin.route(), CachePolicy::ttl(SECOND).stale_while_revalidate(SECOND));
    get(&app, "/1").await;
    origin.write();
    advance(SECOND * 3 / 2).await;
    assert_eq!(get(&app, "/1").await.text(), "v1");
    settle().await;
    assert_eq!(origin.calls(), 1);
    advance(SECOND).await;
    assert_eq!(get(&app, "/1").await.text(), "v2");
}
