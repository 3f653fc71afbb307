//! Two versions share their write-behind queues, semantic indexes and soft purges. It is compiled
//! once for each order.

use axum::Router;
use axum::body::Body;

use super::following::later_peer::Peer as Second;
use super::leading::later_peer::{Peer as First, Rows};
use crate::rig::{Cluster, NEAR, until};
use crate::store::Store;
use crate::support::{Redis, Seen, eventually, get, request, send};

fn each_redis() -> [Store; 2] {
    [Store::Redis(Redis::start()), Store::Cluster(Cluster::start(3))]
}

async fn pair(store: &Store) -> (First, Second) {
    (First::connect(&store.url()).await, Second::connect(&store.url()).await)
}

#[tokio::test]
async fn one_reads_and_drains_what_the_other_has_queued() {
    for store in each_redis() {
        let ((first, second), rows) = (pair(&store).await, Rows::default());
        let writing = first.queue().start_without_writer().await.unwrap();
        let draining = second.drain_into(rows.clone()).await;
        writing.set("a", &1).await.unwrap();
        writing.set("a", &2).await.unwrap();
        writing.remove("b").await.unwrap();
        assert_eq!(draining.pending("a").await.unwrap(), Some(Some(2)));
        assert_eq!(draining.pending("b").await.unwrap(), Some(None));
        writing.flush().await.unwrap();
        draining.set("a", &3).await.unwrap();
        draining.flush().await.unwrap();

        let mut rows = rows.lock().unwrap().clone();
        rows.sort_by_key(|(key, _, version)| (key.clone(), *version));
        let written: Vec<_> = rows.iter().map(|(key, value, _)| (key.as_str(), *value)).collect();
        assert_eq!(written, [("a", Some(2)), ("a", Some(3)), ("b", None)]);
        assert!(rows[0].2 < rows[1].2, "a later write has a higher version");
    }
}

#[tokio::test]
async fn a_page_that_read_a_queue_ends_when_the_other_has_drained_its_key() {
    for store in each_redis() {
        let (first, second) = pair(&store).await;
        let app = second.app_reading(second.queue().start_without_writer().await.unwrap());
        let queue = first.drain_into(Rows::default()).await;
        queue.set("a", &1).await.unwrap();
        assert_eq!(until(&app, "/count", NEAR).await.text(), "Some(1)");
        queue.flush().await.unwrap();
        assert_eq!(get(&app, "/count").await.text(), "None", "the page is made from the database");
    }
}

async fn chat(app: &Router, prompt: &str) -> Seen {
    let body = Body::from(format!(r#"{{"prompt": "{prompt}"}}"#));
    send(app, request("POST", "/chat", &[("content-type", "application/json")]).map(|_| body)).await
}

#[tokio::test]
async fn one_finds_the_prompts_that_the_other_has_indexed() {
    for store in each_redis() {
        let (first, second) = pair(&store).await;
        let (indexing, finding) = (first.app(), second.app());
        let answer = chat(&indexing, "why is the sky blue").await.body;
        let seen = chat(&finding, "why is the sky blue please").await;
        assert!(seen.outcome().starts_with("hit; detail=semantic"), "{}", seen.outcome());
        assert_eq!(seen.body, answer);

        first.cache.invalidate_tag("chat").await.unwrap();
        assert!(!chat(&finding, "why is the sky blue please").await.is_hit());
    }
}

#[tokio::test]
async fn one_serves_stale_what_the_other_has_purged_softly_until_it_is_invalidated() {
    for store in Store::each() {
        let (first, second) = pair(&store).await;
        let app = second.app();
        until(&app, "/page", store.hot_outcome()).await;
        // So its commit has landed, and the soft purge can't pass that.
        assert!(get(&first.app(), "/page").await.is_hit());
        second.origin.write();
        second.origin.allow(1);
        first.cache.expire_tag("page").await.unwrap();
        let seen = get(&app, "/page").await;
        assert_eq!((seen.outcome(), seen.text()), ("hit; detail=stale-while-revalidate", "v1"));
        eventually("it is refreshed", || async { second.origin.calls() == 2 }).await;

        second.origin.write();
        first.cache.invalidate_tag("page").await.unwrap();
        second.origin.open();
        assert_eq!(get(&app, "/page").await.text(), "v3");
    }
}

#[tokio::test]
async fn a_page_that_is_being_made_is_overtaken_when_the_other_drains_its_key() {
    for store in each_redis() {
        let (first, second) = pair(&store).await;
        let queue = first.drain_into(Rows::default()).await;
        let app = second.app_reading(second.queue().start_without_writer().await.unwrap());
        queue.set("a", &1).await.unwrap();
        second.origin.allow(0);
        let page = crate::support::start(&app, "/count", &[]);
        second.origin.called(1).await;
        queue.flush().await.unwrap();
        second.origin.open();
        assert_eq!(page.await.unwrap().outcome(), "fwd=miss; detail=invalidated");
    }
}

#[tokio::test]
async fn a_page_from_before_the_other_has_started_ends_when_that_drains_its_key() {
    for store in each_redis() {
        let (first, second) = pair(&store).await;
        let app = second.app_reading(second.queue().start_without_writer().await.unwrap());
        until(&app, "/count", NEAR).await;
        let queue = first.drain_into(Rows::default()).await;
        queue.set("a", &1).await.unwrap();
        queue.flush().await.unwrap();
        assert!(!get(&app, "/count").await.is_hit());
    }
}
