//! A generated stream costs something for each chunk, so it is pulled only while someone wants it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tower_output_cache::CachePolicy;

use crate::apps::{hourly, settle};
use crate::support::*;

const CHUNKS: usize = 100;
const PACE: Duration = Duration::from_millis(100);

/// With it comes the count of the chunks that were made.
fn generator(policy: CachePolicy) -> (Router, Arc<AtomicUsize>) {
    let made = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&made);
    let route = Origin::new().respond(move |_| {
        let made = Arc::clone(&counter);
        Body::from_stream(stream::iter(0..CHUNKS).then(|_| sleep(PACE)).map(move |()| {
            made.fetch_add(1, SeqCst);
            Ok::<_, std::io::Error>("x")
        }))
    });
    (app(route, policy.max_wait(HOUR)), made)
}

async fn read_three_chunks_and_leave(app: &Router, meanwhile: impl FnOnce()) {
    let response = open(app, request("GET", "/1", &[])).await;
    meanwhile();
    assert_eq!(response.into_body().into_data_stream().take(3).count().await, 3);
}

#[tokio::test(start_paused = true)]
async fn it_stops_when_its_only_client_leaves() {
    let (app, made) = generator(hourly());
    read_three_chunks_and_leave(&app, || {}).await;
    sleep(HOUR / 2).await;
    assert_eq!(made.load(SeqCst), 3);
    assert_eq!(get(&app, "/1").await.body.len(), CHUNKS);
}

#[tokio::test(start_paused = true)]
async fn it_goes_on_for_a_waiter_and_stops_when_that_leaves_too() {
    for stays in [true, false] {
        let (app, made) = generator(hourly());
        let mut waiter = None;
        read_three_chunks_and_leave(&app, || waiter = Some(start(&app, "/1", &[]))).await;
        let waiter = waiter.unwrap();
        sleep(10 * PACE).await;
        settle().await;
        if stays {
            assert_eq!((waiter.await.unwrap().body.len(), made.load(SeqCst)), (CHUNKS, CHUNKS));
        } else {
            waiter.abort();
            sleep(HOUR / 2).await;
            assert!((12..=14).contains(&made.load(SeqCst)), "{made:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_finished_if_the_policy_says_so() {
    let (app, made) = generator(hourly().finish_abandoned_fills(true));
    read_three_chunks_and_leave(&app, || {}).await;
    sleep(HOUR / 2).await;
    let seen = get(&app, "/1").await;
    assert_eq!((seen.is_hit(), seen.body.len(), made.load(SeqCst)), (true, CHUNKS, CHUNKS));
}
