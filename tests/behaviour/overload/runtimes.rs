//! Runtimes that are busy, stalled or ended are not the store's fault, and stop none of the
//! cache's own work.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::poll;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, sleep};
use tower_output_cache::{Cache, CachePolicy, Store, StoreError, Swap};

use crate::example::MapStore;
use crate::overload::{SECOND, ms};
use crate::rig::*;
use crate::support::*;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// A user's own store that takes a millisecond for each call, and can be switched off.
#[derive(Clone, Default)]
struct OwnStore {
    map: MapStore,
    is_down: Arc<AtomicBool>,
}

impl OwnStore {
    async fn map(&self) -> Result<&MapStore, StoreError> {
        sleep(ms(1)).await;
        if self.is_down.load(SeqCst) { Err("it is down".into()) } else { Ok(&self.map) }
    }
}

impl Store for OwnStore {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Bytes>>, StoreError> {
        self.map().await?.get(keys).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Duration) -> Result<bool, StoreError> {
        self.map().await?.set(key, value, ttl).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.map().await?.delete(keys).await
    }

    async fn swap(&self, swaps: &[Swap]) -> Result<Vec<bool>, StoreError> {
        self.map().await?.swap(swaps).await
    }
}

#[test]
fn a_cache_works_and_shuts_down_when_the_runtime_that_connected_has_ended_or_is_idle() {
    for ends in [true, false] {
        let (redis, first) = (Redis::start(), runtime());
        let cache = first.block_on(builder().connect(redis.url())).unwrap();
        let _idle = (!ends).then_some(first);
        runtime().block_on(async {
            assert_caches(&cache).await;
            cache.shutdown().await.unwrap();
        });
        assert_eq!(members(&redis), 0);
    }
}

#[test]
fn a_backlog_is_replayed_while_no_runtime_of_the_app_exists() {
    let mut redis = Redis::start();
    let cache = runtime().block_on(builder().connect(redis.url())).unwrap();
    redis.server.kill();
    runtime().block_on(cache.invalidate_tag("tag")).unwrap_err();
    redis.server.start();
    wait_until("the breaker closes", || cache.stats().store_available);
    assert_eq!(redis.run::<u64>(&["XLEN", "toc:log"]), 1);
}

#[test]
fn a_stalled_runtime_keeps_its_lease_and_its_lock_and_holds_up_no_invalidation() {
    let (redis, origin, stalled) = (Redis::start(), Origin::gated(), runtime());
    let (_cache, app) =
        stalled.block_on(instance(builder().near_lease(LONG_LEASE), &redis.url(), &origin));
    let (fill, ()) = stalled.block_on(async {
        origin.allow(1);
        until(&app, "/1", NEAR).await;
        (start(&app, "/2", &[]), origin.called(2).await)
    });

    let lock = redis.run::<Vec<String>>(&["KEYS", "toc:l:*"]).remove(0);
    redis.run::<()>(&["PERSIST", &lock]);
    wait_until("the lock is renewed", || redis.run::<i64>(&["PTTL", &lock]) > 0);
    origin.write();
    runtime().block_on(async {
        let other = builder().connect(redis.url()).await.unwrap();
        tokio::time::timeout(PATIENCE, other.invalidate_tag("item:1")).await.unwrap().unwrap();
    });
    origin.open();
    stalled.block_on(async {
        assert_eq!((fill.await.unwrap().outcome(), get(&app, "/1").await.text()), (STORED, "v2"));
    });
}

#[tokio::test]
async fn a_thread_that_is_blocked_past_the_deadline_at_every_step_makes_no_outage() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    let settings = Cache::builder().timeout(SECOND).near_capacity(0);
    for url in [redis.url(), Memcached::url(&memcached)] {
        let (cache, app) = instance(settings.clone(), &url, &Origin::new()).await;
        let mut request = pin!(get(&app, "/1"));
        let seen = loop {
            if let std::task::Poll::Ready(seen) = poll!(&mut request) {
                break seen;
            }
            // The request's tasks start, and then nothing on this thread runs.
            tokio::task::yield_now().await;
            std::thread::sleep(ms(1100));
        };
        assert_eq!((seen.outcome(), cache.stats().store_errors), (STORED, 0), "{url}");
    }
}

#[tokio::test]
async fn clients_that_hang_up_midway_cost_memcached_no_connection() {
    let servers = [Memcached::start()];
    let link = Proxy::to(servers[0].server.port);
    let url = format!("memcached://127.0.0.1:{}", link.port);
    let (_cache, app) = instance(builder(), &url, &Origin::new()).await;
    for id in 0..40 {
        // Not any command on a lock: the last fill's entry can be read before its lock is released.
        link.hold("add toc:l:");
        let request = start(&app, &format!("/{id}"), &[]);
        eventually("it asks for the lock", || async { link.is_holding() }).await;
        request.abort();
        request.await.unwrap_err();
        link.release();
        until(&app, &format!("/{id}"), SHARED).await;
    }
    assert!(servers[0].stat("total_connections") < 20);
}

#[tokio::test(start_paused = true)]
async fn a_users_own_store_runs_on_a_paused_clock_and_a_stall_is_not_its_fault() {
    let cache = Cache::builder().connect_store(OwnStore::default()).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    let (request, started) = (start(&app, "/1", &[]), Instant::now());
    for _ in 0..8 {
        sleep(ms(1)).await;
        tokio::time::advance(SECOND).await;
    }
    assert_eq!((request.await.unwrap().outcome(), cache.stats().store_errors), (STORED, 0));
    assert!(started.elapsed() > 8 * SECOND);
}

#[test]
fn the_next_runtime_replays_what_an_ended_one_owed_a_users_own_store() {
    for is_cut_short in [false, true] {
        let (store, origin) = (OwnStore::default(), Origin::new());
        let connect = || builder().connect_store(store.clone());
        let (writer, reader) = runtime().block_on(async {
            let (writer, reader) =
                (connect().await.unwrap(), serve(&connect().await.unwrap(), &origin));
            get(&reader, "/1").await;
            origin.write();
            if is_cut_short {
                assert!(poll!(pin!(writer.clear())).is_pending());
            } else {
                store.is_down.store(true, SeqCst);
                writer.clear().await.unwrap_err();
            }
            (writer, reader)
        });
        store.is_down.store(false, SeqCst);
        runtime().block_on(async {
            eventually("it is delivered", || async { writer.shutdown().await.is_ok() }).await;
            assert_eq!(get(&reader, "/1").await.text(), "v2");
        });
    }
}

#[test]
fn the_next_runtime_purges_the_cdn_for_an_invalidation_that_was_cut_short() {
    let (purges, purged) = std::sync::mpsc::channel();
    let hooked = builder()
        .near_lease(ms(100))
        .purge_with(move |purge| std::future::ready(purges.send(purge.is_all())));
    let cache = runtime().block_on(async {
        let cache = hooked.connect_store(OwnStore::default()).await.unwrap();
        assert!(poll!(pin!(cache.clear())).is_pending());
        cache
    });
    runtime().block_on(async {
        eventually("it is delivered", || async { cache.shutdown().await.is_ok() }).await;
    });
    assert_eq!(purged.try_iter().last(), Some(true));
}
