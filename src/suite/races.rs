//! Every order of a fill, a waiter and an invalidation.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http_body::Frame;
use tokio::sync::oneshot;

use super::Fleet;
use super::rig::{HOUR, Origin, Seen, eventually, finish, get, open, request, start, start_many};
use crate::{CachePolicy, CacheTags};

super::cases! {
    no_order_serves_old_data_under_a_route_tag,
    no_order_serves_old_data_under_a_handler_tag,
    a_stamp_made_again_does_not_revive_an_old_fill,
    unrelated_invalidations_do_not_keep_an_entry_out,
    a_storm_of_invalidations_neither_starves_nor_stampedes,
    an_invalidation_while_the_body_streams_keeps_it_out,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// The leader's handler reads the data.
    Begin,
    /// It returns, and its response is stored if it may be.
    End,
    /// A second request starts.
    Join,
    /// The data changes, and the invalidation returns.
    Invalidate,
}

/// The 12 orders in which the fill begins before it ends.
fn orders() -> Vec<Vec<Step>> {
    let mut orders = vec![vec![Step::Begin, Step::End]];
    for step in [Step::Join, Step::Invalidate] {
        let everywhere = |order: Vec<Step>| {
            (0..=order.len()).map(move |at| [&order[..at], &[step], &order[at..]].concat())
        };
        orders = orders.into_iter().flat_map(everywhere).collect();
    }
    orders
}

fn tagged(fleet: &Fleet, origin: &Origin, by_handler: bool) -> [Router; 2] {
    let route =
        origin.respond(move |call| (by_handler.then(|| CacheTags::new(["tag"])), call.text));
    fleet.route(
        route,
        if by_handler { CachePolicy::ttl(HOUR) } else { CachePolicy::ttl(HOUR).tag("tag") },
    )
}

async fn no_order_serves_old_data(fleet: &Fleet, by_handler: bool) {
    for (id, order) in orders().into_iter().enumerate() {
        let origin = Origin::gated();
        let [here, there] = tagged(fleet, &origin, by_handler);
        let uri = format!("/{id}");
        // Each request, with whether it started after the invalidation.
        let mut requests = Vec::new();
        let mut answers: Vec<(Seen, bool)> = Vec::new();
        let (mut invalidated, mut ended) = (false, false);
        for &step in &order {
            match step {
                Step::Begin | Step::Join => {
                    requests.push((start(&here, &uri, &[]), invalidated));
                    if !ended {
                        origin.called(1).await;
                        // One that sees the first fill to be invalidated leads its own.
                        let is_placed = || async {
                            fleet.here.stats().waiters as usize + origin.calls() == requests.len()
                        };
                        eventually("each request waits or leads", is_placed).await;
                    }
                }
                Step::Invalidate => {
                    origin.write();
                    fleet.there.invalidate_tag("tag").await.unwrap();
                    invalidated = true;
                }
                Step::End => ended = true,
            }
            if ended {
                origin.open();
                for (request, after) in requests.drain(..) {
                    answers.push((request.await.unwrap(), after));
                }
            }
        }
        answers.extend([(get(&there, &uri).await, true), (get(&here, &uri).await, true)]);
        for (seen, _) in answers.iter().filter(|(_, after)| *after) {
            assert_eq!(seen.text(), "v2", "{order:?}: {seen:?}");
        }
        assert_eq!(origin.calls(), if order[0] == Step::Invalidate { 1 } else { 2 }, "{order:?}");
    }
}

async fn no_order_serves_old_data_under_a_route_tag(fleet: Fleet) {
    no_order_serves_old_data(&fleet, false).await;
}

async fn no_order_serves_old_data_under_a_handler_tag(fleet: Fleet) {
    no_order_serves_old_data(&fleet, true).await;
}

async fn a_stamp_made_again_does_not_revive_an_old_fill(fleet: Fleet) {
    for by_handler in [false, true] {
        let (slow, quick) = (Origin::gated(), Origin::new());
        let [here, _] = tagged(&fleet, &slow, by_handler);
        let [_, there] = tagged(&fleet, &quick, by_handler);
        let old = start(&here, "/slow", &[]);
        slow.called(1).await;
        slow.write();
        fleet.there.invalidate_tag("tag").await.unwrap();
        get(&there, "/quick").await;
        slow.open();
        assert_eq!(old.await.unwrap().outcome(), "fwd=miss; detail=invalidated");
        assert_eq!(get(&here, "/slow").await.text(), "v2");
    }
}

async fn unrelated_invalidations_do_not_keep_an_entry_out(fleet: Fleet) {
    for by_handler in [false, true] {
        let origin = Origin::gated();
        let [here, there] = tagged(&fleet, &origin, by_handler);
        let leader = start(&here, "/1", &[]);
        origin.called(1).await;
        for other in 0..20 {
            fleet
                .there
                .invalidate_tags((0..50).map(|id| format!("other:{other}:{id}")))
                .await
                .unwrap();
        }
        origin.open();
        assert_eq!(leader.await.unwrap().outcome(), "fwd=miss; stored");
        assert!(get(&there, "/1").await.is_hit());
    }
}

async fn a_storm_of_invalidations_neither_starves_nor_stampedes(fleet: Fleet) {
    let origin = Origin::gated();
    let [here, _] = tagged(&fleet, &origin, true);
    let mut requests = start_many(&here, "/1", 1);
    origin.called(1).await;
    origin.write();
    fleet.there.invalidate_tag("tag").await.unwrap();
    requests.extend(start_many(&here, "/1", 50));
    fleet.waiting(50).await;
    origin.allow(1);
    // The second fill is invalidated too, but it began after all of them had arrived.
    origin.called(2).await;
    fleet.waiting(49).await;
    fleet.there.invalidate_tag("tag").await.unwrap();
    origin.open();
    assert!(finish(requests).await[1..].iter().all(|seen| seen.text() == "v2"));
    assert_eq!(origin.calls(), 2);
}

async fn an_invalidation_while_the_body_streams_keeps_it_out(fleet: Fleet) {
    let origin = Origin::new();
    let (end, ended) = oneshot::channel();
    let ended = std::sync::Arc::new(std::sync::Mutex::new(Some(ended)));
    let route = origin.respond(move |call| {
        let body = Held { text: Some(call.text.into()), until: ended.lock().unwrap().take() };
        (CacheTags::new(["tag"]), Body::new(body))
    });
    let [here, _] = fleet.route(route, CachePolicy::ttl(HOUR));
    let streaming = open(&here, request("GET", "/1", &[])).await;
    origin.write();
    fleet.there.invalidate_tag("tag").await.unwrap();
    end.send(()).unwrap();
    assert_eq!(Seen::read(streaming).await.text(), "v1");
    assert_eq!(get(&here, "/1").await.text(), "v2");
}

/// A body that sends its text, and ends on a signal.
struct Held {
    text: Option<Bytes>,
    until: Option<oneshot::Receiver<()>>,
}

impl http_body::Body for Held {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        match (self.text.take(), &mut self.until) {
            (None, Some(until)) => Pin::new(until).poll(cx).map(|_| None),
            (text, _) => Poll::Ready(text.map(|text| Ok(Frame::data(text)))),
        }
    }
}
