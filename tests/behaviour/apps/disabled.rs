//! A cache that is turned off.

use tower_output_cache::Cache;

use crate::apps::{hourly, settle};
use crate::support::*;

async fn both() -> [Cache; 2] {
    [Cache::disabled(), Cache::connect("off:").await.unwrap()]
}

#[tokio::test(start_paused = true)]
async fn every_request_reaches_its_handler_without_waiting() {
    for cache in both().await {
        let origin = Origin::gated();
        let app = app_on(&cache, origin.route(), hourly().tag("tag").max_concurrent_fills(1));
        let burst = start_many(&app, "/1", 5);
        settle().await;
        assert_eq!(origin.calls(), 5);
        origin.open();
        finish(burst).await;
        origin.write();
        let seen = get(&app, "/1").await;
        assert_eq!((seen.text(), seen.outcome()), ("v2", "fwd=bypass; detail=disabled"));
    }
}

#[tokio::test]
async fn every_value_is_loaded_and_every_invalidation_succeeds() {
    for cache in both().await {
        cache.value("key").set(&1).await.unwrap();
        assert_eq!(cache.value("key").get::<i32>().await, None);
        for loaded in [2, 3] {
            assert_eq!(cache.value("key").get_or_insert_with(async || loaded).await, loaded);
        }
        cache.value("key").remove().await.unwrap();
        cache.invalidate_tag("tag").await.unwrap();
        cache.invalidate_namespace("shop").await.unwrap();
        cache.invalidate_path("/1").await.unwrap();
        cache.clear().await.unwrap();
        cache.shutdown().await.unwrap();
    }
}
