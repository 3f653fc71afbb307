//! Servers, links and processes for a fleet. The history checker and the benchmark use it too.

#![allow(dead_code, unused_imports)]

mod authority;
mod cluster;
mod process;
mod proxy;
mod replica;
mod sentinel;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub(crate) use authority::Authority;
use axum::Router;
pub(crate) use cluster::Cluster;
pub(crate) use process::Process;
pub(crate) use proxy::{Delay, Proxy};
pub(crate) use replica::{await_replication, cut_off, replica_of};
pub(crate) use sentinel::Sentinels;
use tower_output_cache::{Cache, CacheBuilder, CachePolicy};

use crate::support::{
    HOUR, Origin, PATIENCE, Redis, Seen, app_on, eventually, get, run_suite_with,
};

pub(crate) const NEAR: &str = "hit; detail=near";
pub(crate) const SHARED: &str = "hit; detail=shared";
pub(crate) const STORED: &str = "fwd=miss; stored";
pub(crate) const UNCACHED: &str = "fwd=miss; detail=store-error";
/// A lease that outlasts [`PATIENCE`], so that waiting it out fails a test.
pub(crate) const LONG_LEASE: Duration = Duration::from_secs(60);

/// Tags `/7` with `item:7`. Its waiters outlast any test.
pub(crate) fn policy() -> CachePolicy {
    CachePolicy::ttl(HOUR).tag("item:{id}").max_wait(HOUR)
}

pub(crate) fn serve(cache: &Cache, origin: &Origin) -> Router {
    app_on(cache, origin.route(), policy())
}

pub(crate) async fn instance(builder: CacheBuilder, url: &str, origin: &Origin) -> (Cache, Router) {
    let cache = builder.connect(url).await.unwrap();
    let app = serve(&cache, origin);
    (cache, app)
}

/// Repeats a request until it has this outcome.
pub(crate) async fn until(app: &Router, uri: &str, outcome: &str) -> Seen {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let seen = get(app, uri).await;
        if seen.outcome() == outcome {
            return seen;
        }
        assert!(Instant::now() < deadline, "{uri} is still `{}`, not `{outcome}`", seen.outcome());
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

pub(crate) async fn available(cache: &Cache) {
    eventually("the store is available", || async { cache.stats().store_available }).await;
}

/// Fills, hits near and invalidates on a cache that should work in full.
pub(crate) async fn assert_caches(cache: &Cache) {
    let origin = Origin::new();
    let app = serve(cache, &origin);
    for version in ["v1", "v2"] {
        assert_eq!(until(&app, "/1", NEAR).await.text(), version);
        origin.write();
        cache.invalidate_tag("item:1").await.unwrap();
    }
    assert_eq!((origin.calls(), cache.stats().store_errors), (2, 0));
}

pub(crate) async fn run_suite(url: &str) {
    run_suite_with(url, |builder| builder).await;
}

/// Blocks until a server reaches some state.
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// How often each command has run, in scripts too. `INFO` and `CONFIG` are the test's own.
pub(crate) fn commands(redis: &Redis) -> BTreeMap<String, u64> {
    let stats: String = redis.run(&["INFO", "commandstats"]);
    let calls = stats.lines().filter_map(|line| {
        let (name, rest) = line.strip_prefix("cmdstat_")?.split_once(":calls=")?;
        Some((name.split('|').next()?.to_owned(), rest.split(',').next()?.parse().ok()?))
    });
    calls.filter(|(name, _)| !["info", "config", "client"].contains(&name.as_str())).collect()
}

pub(crate) fn calls(redis: &Redis, command: &str) -> u64 {
    commands(redis).get(command).copied().unwrap_or(0)
}

pub(crate) fn reset_counts(redis: &Redis) {
    redis.run::<()>(&["CONFIG", "RESETSTAT"]);
}

/// For exact counts of calls. From a second after connecting, an instance without a lease also reads the
/// pauses once a second, which a busy machine may put into the count.
pub(crate) struct PauseReads(Instant);

impl PauseReads {
    /// Call it before connecting.
    pub(crate) fn from_now() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn at_most(&self) -> u64 {
        self.0.elapsed().as_secs()
    }

    #[track_caller]
    pub(crate) fn assert_beside(&self, counted: u64, expected: u64) {
        let allowed = expected..=expected + self.at_most();
        assert!(allowed.contains(&counted), "{counted} calls, and not {allowed:?}");
    }
}

/// Waits for the commits that follow their answers. Each ends by releasing its fill's lock.
pub(crate) async fn committed(redis: &Redis) {
    let is_done = || async { redis.run::<Vec<String>>(&["KEYS", "*:l:*"]).is_empty() };
    eventually("every commit has landed", is_done).await;
}

/// How many near tiers a single server lists.
pub(crate) fn members(redis: &Redis) -> usize {
    let fields: Vec<String> = redis.run(&["HKEYS", "toc:head"]);
    fields.iter().filter(|field| field.starts_with("m:")).count()
}

/// Whether a section of `INFO` has this text.
pub(crate) fn reports(redis: &Redis, section: &str, text: &str) -> bool {
    redis.run::<String>(&["INFO", section]).contains(text)
}
