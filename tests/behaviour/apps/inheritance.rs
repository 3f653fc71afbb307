//! A page or a value is invalidated with whatever it was built from.

use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, stream};
use tower_output_cache::{
    Cache, CacheLayer, CachePolicy, CacheTags, Declared, TagHeader, tracked, untracked,
};

use crate::apps::{STORED, hourly, settle};
use crate::support::*;

/// Reads the origin through `depth` values, and then through one with a tag and a namespace.
fn chain(cache: Cache, origin: Origin, depth: u32) -> BoxFuture<'static, String> {
    let value = cache.value(depth);
    if depth > 0 {
        return value.get_or_insert_with(move || chain(cache, origin, depth - 1)).boxed();
    }
    let declare = |_: &String, declared: &mut Declared| _ = declared.tag("declared");
    let value = value.tag("tag").namespace("shop:prices").declare(declare);
    value.get_or_insert_with(move || async move { origin.call().await.text }).boxed()
}

fn pages<F: Future<Output = String> + Send + 'static>(
    cache: &Cache,
    policy: CachePolicy,
    page: impl Fn(Cache) -> F + Clone + Send + Sync + 'static,
) -> Router {
    app_on(cache, axum::routing::get(move |cache: Cache| page(cache)), policy)
}

async fn chains_end_with_their_last_link(reader: Cache, writer: Cache) {
    let origin = Origin::new();
    let source = origin.clone();
    let app = pages(&reader, hourly(), move |cache| chain(cache, source.clone(), 4));
    for version in 1..=5 {
        // The first page loads the values, and the second finds them.
        for path in ["/loads", "/finds"] {
            assert_eq!(get(&app, path).await.text(), format!("v{version}"), "{path}");
            assert!(get(&app, path).await.is_hit());
        }
        assert_eq!(origin.calls(), version);
        origin.write();
        match version {
            1 => writer.invalidate_tag("tag").await,
            2 => writer.invalidate_tag("declared").await,
            3 => writer.invalidate_namespace("shop").await,
            _ => writer.value(0).remove().await,
        }
        .unwrap();
    }
    writer.value(2).set(&"set".to_owned()).await.unwrap();
    assert_eq!(get(&app, "/loads").await.text(), "set");
}

#[tokio::test]
async fn a_chain_of_values_in_memory() {
    let cache = Cache::memory();
    chains_end_with_their_last_link(cache.clone(), cache).await;
}

#[tokio::test]
async fn a_chain_of_values_on_each_shared_store() {
    let (redis, one, two) =
        (Redis::start(), [Memcached::start()], [(); 2].map(|()| Memcached::start()));
    for url in [redis.url(), Memcached::url(&one), Memcached::url(&two)] {
        let connect = async || builder().connect(&url).await.unwrap();
        chains_end_with_their_last_link(connect().await, connect().await).await;
    }
}

#[tokio::test]
async fn a_page_that_found_nothing_goes_when_the_value_comes() {
    let cache = Cache::memory();
    let app = pages(&cache, hourly(), async |cache| {
        let one: Option<u32> = cache.value("one").get().await;
        format!("{one:?} {:?}", cache.get_values::<u32, _>(["two"]).await)
    });
    assert_eq!(get(&app, "/1").await.text(), "None [None]");
    cache.value("one").set(&1_u32).await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "Some(1) [None]");
    cache.value("two").tag("tag").set(&2_u32).await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "Some(1) [Some(2)]");
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "Some(1) [None]");
}

