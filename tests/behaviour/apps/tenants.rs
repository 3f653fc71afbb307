//! A namespace is no part of a value's key. Forgetting that costs misses, and never mixes tenants.

use tower_output_cache::Cache;

use crate::support::*;

#[tokio::test]
async fn another_namespace_is_a_miss_with_one_warning() {
    let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::WARN));
    for tenant in ["north", "south", "north", "north", "south"] {
        let invoices = cache.value("invoices").tag(tenant).namespace(format!("tenant:{tenant}"));
        assert_eq!(invoices.get_or_insert_with(async || tenant.to_owned()).await, tenant);
    }
    assert_eq!((cache.stats().total.hits, logs.count("another namespace")), (1, 1));
    assert_eq!(cache.value("invoices").namespace("tenant:north").get::<String>().await, None);
}

#[tokio::test]
async fn readers_of_one_namespace_still_merge_their_tags() {
    let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::WARN));
    for tag in ["a", "b", "a", "b"] {
        cache.value("plan").namespace("tenant:north").tag(tag).get_or_insert_with(async || 1).await;
    }
    assert_eq!((cache.stats().total.hits, logs.text().as_str()), (2, ""));
}
