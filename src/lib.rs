#![cfg_attr(all(feature = "axum", feature = "redis"), doc = include_str!("../README.md"))]
#![cfg_attr(
    not(all(feature = "axum", feature = "redis")),
    doc = "A response cache for tower services."
)]
#![forbid(unsafe_code)]
#![deny(missing_docs, unreachable_pub)]
#![warn(missing_debug_implementations)]

mod builder;
mod cache;
mod engine;
mod error;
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

pub use crate::builder::CacheBuilder;
pub use crate::cache::Cache;
pub use crate::error::{Error, ErrorKind};
pub use crate::http::tags::TagHeader;
#[cfg(feature = "axum")]
pub use crate::middleware::MissingCacheLayer;
pub use crate::middleware::{
    CacheBody, CacheFuture, CacheLayer, CacheService, Invalidates, InvalidatesFuture,
    InvalidatesService, PolicyService, RequestBody,
};
pub use crate::policy::{CachePolicy, CacheTags, CacheTtl, NoStore};
pub use crate::reason::Reason;
pub use crate::stats::{Latency, Requests, Stats};
#[cfg(feature = "redis")]
pub use crate::store::redis::RedisServers;
