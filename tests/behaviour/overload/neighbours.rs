//! What one slow route, client or request may take from the others.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use axum::Router;
use axum::body::Body;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags};

use super::{SECOND, ms, settle};
use crate::rig::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_route_whose_refreshes_hang_leaves_room_for_those_of_another() {
    let (slow, quick) = (Origin::gated(), Origin::new());
    let policy = CachePolicy::ttl(SECOND).stale_while_revalidate(HOUR);
    let app = Router::new()
        .route("/slow/{id}", slow.route().route_layer(policy.clone()))
        .route("/quick", quick.route().route_layer(policy))
        .layer(CacheLayer::new(Cache::memory()));
    slow.allow(200);
    for _ in ["fresh", "stale"] {
        for id in 0..200 {
            get(&app, &format!("/slow/{id}")).await;
        }
        get(&app, "/quick").await;
        sleep(2 * SECOND).await;
    }
    assert_eq!((slow.calls(), quick.calls()), (200 + 64, 2));
}

#[tokio::test(start_paused = true)]
async fn clients_that_read_nothing_are_read_ahead_of_within_a_bound_and_then_get_it_all() {
    const PIECE: usize = 64 << 10;
    let pulled = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&pulled);
    let download = axum::routing::get(async move || {
        Body::from_stream(stream::iter(0..48).then(move |_| {
            counted.fetch_add(PIECE, Relaxed);
            async {
                sleep(ms(10)).await;
                Ok::<_, Infallible>(&[7_u8; PIECE][..])
            }
        }))
    });
    let app = app(download, CachePolicy::ttl(HOUR));
    let opening = (0..100).map(|id| {
        let app = app.clone();
        tokio::spawn(async move { open(&app, request("GET", &format!("/{id}"), &[])).await })
    });
    let unread = finish(opening.collect::<Vec<_>>()).await;
    sleep(2 * SECOND).await;
    let read_ahead = pulled.load(Relaxed) >> 20;
    assert!(read_ahead < 100, "{read_ahead} of 300 MiB");
    for response in unread {
        assert_eq!(Seen::read(response).await.body.len(), 48 * PIECE);
    }
    settle().await;
    assert!(get(&app, "/99").await.is_hit());
}

#[tokio::test]
async fn one_request_that_runs_out_of_time_leaves_the_breaker_closed() {
    let redis = Redis::start();
    let route =
        Origin::new().respond(|call| (CacheTags::new(["list"]), [("vary", "x-theme")], call.text));
    let link = Proxy::to(redis.server.port);
    let settings = builder().near_capacity(0);
    let filler = settings.clone().connect(redis.url()).await.unwrap();
    get(&app_on(&filler, route.clone(), policy()), "/1").await;
    let cache = settings.timeout(2 * SECOND).connect(link.url()).await.unwrap();
    let app = app_on(&cache, route, policy());

    // It has to ask three times: for the directory, the variant, and the handler's tag.
    link.delay(Delay::Answers(ms(800)));
    assert_eq!(get(&app, "/1").await.outcome(), UNCACHED);
    assert!(cache.stats().store_available);
    link.delay(Delay::None);
    assert_eq!(get(&app, "/1").await.outcome(), SHARED);
}
