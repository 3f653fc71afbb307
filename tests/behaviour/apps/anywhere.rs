//! Tagging and invalidating from any depth, and one version for the whole cache.

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::routing::{any, get as get_route};
use tower::{Layer, Service};
use tower_output_cache::{Cache, CacheLayer, CacheTags, InvalidateTags, tracked};

use crate::apps::{STORED, hourly, settle};
use crate::support::*;

fn page(cache: &Cache) -> Router {
    app_on(cache, Origin::new().route(), hourly().tag("row"))
}

#[tokio::test]
async fn depends_on_tags_the_value_and_the_page_and_nothing_outside_them() {
    let (cache, loads) = (Cache::memory(), Origin::new());
    cache.depends_on("outside");
    let source = loads.clone();
    let handler = async move |cache: Cache| {
        let load = async || {
            cache.depends_on("row");
            source.call().await.text
        };
        cache.value("price").get_or_insert_with(load).await
    };
    let app = app_on(&cache, get_route(handler), hourly());
    finish([start(&app, "/loads", &[])]).await;
    get(&app, "/finds").await;
    cache.invalidate_tag("outside").await.unwrap();
    assert!(get(&app, "/loads").await.is_hit());
    loads.write();
    cache.invalidate_tag("row").await.unwrap();
    assert_eq!([get(&app, "/finds").await.text(), get(&app, "/loads").await.text()], ["v2"; 2]);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_follows_its_request_however_that_ends() {
    for method in ["PUT", "GET"] {
        for ending in ["ok", "error", "panic", "hang-up", "in a task"] {
            let (cache, other, commit) = (Cache::memory(), Cache::memory(), Origin::gated());
            let (pages, gate, second) =
                ([page(&cache), page(&other)], commit.clone(), other.clone());
            let handler = async move |cache: Cache| {
                second.invalidate_after_request("row");
                let promise = async move { cache.invalidate_after_request("row") };
                if ending == "in a task" {
                    tokio::spawn(tracked(promise)).await.unwrap()
                } else {
                    promise.await
                }
                if ending == "error" { StatusCode::BAD_REQUEST } else { StatusCode::OK }
            };
            let transaction = from_fn(move |request, next: Next| {
                let gate = gate.clone();
                async move {
                    let response = next.run(request).await;
                    gate.call().await;
                    assert_ne!(ending, "panic");
                    response
                }
            });
            let app = Router::new()
                .route("/", any(handler))
                .layer(transaction)
                .layer(CacheLayer::new(cache));
            let write = tokio::spawn(async move { send(&app, request(method, "/", &[])).await });
            commit.called(1).await;
            for page in &pages {
                assert_eq!(get(page, "/1").await.outcome(), STORED);
            }
            if ending == "hang-up" {
                write.abort();
                settle().await;
            }
            commit.open();
            if write.await.is_err() {
                settle().await;
            }
            for page in &pages {
                assert!(!get(page, "/1").await.is_hit(), "{method} {ending}");
            }
        }
    }
}

#[tokio::test]
async fn a_read_invalidates_before_its_response_leaves() {
    let cache = Cache::memory();
    let page = page(&cache);
    get(&page, "/1").await;
    let handler = get_route(async |cache: Cache| cache.invalidate_after_request("row"));
    let mut app = CacheLayer::new(cache).layer(Router::new().route("/", handler));
    // The future is kept, since dropping it invalidates too.
    let mut read = Box::pin(app.call(request("GET", "/", &[])));
    read.as_mut().await.unwrap();
    assert!(!get(&page, "/1").await.is_hit());
}

#[tokio::test]
async fn an_invalidation_also_follows_the_request_around_its_own() {
    let (cache, commit) = (Cache::memory(), Origin::gated());
    let serve = |route| Router::new().route("/", route).layer(CacheLayer::new(cache.clone()));
    let inner = serve(any(async |cache: Cache| cache.invalidate_after_request("row")));
    let (page, gate) = (page(&cache), commit.clone());
    let outer = serve(any(async move || {
        send(&inner, request("PUT", "/", &[])).await;
        gate.call().await;
    }));
    let write = tokio::spawn(async move { send(&outer, request("PUT", "/", &[])).await });
    commit.called(1).await;
    assert_eq!(get(&page, "/1").await.outcome(), STORED);
    commit.open();
    write.await.unwrap();
    assert!(!get(&page, "/1").await.is_hit());
}

#[tokio::test]
async fn outside_a_request_it_invalidates_at_once_and_says_so() {
    let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::WARN));
    let app = page(&cache);
    for _ in 0..2 {
        assert_eq!(get(&app, "/1").await.outcome(), STORED);
        cache.invalidate_after_request("row");
    }
    assert_eq!(logs.count("outside a request"), 1);
}

#[tokio::test]
async fn a_page_that_writes_is_not_stored() {
    let app = app(get_route(async |cache: Cache| cache.invalidate_after_request("row")), hourly());
    assert_eq!(get(&app, "/1").await.outcome(), "fwd=miss; detail=wrote");
}

#[tokio::test]
async fn versions_have_their_own_entries_and_share_invalidations() {
    let redis = Redis::start();
    let mut instances = Vec::new();
    for (version, is_new) in [("", true), ("1", true), (" 1\n", false), ("2", true)] {
        let cache = builder().version(version).near_capacity(0).connect(redis.url()).await.unwrap();
        assert_eq!(get(&page(&cache), "/1").await.is_hit(), !is_new);
        let loaded = cache.value("menu").get_or_insert_with(async || version.to_owned()).await;
        assert_eq!(loaded, version.trim());
        instances.push(cache);
    }
    instances[0]
        .invalidate_path("/1")
        .await
        .and(instances[0].value("menu").remove().await)
        .unwrap();
    assert!(!get(&page(&instances[3]), "/1").await.is_hit());
    assert_eq!(instances[3].value("menu").get::<String>().await, None);
}

#[test]
fn one_tag_needs_no_list() {
    let (owned, list) = ("a".to_owned(), CacheTags::new(["a"]));
    assert_eq!(
        [CacheTags::new("a"), CacheTags::new(&owned), CacheTags::new(owned.clone())],
        [(); 3].map(|()| list.clone())
    );
    assert_eq!(InvalidateTags::new("a"), InvalidateTags::new(Some(owned)));
}