#[tokio::test(start_paused = true)]
async fn a_page_that_waited_for_anothers_loader_inherits_too() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let source = origin.clone();
    let app = pages(&cache, hourly(), move |cache| chain(cache, source.clone(), 1));
    let requests = [start(&app, "/1", &[]), start(&app, "/2", &[])];
    settle().await;
    origin.open();
    finish(requests).await;
    assert_eq!(origin.calls(), 1);
    origin.write();
    cache.invalidate_tag("declared").await.unwrap();
    for path in ["/1", "/2"] {
        assert_eq!(get(&app, path).await.text(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_invalidated_while_its_page_is_made_keeps_the_page_out() {
    let (cache, origin, rendering) = (Cache::memory(), Origin::new(), Origin::gated());
    let (source, gate) = (origin.clone(), rendering.clone());
    let app = pages(&cache, hourly(), move |cache| {
        let (source, gate) = (source.clone(), gate.clone());
        async move { (chain(cache, source, 2).await, gate.call().await).0 }
    });
    let slow = start(&app, "/1", &[]);
    rendering.called(1).await;
    origin.write();
    cache.invalidate_tag("tag").await.unwrap();
    rendering.open();
    assert_eq!(slow.await.unwrap().outcome(), "fwd=miss; detail=invalidated");
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

#[tokio::test]
async fn a_spawned_task_passes_its_reads_on_if_it_is_tracked() {
    for (is_tracked, expected) in [(true, "v2"), (false, "v1")] {
        let (cache, origin) = (Cache::memory(), Origin::new());
        let source = origin.clone();
        let app = pages(&cache, hourly(), move |cache| {
            let read = chain(cache, source.clone(), 1);
            let task = if is_tracked { tokio::spawn(tracked(read)) } else { tokio::spawn(read) };
            task.map(Result::unwrap)
        });
        get(&app, "/1").await;
        origin.write();
        cache.invalidate_tag("tag").await.unwrap();
        assert_eq!(get(&app, "/1").await.text(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_streamed_body_inherits_from_what_it_reads_on_the_way() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let source = origin.clone();
    let page = axum::routing::get(async move |cache: Cache| {
        Body::from_stream(stream::once(async move {
            tokio::time::sleep(Duration::from_millis(10)).await;
            Ok::<_, std::io::Error>(chain(cache, source, 1).await)
        }))
    });
    let app = app_on(&cache, page, hourly());
    get(&app, "/1").await;
    assert!(get(&app, "/1").await.is_hit());
    origin.write();
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v2");
}

#[tokio::test]
async fn a_page_that_reads_thousands_is_stored_if_it_reads_them_untracked() {
    let logs = Logs::capture(tracing::Level::WARN);
    let cache = Cache::memory();
    let read = async |cache: Cache| cache.get_values::<u32, _>(0..5000).await.len().to_string();
    let seen = get(&pages(&cache, hourly(), read), "/1").await;
    assert_eq!((seen.text(), seen.outcome()), ("5000", "fwd=miss; detail=too-many-tags"));
    assert_eq!(logs.count("`untracked`"), 1);

    let app = pages(&cache, hourly().tag("all"), move |cache| untracked(read(cache)));
    assert_eq!(get(&app, "/1").await.outcome(), STORED);
    cache.value(7).remove().await.unwrap();
    assert!(get(&app, "/1").await.is_hit());
}

#[tokio::test]
async fn a_value_that_is_read_untracked_still_inherits_for_itself() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let source = origin.clone();
    let app = pages(&cache, hourly(), move |cache| untracked(chain(cache, source.clone(), 2)));
    get(&app, "/1").await;
    origin.write();
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(get(&app, "/1").await.text(), "v1");
    assert_eq!(get(&app, "/2").await.text(), "v2");
}

#[tokio::test]
async fn a_cdn_is_told_of_inherited_tags() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let policy = hourly().tag("own").send_tags(TagHeader::SurrogateKey);
    let app = pages(&cache, policy, move |cache| chain(cache, origin.clone(), 2));
    for path in ["/loads", "/finds", "/finds"] {
        assert_eq!(get(&app, path).await.header("surrogate-key"), "own declared tag");
    }
}

#[tokio::test]
async fn a_route_keeps_the_tags_and_namespaces_of_its_routers() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let own = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let items = Router::new()
        .route("/items/{id}", own.route_layer(CachePolicy::ttl(HOUR / 2).tag("item:{id}")))
        .route_layer(hourly().tag("shop:{shop}").namespace("tenant:{shop}:pages"));
    let app = Router::new()
        .nest("/{shop}", items)
        .layer(CacheLayer::new(cache.clone()).default_policy(hourly().tag("site")));
    for (round, name) in
        ["item:7", "declared", "shop:acme", "site", "tenant:acme"].repeat(2).iter().enumerate()
    {
        assert_eq!(get(&app, "/acme/items/7").await.text(), format!("v{}", round + 1));
        cache.invalidate_tag("shop:other").await.unwrap();
        assert!(get(&app, "/acme/items/7").await.is_hit());
        origin.write();
        match *name {
            "tenant:acme" => cache.invalidate_namespace(name).await.unwrap(),
            _ => cache.invalidate_tag(name).await.unwrap(),
        }
    }
    assert_eq!(get(&app, "/acme/items/7").await.text(), "v11");
}
