//! A page ends with a TTL that its value declared, and is not kept as fresh if its value was stale.

use std::time::Duration;

use axum::Router;
use axum::routing::get as get_route;
use tokio::time::sleep;
use tower_output_cache::{Cache, CachePolicy};

use crate::apps::{STORED, hourly};
use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

/// A page that shows what `read` gives, directly or through a value that lasts an hour.
fn page<F>(
    cache: &Cache,
    policy: CachePolicy,
    is_direct: bool,
    read: impl Fn(Cache) -> F + Clone + Send + Sync + 'static,
) -> Router
where
    F: Future<Output = String> + Send,
{
    let handler = move |cache: Cache| async move {
        match is_direct {
            true => read(cache).await,
            false => {
                cache.value("middle").ttl(HOUR).get_or_insert_with(|| read(cache.clone())).await
            }
        }
    };
    app_on(cache, get_route(handler), policy)
}

async fn link(cache: Cache, origin: Origin, ttl: Duration) -> String {
    let link = cache.value("link").declare(move |_: &String, declared| _ = declared.ttl(ttl));
    link.get_or_insert_with(async || origin.call().await.text).await
}

#[tokio::test(start_paused = true)]
async fn a_page_ends_with_a_declared_ttl_whether_it_loaded_or_found_the_value() {
    let policies =
        [hourly(), hourly().stale_while_revalidate(HOUR), CachePolicy::ttl(MINUTE).sliding(HOUR)];
    for (policy, is_direct) in policies.into_iter().flat_map(|it| [(it.clone(), true), (it, false)])
    {
        let (cache, origin) = (Cache::memory(), Origin::new());
        let source = origin.clone();
        let app = page(&cache, policy, is_direct, move |cache| link(cache, source.clone(), MINUTE));
        get(&app, "/loads").await;
        origin.write();
        sleep(40 * SECOND).await;
        get(&app, "/finds").await;
        sleep(19 * SECOND).await;
        assert!(get(&app, "/loads").await.is_hit() && get(&app, "/finds").await.is_hit());
        sleep(SECOND).await;
        assert_eq!([get(&app, "/loads").await.text(), get(&app, "/finds").await.text()], ["v2"; 2]);
    }
}

#[tokio::test]
async fn a_declared_ttl_reaches_a_page_on_another_instance() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let one = builder().connect(redis.url()).await.unwrap();
    link(one, origin.clone(), 10 * MINUTE).await;
    let other = builder().connect(redis.url()).await.unwrap();
    let app = page(&other, hourly(), true, move |cache| link(cache, origin.clone(), HOUR));
    get(&app, "/1").await;
    other.shutdown().await.unwrap();
    let entries: Vec<String> = redis.run(&["KEYS", "toc:e:*"]);
    let seconds_left = entries.iter().map(|key| redis.run::<u64>(&["TTL", key]));
    assert_eq!(Vec::from_iter(seconds_left.map(|left| left <= 600)), [true, true]);
}

#[tokio::test(start_paused = true)]
async fn a_declared_ttl_of_zero_keeps_the_page_out_too() {
    for is_direct in [true, false] {
        let origin = Origin::new();
        let source = origin.clone();
        let policy = hourly().cache_control("max-age=60");
        let app = page(&Cache::memory(), policy, is_direct, move |cache| {
            link(cache, source.clone(), Duration::ZERO)
        });
        let seen = get(&app, "/1").await;
        assert_eq!(
            (seen.outcome(), seen.header("cache-control")),
            ("fwd=miss; detail=no-lifetime", "")
        );
        origin.write();
        assert_eq!(get(&app, "/1").await.text(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_that_is_built_from_a_stale_value_lasts_a_second() {
    for is_direct in [true, false] {
        let origin = Origin::new();
        let source = origin.clone();
        let price = move |cache: Cache| {
            let (source, price) = (source.clone(), cache.value("price").ttl(MINUTE));
            price
                .stale_while_revalidate(24 * HOUR)
                .get_or_insert_with(async move || source.call().await.text)
        };
        let app = page(&Cache::memory(), hourly(), is_direct, price);
        get(&app, "/1").await;
        origin.write();
        sleep(5 * HOUR).await;
        assert_eq!([get(&app, "/1").await.text(), get(&app, "/2").await.text()][0], "v1");
        sleep(SECOND).await;
        assert_eq!([get(&app, "/1").await.text(), get(&app, "/2").await.text()], ["v2"; 2]);
        sleep(30 * MINUTE).await;
        assert!(get(&app, "/1").await.is_hit(), "an ordinary TTL is not inherited");
    }
}

#[tokio::test(start_paused = true)]
async fn so_does_one_whose_value_stood_in_for_an_error() {
    let handler = async |cache: Cache, headers: axum::http::HeaderMap| {
        let price = cache.value("price").ttl(MINUTE).stale_if_error(24 * HOUR);
        let load =
            async || headers.get("x-price").map(|it| it.to_str().unwrap().to_owned()).ok_or(());
        price.try_get_or_insert_with(load).await.unwrap()
    };
    let app = app(get_route(handler), hourly());
    get_with(&app, "/1", &[("x-price", "old")]).await;
    sleep(5 * HOUR).await;
    assert_eq!(get(&app, "/1").await.outcome(), STORED);
    sleep(10 * SECOND).await;
    assert_eq!(get_with(&app, "/1", &[("x-price", "new")]).await.text(), "new");
}
