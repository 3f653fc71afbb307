use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tower_output_cache::{Cache, CachePolicy};

use crate::support::*;

type Sent = Result<Frame<Bytes>, std::io::Error>;

/// An app whose first response streams what is sent to it, and whose later ones are `later`.
fn streaming(
    cache: &Cache,
    policy: CachePolicy,
    headers: &'static [(&str, &str)],
) -> (Router, mpsc::UnboundedSender<Sent>) {
    let (sender, receiver) = mpsc::unbounded_channel();
    let receiver = Arc::new(Mutex::new(Some(receiver)));
    let route = Origin::new().respond(move |_| match receiver.lock().unwrap().take() {
        Some(mut receiver) => {
            let body =
                Body::new(StreamBody::new(stream::poll_fn(move |cx| receiver.poll_recv(cx))));
            headers
                .iter()
                .fold(Response::builder(), |head, (name, value)| head.header(*name, *value))
                .body(body)
                .unwrap()
        }
        None => Response::new(Body::from("later")),
    });
    (app_on(cache, route, policy), sender)
}

fn data(text: &'static str) -> Sent {
    Ok(Frame::data(text.into()))
}

async fn body_of(app: &Router) -> Body {
    open(app, request("GET", "/1", &[])).await.into_body()
}

async fn next(body: &mut Body) -> Bytes {
    body.frame().await.unwrap().unwrap().into_data().unwrap()
}

#[tokio::test]
async fn a_stream_arrives_as_it_comes_and_is_a_hit_once_it_has_ended() {
    let (app, sender) = streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[]);
    let mut body = body_of(&app).await;
    for chunk in ["one ", "two"] {
        sender.send(data(chunk)).unwrap();
        assert_eq!(next(&mut body).await, chunk);
    }
    drop(sender);
    assert!(body.frame().await.is_none());
    let hit = get(&app, "/1").await;
    assert_eq!((hit.text(), hit.is_hit(), hit.header("content-length")), ("one two", true, "7"));
}

#[tokio::test(start_paused = true)]
async fn the_last_byte_of_a_known_length_comes_after_the_entry_is_stored() {
    let (app, sender) =
        streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[("content-length", "3")]);
    let mut body = body_of(&app).await;
    sender.send(data("one")).unwrap();
    tokio::spawn(async move {
        tokio::time::sleep(Duration::from_millis(10)).await;
        drop(sender);
    });
    assert_eq!(next(&mut body).await, "one");
    assert!(get(&app, "/1").await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn a_body_that_sends_its_length_and_never_ends_still_reaches_the_client() {
    let (app, sender) =
        streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[("content-length", "3")]);
    let mut body = body_of(&app).await;
    sender.send(data("one")).unwrap();
    assert_eq!(tokio::time::timeout(Duration::from_secs(1), next(&mut body)).await.unwrap(), "one");
}

#[tokio::test]
async fn a_broken_or_short_body_is_not_stored() {
    let (app, sender) = streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[]);
    let mut body = body_of(&app).await;
    sender.send(data("half")).unwrap();
    sender.send(Err(std::io::Error::other("disk failed"))).unwrap();
    assert_eq!(next(&mut body).await, "half");
    assert_eq!(body.frame().await.unwrap().unwrap_err().to_string(), "disk failed");
    assert_eq!(get(&app, "/1").await.text(), "later");

    let (app, sender) =
        streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[("content-length", "9")]);
    sender.send(data("half")).unwrap();
    drop(sender);
    assert_eq!(get(&app, "/1").await.outcome(), "fwd=miss; detail=broken-body");
    assert_eq!(get(&app, "/1").await.text(), "later");
}

#[tokio::test]
async fn a_body_that_panics_ends_in_an_error() {
    let route = Origin::new().respond(|_| {
        Body::from_stream(stream::iter([true, false]).then(async |fine| {
            tokio::time::sleep(Duration::from_millis(1)).await;
            if fine { Ok::<_, std::io::Error>("half") } else { panic!("on purpose") }
        }))
    });
    let app = app(route, CachePolicy::ttl(HOUR));
    assert!(body_of(&app).await.collect().await.is_err());
    assert!(body_of(&app).await.collect().await.is_err());
}

#[tokio::test]
async fn trailers_arrive_intact_and_keep_the_response_out() {
    let (app, sender) = streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[]);
    let body = body_of(&app).await;
    let trailers = HeaderMap::from_iter([("x-sum".parse().unwrap(), 7.into())]);
    sender.send(data("all")).unwrap();
    sender.send(Ok(Frame::trailers(trailers.clone()))).unwrap();
    drop(sender);
    let collected = body.collect().await.unwrap();
    assert_eq!(collected.trailers(), Some(&trailers));
    assert_eq!(collected.to_bytes(), "all");
    assert_eq!(get(&app, "/1").await.text(), "later");
}

