//! The stores that people rent, and the proxies in front of them. A proxy is real wherever a package
//! has it, and a provider is imitated in front of a real server.

mod envoy;
mod idle;
mod imitation;
mod logins;
mod memcached_access;
mod memcached_nodes;
mod replicas;
mod sharding;
mod starting;
mod tls_or_plain;

use crate::support::{Origin, eventually, get};
use tower_output_cache::Cache;

/// Checks that a cache comes to hit, and then obeys an invalidation, whatever tier it has.
async fn assert_works(cache: &Cache) {
    let origin = Origin::new();
    let app = crate::rig::serve(cache, &origin);
    for version in ["v1", "v2"] {
        eventually("a hit", || async { get(&app, "/1").await.is_hit() }).await;
        assert_eq!(get(&app, "/1").await.text(), version);
        origin.write();
        cache.invalidate_tag("item:1").await.unwrap();
    }
}
