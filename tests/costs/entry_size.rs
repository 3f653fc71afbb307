//! What an entry in this process costs beside its body.

use crate::meter;
use crate::support::*;
use axum::routing::get as get_route;
use tower_output_cache::{Cache, CachePolicy};

#[tokio::test]
async fn an_entry_with_a_tag_is_charged_under_500_bytes_beside_its_body_and_takes_no_more() {
    meter::alone(fill_the_store()).await;
}

async fn fill_the_store() {
    const BODY: &[u8] = &[b'x'; 200];
    const CAPACITY: usize = 2 << 20;
    let cache = Cache::builder().memory_capacity(CAPACITY).connect("memory:").await.unwrap();
    let page = get_route(async || ([("content-type", "application/json")], BODY));
    let app = app_on(&cache, page, CachePolicy::ttl(HOUR).tag("product:{id}"));
    let visit = async |ids: std::ops::Range<usize>| {
        for id in ids {
            assert!(!get(&app, &format!("/{id}")).await.is_hit());
            assert!(get(&app, &format!("/{id}")).await.is_hit());
        }
        (cache.stats().local_bytes as usize, meter::held())
    };

    let (charged_before, held_before) = visit(0..10).await;
    let (charged, held) = visit(10..3010).await;
    let [charged, held] =
        [charged - charged_before, held - held_before].map(|bytes| bytes / 3000 - BODY.len());
    assert!(held <= charged && charged <= 500, "{held} held, {charged} charged");

    // Evicted entries leave nothing behind, and nor do their stamps.
    let (_, held) = visit(3010..12_000).await;
    assert!(held - held_before <= CAPACITY, "{}", held - held_before);
}