#[tokio::test]
async fn the_size_limit_is_exact_and_loses_nothing() {
    for (last, stored) in [("56", true), ("567", false)] {
        let (app, sender) =
            streaming(&Cache::memory(), CachePolicy::ttl(HOUR).max_body_size(6), &[]);
        let mut body = body_of(&app).await;
        sender.send(data("12")).unwrap();
        assert_eq!(next(&mut body).await, "12");
        sender.send(data("34")).unwrap();
        sender.send(data(last)).unwrap();
        drop(sender);
        assert_eq!(body.collect().await.unwrap().to_bytes(), format!("34{last}"));
        assert_eq!(get(&app, "/1").await.is_hit(), stored);
    }
}

#[tokio::test]
async fn a_client_that_stalls_or_leaves_holds_up_no_waiter() {
    for leaves in [false, true] {
        let cache = Cache::memory();
        let (app, sender) = streaming(&cache, CachePolicy::ttl(HOUR).max_wait(HOUR), &[]);
        let body = body_of(&app).await;
        let waiter = start(&app, "/1", &[]);
        eventually("it waits", || async { cache.stats().waiters == 1 }).await;
        let _unread = (!leaves).then_some(body);
        sender.send(data("all")).unwrap();
        drop(sender);
        let seen = waiter.await.unwrap();
        assert_eq!((seen.text(), seen.outcome()), ("all", "fwd=miss; collapsed"));
    }
}

#[tokio::test(start_paused = true)]
async fn an_endless_trickle_frees_its_waiters_and_ends_with_its_client() {
    let (app, sender) = streaming(&Cache::memory(), CachePolicy::ttl(HOUR), &[]);
    let mut body = body_of(&app).await;
    let began = tokio::time::Instant::now();
    assert_eq!(get(&app, "/1").await.text(), "later");
    assert_eq!(began.elapsed().as_secs(), 2);
    sender.send(data("still going")).unwrap();
    assert_eq!(next(&mut body).await, "still going");
    drop(body);
    tokio::time::timeout(Duration::from_secs(1), sender.closed()).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_endless_flood_is_read_no_further_ahead_than_the_limit() {
    let produced = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&produced);
    let route = Origin::new().respond(move |_| {
        let counter = Arc::clone(&counter);
        Body::from_stream(stream::repeat_with(move || {
            counter.fetch_add(1024, Ordering::SeqCst);
            Ok::<_, std::io::Error>(Bytes::from_static(&[0; 1024]))
        }))
    });
    let mut body = body_of(&app(route, CachePolicy::ttl(HOUR))).await;
    tokio::time::sleep(HOUR).await;
    assert_eq!(produced.load(Ordering::SeqCst), (4 << 20) + 1024);
    let mut received = 0;
    while received < 8 << 20 {
        received += next(&mut body).await.len();
    }
    assert_eq!(produced.load(Ordering::SeqCst), received);
}

#[tokio::test]
async fn events_flow_through_unless_the_policy_stores_them() {
    for (policy, expected) in
        [(CachePolicy::ttl(HOUR), "later"), (CachePolicy::ttl(HOUR).event_streams(), "data: 1\n\n")]
    {
        let (app, sender) =
            streaming(&Cache::memory(), policy, &[("content-type", "text/event-stream")]);
        let mut body = body_of(&app).await;
        sender.send(data("data: 1\n\n")).unwrap();
        assert_eq!(next(&mut body).await, "data: 1\n\n");
        drop(sender);
        assert!(body.frame().await.is_none());
        assert_eq!(get(&app, "/1").await.text(), expected);
    }
}

#[tokio::test]
async fn an_upgrade_reaches_its_handler_even_where_a_get_is_cached() {
    let route = axum::routing::get(async |request: axum::extract::Request| {
        if !request.headers().contains_key("upgrade") {
            return Response::new(Body::from("page"));
        }
        tokio::spawn(async {
            let mut stream =
                hyper_util::rt::TokioIo::new(hyper::upgrade::on(request).await.unwrap());
            stream.write_all(b"upgraded").await.unwrap();
        });
        let head = Response::builder()
            .status(StatusCode::SWITCHING_PROTOCOLS)
            .header("connection", "upgrade");
        head.header("upgrade", "echo").body(Body::empty()).unwrap()
    });
    let app = app(route, CachePolicy::ttl(HOUR));
    get(&app, "http://a.test/1").await;
    let mut stream = tokio::net::TcpStream::connect(listen(app).await).await.unwrap();
    stream
        .write_all(
            b"GET /1 HTTP/1.1\r\nhost: a.test\r\nconnection: upgrade\r\nupgrade: echo\r\n\r\n",
        )
        .await
        .unwrap();
    let mut answer = String::new();
    tokio::time::timeout(PATIENCE, stream.read_to_string(&mut answer)).await.unwrap().unwrap();
    assert!(
        answer.starts_with("HTTP/1.1 101")
            && answer.contains("detail=upgrade")
            && answer.ends_with("upgraded"),
        "{answer}"
    );
}
