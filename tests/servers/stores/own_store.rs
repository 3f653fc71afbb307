//! The protocol on a key-value store, whose steps are not atomic: an invalidation is put between
//! every two of a fill's, and a fill's end between every two of an invalidation's.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tower_output_cache::{Cache, CachePolicy, CacheTags, ErrorKind, Store, StoreError, Swap};

use crate::example::MapStore;
use crate::support::*;

/// A store that stops before its nth operation until it is resumed.
#[derive(Clone)]
struct Stepped {
    map: MapStore,
    steps: Arc<AtomicUsize>,
    stop_at: watch::Sender<usize>,
}

impl Stepped {
    async fn connect(map: &MapStore) -> (Self, Cache) {
        let store = Self {
            map: map.clone(),
            steps: Arc::default(),
            stop_at: watch::Sender::new(usize::MAX),
        };
        let cache = builder().connect_store(store.clone()).await.unwrap();
        (store, cache)
    }

    fn stop_after(&self, steps: usize) {
        self.stop_at.send_replace(self.steps.load(SeqCst).saturating_add(steps));
    }

    fn is_stopped(&self) -> bool {
        self.steps.load(SeqCst) > *self.stop_at.borrow()
    }

    async fn step(&self) -> &MapStore {
        let step = self.steps.fetch_add(1, SeqCst);
        self.stop_at.subscribe().wait_for(|stop| step < *stop).await.unwrap();
        &self.map
    }
}

impl Store for Stepped {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Bytes>>, StoreError> {
        self.step().await.get(keys).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Duration) -> Result<bool, StoreError> {
        self.step().await.set(key, value, ttl).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        self.step().await.delete(keys).await
    }

    async fn swap(&self, swaps: &[Swap]) -> Result<Vec<bool>, StoreError> {
        self.step().await.swap(swaps).await
    }
}

/// On the paused clock this returns once every task has gone as far as it can.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(20)).await;
}

#[tokio::test(start_paused = true)]
async fn no_interleaving_of_single_steps_stores_old_data() {
    let mut stopped_both = 0;
    for case in 0..2 * 2 * 2 * 12 * 6 {
        let (by_handler, loses_log, fill_first) = (case & 1 == 1, case & 2 == 2, case & 4 == 4);
        let (fill_steps, write_steps) = (case / 8 % 12, case / 8 / 12);
        let map = MapStore::default();
        let ((filler, here), (writer, there)) =
            (Stepped::connect(&map).await, Stepped::connect(&map).await);
        let origin = Origin::gated();
        let route =
            origin.respond(move |call| (by_handler.then(|| CacheTags::new(["tag"])), call.text));
        let app = app_on(
            &here,
            route,
            if by_handler { CachePolicy::ttl(HOUR) } else { CachePolicy::ttl(HOUR).tag("tag") },
        );

        let fill = start(&app, "/1", &[]);
        origin.called(1).await;
        origin.write();
        filler.stop_after(fill_steps);
        writer.stop_after(write_steps);
        if fill_first {
            origin.open();
            settle().await;
        }
        let write = tokio::spawn(async move { there.invalidate_tag("tag").await });
        settle().await;
        if loses_log {
            map.delete(&["toc:head".to_owned()]).await.unwrap();
        }
        origin.open();
        settle().await;
        stopped_both += usize::from(filler.is_stopped() && writer.is_stopped());
        for store in if fill_first { [&writer, &filler] } else { [&filler, &writer] } {
            store.stop_after(usize::MAX);
            settle().await;
        }
        write.await.unwrap().unwrap();
        fill.await.unwrap();
        assert_eq!(get(&app, "/1").await.text(), "v2", "case {case}");
    }
    assert!(stopped_both > 100, "{stopped_both}");
}

struct Broken {
    fails: bool,
}

impl Store for Broken {
    async fn get(&self, _: &[String]) -> Result<Vec<Option<Bytes>>, StoreError> {
        if self.fails { Err("the disk is on fire".into()) } else { Ok(Vec::new()) }
    }

    async fn set(&self, _: &str, _: Bytes, _: Duration) -> Result<bool, StoreError> {
        Ok(true)
    }

    async fn delete(&self, _: &[String]) -> Result<(), StoreError> {
        Ok(())
    }

    async fn swap(&self, _: &[Swap]) -> Result<Vec<bool>, StoreError> {
        Ok(Vec::new())
    }
}

#[tokio::test]
async fn a_failing_store_means_uncached_answers_and_a_wrong_one_an_error() {
    let logs = Logs::capture(tracing::Level::WARN);
    let cache = builder().connect_store(Broken { fails: true }).await.unwrap();
    assert_eq!(cache.value("key").get_or_insert_with(|| async { 7 }).await, 7);
    assert_eq!(cache.clear().await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(logs.count("the disk is on fire"), 1);

    let error = builder().connect_store(Broken { fails: false }).await.unwrap_err();
    assert!(error.to_string().contains("0 answers for 1 keys"));
}
