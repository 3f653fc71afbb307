//! A response cache for axum and other tower services. Responses live in memory, Redis or
//! Memcached, an invalidation is final on every instance, and a burst of misses runs the handler once.
//!
//! ```
//! # #[cfg(feature = "axum")] {
//! use std::time::Duration;
//!
//! use axum::Router;
//! use axum::routing::{delete, get};
//! use tower_output_cache::{Cache, CacheLayer, CachePolicy, Invalidates};
//!
//! let cache = Cache::memory(); // or Cache::connect("redis://127.0.0.1").await?
//! let cached = CachePolicy::ttl(Duration::from_secs(60)).tag("product:{id}");
//! let outdated = Invalidates::tag("product:{id}");
//! let app: Router = Router::new()
//!     .route("/products/{id}", get(async || "a teapot").route_layer(cached))
//!     .route("/products/{id}", delete(async || "deleted").route_layer(outdated))
//!     .layer(CacheLayer::new(cache));
//! # }
//! ```
//!
//! # The manual
//!
//! Start with the [guide](manual::guide), and read [what is safe to cache](manual::safety) before you ship.
//! There are recipes for [PostgreSQL](manual::recipes::postgres), [browsers](manual::recipes::browsers),
//! [applications](manual::recipes::apps), [values](manual::recipes::values) and
//! [HTTP and CDNs](manual::recipes::http). [Operations](manual::operations) and [stores](manual::stores)
//! are for production.
//!
//! | To | Use |
//! | --- | --- |
//! | Choose a store, and invalidate | [`Cache`], [`CacheBuilder`], [`Store`] |
//! | Cache routes | [`CacheLayer`] on the router, and a [`CachePolicy`] on each |
//! | Invalidate after a write route | [`Invalidates`], or [`InvalidateTags`] from its handler |
//! | Invalidate at each commit in PostgreSQL, whoever wrote | `CacheBuilder::follow`, with the `postgres` feature |
//! | Decide in the handler | [`CacheTags`], [`CacheTtl`], [`NoStore`] |
//! | Tag or invalidate from any depth | [`Cache::depends_on`], [`Cache::invalidate_after_request`] |
//! | Turn a route off in an incident | [`Cache::pause`], [`Cache::override_ttl`] |
//! | Cache any serde value | `Cache::value`, with the `values` feature |
//! | Accept writes at once, and batch them into a database | `Cache::write_behind`, with the `write-behind` feature |
//! | Compress each cached response once | `CacheLayer::precompress`, with the `precompress` feature |
//! | Fill ahead of users | [`Warmer`] |
//! | Find a missing key or invalidation | [`CachePolicy::audit`], [`CachePolicy::shadow`] |
//! | Answer a prompt from a similar one | `CachePolicy::semantic`, with the `semantic` feature |
//! | Purge a CDN as well | [`CacheBuilder::purge_with`] |
//! | See why something isn't cached | The `Cache-Status` header, [`Reason`], [`Stats`], and `Admin` with the `admin` feature |
//!
//! # Guarantees
//!
//! 1. Once an invalidation has returned `Ok`, no request that starts afterwards, on any instance,
//!    gets a covered response whose handler began before the call.
//! 2. An invalidation costs the same for ten entries or ten million.
//! 3. A burst of misses on one key runs the handler once, across all instances.
//! 4. A request with credentials shares no response, unless the policy or, under
//!    [`from_headers`](CachePolicy::from_headers), the response says so.
//! 5. A slow or dead store means uncached answers, promptly. An app that can't bear its uncached
//!    load comes back by itself after a flush, a restart or an outage, while the traffic goes on.
//! 6. A hot hit on Redis needs no network, and the first guarantee still holds.
//! 7. For a cache that follows PostgreSQL, a commit is invalidated within a second: whoever wrote, and
//!    whoever dies afterwards.
//!
//! The manual lists [where they end](manual::safety#where-the-promises-end).
//!
//! # Features
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `axum` (default) | Routers of axum 0.8: full paths, path parameters, the extractor and response parts. Without it the crate wraps any other tower service. |
//! | `redis` (default) | Redis, with Sentinel and Cluster, on the `redis` crate 1.x |
//! | `redis-tls` | `rediss://` |
//! | `memcached` | Memcached |
//! | `memcached-tls` | `memcacheds://` |
//! | `values` | `cache.value(key)`, for any serde value |
//! | `uuid` | `values`, with a `Uuid` of the `uuid` crate 1.x as a key |
//! | `admin` | The admin routes and their page |
//! | `metrics`, `metrics-024` | Counters for the `metrics` crate 0.25, or 0.24 |
//! | `postgres` | `follow(Postgres::new(url))`, by which commits invalidate tags |
//! | `precompress` | `CacheLayer::precompress()`, which sends cached responses as brotli, zstd or gzip |
//! | `compression` | zstd in a shared store |
//! | `json` | `key_json_body()` |
//! | `semantic` | `semantic()`, which answers a prompt from a similar one |
//! | `write-behind` | `values`, and queues that batch writes into a database |
//! | `tower-sessions` | Keeps out responses that change a session of tower-sessions 0.15 |
//! | `test-suite` | The suite for a store of your own |
//! | `full` | All of them |
//!
//! Each feature keeps the version that it names, and a later one will get a feature of its own.

