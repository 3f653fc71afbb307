//! What whole applications do around a cache: rewrites, CDNs, inner layers, gRPC, transactions, and
//! pages that are built from values.

mod anywhere;
mod cdn_lifetimes;
mod cdns;
mod cdns_beyond_limits;
mod circles;
mod context;
mod cookies;
mod disabled;
mod grpc;
mod inheritance;
mod inherited_ends;
mod model_streams;
mod query_tags;
mod readiness;
mod replays;
mod replicas;
mod streams;
mod targets;
mod tenants;
mod transactions;
mod vetoes;

use tower_output_cache::CachePolicy;

const STORED: &str = "fwd=miss; stored";

fn hourly() -> CachePolicy {
    CachePolicy::ttl(crate::support::HOUR)
}

/// On a paused clock, this returns once every other task has done all that it can.
async fn settle() {
    tokio::time::sleep(std::time::Duration::from_millis(1)).await;
}
