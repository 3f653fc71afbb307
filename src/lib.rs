#![cfg_attr(all(feature = "axum", feature = "redis"), doc = include_str!("../README.md"))]
#![cfg_attr(
    not(all(feature = "axum", feature = "redis")),
    doc = "A response cache for tower services."
)]
#![forbid(unsafe_code)]
#![deny(missing_docs, unreachable_pub)]
#![warn(missing_debug_implementations)]

#[cfg(feature = "admin")]
mod admin;
mod builder;
mod cache;
mod engine;
mod error;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod http;
mod middleware;
mod outcome;
mod policy;
#[cfg(test)]
mod properties;
mod reason;
mod stats;
mod store;
#[cfg(feature = "test-suite")]
pub mod suite;
mod util;
#[cfg(feature = "values")]
mod value;
mod warm;

#[cfg(feature = "admin")]
pub use crate::admin::{Admin, GuardedAdmin};
pub use crate::builder::CacheBuilder;
pub use crate::cache::Cache;
pub use crate::error::{Error, ErrorKind};
pub use crate::http::tags::TagHeader;
#[cfg(feature = "axum")]
pub use crate::middleware::MissingCacheLayer;
pub use crate::middleware::{
    CacheBody, CacheFuture, CacheLayer, CacheService, Invalidates, InvalidatesFuture,
    InvalidatesService, PolicyFuture, PolicyService, RequestBody,
};
pub use crate::policy::{CachePolicy, CacheTags, CacheTtl, NoStore};
pub use crate::reason::Reason;
pub use crate::stats::{Latency, Requests, Stats};
pub use crate::store::kv::{Store, StoreError, Swap};
#[cfg(feature = "redis")]
pub use crate::store::redis::RedisServers;
#[cfg(feature = "values")]
pub use crate::value::{Background, CachedValue, Declare, Declared, Inline, ValueKey};
pub use crate::warm::{WarmOutcome, WarmProgress, WarmReport, Warmed, Warmer};