#![cfg_attr(docsrs, feature(doc_cfg))]
// The manual links to items of every feature.
#![cfg_attr(not(feature = "full"), allow(rustdoc::broken_intra_doc_links))]
#![forbid(unsafe_code)]
#![deny(missing_docs, unreachable_pub)]
#![warn(missing_debug_implementations)]

// To read the code, follow `middleware/layer.rs`, `middleware/dispatch.rs` and `engine/answer.rs`.
#[cfg(feature = "admin")]
mod admin;
mod builder;
mod cache;
// cargo-fuzz sets `fuzzing` for an app's dependencies too.
#[cfg(any(test, all(fuzzing, feature = "full")))]
#[doc(hidden)]
pub mod checks;
mod engine;
mod error;
mod fill_options;
mod http;
#[cfg(any(doc, doctest))]
pub mod manual;
mod middleware;
mod policy;
#[cfg(feature = "postgres")]
mod postgres;
mod route;
#[cfg(feature = "semantic")]
mod semantic;
mod store;
#[cfg(feature = "test-suite")]
pub mod suite;
mod telemetry;
mod util;
#[cfg(feature = "values")]
mod value;
mod warm;
#[cfg(feature = "write-behind")]
mod write_behind;

#[cfg(feature = "admin")]
pub use crate::admin::{Admin, GuardedAdmin};
pub use crate::builder::CacheBuilder;
pub use crate::cache::Cache;
pub use crate::engine::{BackgroundWork, Purge};
#[cfg(feature = "values")]
pub use crate::engine::{nested::untracked, tracked::tracked};
pub use crate::error::{Error, ErrorKind};
pub use crate::http::tags::TagHeader;
#[cfg(feature = "axum")]
pub use crate::middleware::MissingCacheLayer;
pub use crate::middleware::{
    CacheBody, CacheFuture, CacheLayer, CacheService, Invalidates, InvalidatesFuture,
    InvalidatesService, PolicyFuture, PolicyService, RequestBody,
};
pub use crate::policy::{CachePolicy, CacheTags, CacheTtl, IntoTags, InvalidateTags, NoStore};
#[cfg(feature = "postgres")]
pub use crate::postgres::Postgres;
#[cfg(feature = "semantic")]
pub use crate::semantic::{Semantic, SemanticMatch};
pub use crate::store::kv::{Store, StoreError, Swap};
#[cfg(any(feature = "redis", feature = "memcached"))]
pub use crate::store::net::Login;
#[cfg(feature = "redis")]
pub use crate::store::redis::RedisServers;
#[cfg(feature = "postgres")]
pub use crate::telemetry::PostgresStats;
#[cfg(feature = "write-behind")]
pub use crate::telemetry::WriteQueue;
pub use crate::telemetry::{
    Audits, FillQueue, Latency, Mismatch, MismatchCause, Reason, Requests, Stats,
};
#[cfg(feature = "semantic")]
pub use crate::telemetry::{SemanticHits, SemanticMiss};
#[cfg(feature = "values")]
pub use crate::value::{
    Background, CachedValue, Capped, Declare, Declared, Inline, LoadError, SerdeKey, Uncapped,
    ValueKey,
};
pub use crate::warm::{WarmOutcome, WarmProgress, WarmReport, Warmed, Warmer};
#[cfg(feature = "write-behind")]
pub use crate::write_behind::{SetAside, VersionedWrite, WriteBehind, WriteBehindBuilder};
