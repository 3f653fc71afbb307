//! What the first release lacks, beside an instance of it: soft purges, shadow entries and queues.

use axum::Router;
use tower_output_cache::{CacheLayer, CachePolicy};

use crate::rig::until;
use crate::store::Store;
use crate::support::{HOUR, Origin, Redis, builder, get};
use crate::{first as release, today};

#[tokio::test]
async fn a_release_takes_a_soft_purge_for_an_invalidation_and_can_end_what_was_purged() {
    for store in Store::each() {
        let old = release::peer::Peer::connect(&store.url(), "soft").await;
        let new = today::peer::Peer::connect(&store.url(), "soft").await;
        until(&old.app, "/timed", store.hot_outcome()).await;
        old.origin.write();
        new.cache.expire_path("/timed").await.unwrap();
        assert_eq!(get(&old.app, "/timed").await.text(), "v2");

        // The release's entry is only stale for today's code, until the release invalidates it.
        new.origin.allow(0);
        new.cache.expire_path("/timed").await.unwrap();
        assert_eq!(get(&new.app, "/timed").await.outcome(), "hit; detail=stale-while-revalidate");
        new.origin.called(1).await;
        old.cache.invalidate_path("/timed").await.unwrap();
        get(&old.app, "/timed?a-new-stamp").await;
        new.cache.expire_path("/timed").await.unwrap();
        new.origin.open();
        assert_eq!(get(&new.app, "/timed").await.text(), "v1", "its own handler answers");
    }
}

#[tokio::test]
async fn a_release_never_serves_a_shadow_entry() {
    let redis = Redis::start();
    let old = release::peer::Peer::connect(&redis.url(), "shadow").await;
    let cache = builder().prefix("shadow").shadow().connect(redis.url()).await.unwrap();
    let route = Origin::new().respond(|_| "from the shadow").route_layer(CachePolicy::ttl(HOUR));
    let shadow = Router::new().route("/large", route).layer(CacheLayer::new(cache));
    get(&shadow, "/large").await;
    assert_eq!(get(&shadow, "/large").await.outcome(), "fwd=bypass; detail=shadow-hit");
    assert_eq!(get(&old.app, "/large").await.outcome(), "fwd=miss; stored");
}

#[tokio::test]
async fn a_release_that_clears_the_cache_or_finds_redis_restarted_leaves_a_queue_alone() {
    let mut redis = Redis::with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let start = async |url: String| {
        let cache = builder().prefix("queue").connect(url).await.unwrap();
        cache.write_behind::<u8>("q").start_without_writer().await.unwrap()
    };
    start(redis.url()).await.set("a", &1).await.unwrap();
    redis.server.start();
    crate::rig::wait_until("Redis has loaded", || {
        crate::rig::reports(&redis, "persistence", "\nloading:0")
    });
    release::peer::Peer::connect(&redis.url(), "queue").await.cache.clear().await.unwrap();
    assert_eq!(start(redis.url()).await.pending("a").await.unwrap(), Some(Some(1)));
}
