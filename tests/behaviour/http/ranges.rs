use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Router;
use bytes::Bytes;
use http_body_util::BodyExt;
use tower::limit::ConcurrencyLimitLayer;
use tower::{Layer, ServiceBuilder};
use tower_http::services::ServeDir;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::http::site::*;
use crate::support::*;

const DIGITS: &str = "0123456789";

fn digits(origin: &Origin, etag: &'static str) -> Router {
    let route = origin.respond(move |_| ([("etag", etag), ("last-modified", DATE)], DIGITS));
    app(route, CachePolicy::ttl(HOUR))
}

#[tokio::test]
async fn a_range_is_cut_from_the_entry_that_the_first_one_filled() {
    let origin = Origin::new();
    let app = digits(&origin, "\"a\"");
    for (range, status, text, content_range) in [
        ("bytes=2-4", 206, "234", "bytes 2-4/10"),
        ("bytes=0-0", 206, "0", "bytes 0-0/10"),
        ("bytes=7-", 206, "789", "bytes 7-9/10"),
        ("bytes=-2", 206, "89", "bytes 8-9/10"),
        ("bytes=-20", 206, DIGITS, "bytes 0-9/10"),
        ("bytes=8-99999999999999999999999", 206, "89", "bytes 8-9/10"),
        ("Bytes = 2 - 4 ,", 206, "234", "bytes 2-4/10"),
        ("bytes=10-", 416, "", "bytes */10"),
        ("bytes=99999999999999999999999-", 416, "", "bytes */10"),
        ("bytes=-0", 416, "", "bytes */10"),
        ("bytes=0-1,4-5", 200, DIGITS, ""),
        ("bytes=4-2", 200, DIGITS, ""),
        ("bytes=-", 200, DIGITS, ""),
        ("bytes=a-b", 200, DIGITS, ""),
        ("pages=1-2", 200, DIGITS, ""),
    ] {
        let seen = get_with(&app, "/1", &[("range", range)]).await;
        assert_seen(&seen, status, text);
        assert_eq!(seen.header("content-range"), content_range, "{range}");
        assert_eq!(seen.header("content-length"), text.len().to_string(), "{range}");
    }
    let head = send(&app, request("HEAD", "/1", &[("range", "bytes=2-4")])).await;
    assert_eq!((head.status.as_u16(), head.header("content-length")), (200, "10"));
    assert_eq!(origin.calls(), 1);
}

#[tokio::test]
async fn an_empty_body_has_no_first_byte_and_is_its_own_end() {
    let app = app(Origin::new().respond(|_| ()), CachePolicy::ttl(HOUR));
    assert_eq!(get_with(&app, "/1", &[("range", "bytes=0-")]).await.status, 416);
    assert_eq!(get_with(&app, "/1", &[("range", "bytes=-1")]).await.status, 200);
}

#[tokio::test]
async fn if_range_needs_a_strong_etag_or_the_exact_date() {
    for (etag, condition, status) in [
        ("\"a\"", "\"a\"", 206),
        ("\"a\"", DATE, 206),
        ("\"a\"", "\"b\"", 200),
        ("\"a\"", "W/\"a\"", 200),
        ("W/\"a\"", "W/\"a\"", 200),
        ("W/\"a\"", "\"a\"", 200),
        ("\"a\"", LATER, 200),
    ] {
        let app = digits(&Origin::new(), etag);
        for _miss_then_hit in 0..2 {
            let fields = [("range", "bytes=0-1"), ("if-range", condition)];
            assert_eq!(get_with(&app, "/1", &fields).await.status, status, "{etag} {condition}");
        }
    }
}

#[tokio::test]
async fn a_range_points_into_the_stored_body() {
    let app = digits(&Origin::new(), "\"a\"");
    get(&app, "/1").await;
    let data = async |fields| -> Bytes {
        let mut body = open(&app, request("GET", "/1", fields)).await.into_body();
        body.frame().await.unwrap().unwrap().into_data().unwrap()
    };
    let (whole, part) = (data(&[]).await, data(&[("range", "bytes=3-5")]).await);
    assert_eq!(part.as_ptr_range(), whole[3..6].as_ptr_range());
}

#[tokio::test(start_paused = true)]
async fn a_ranged_miss_waits_for_a_streamed_body() {
    let route = Origin::new().respond(|_| trickle(vec![Ok("01"), Ok("23")]));
    let app = app(route, CachePolicy::ttl(HOUR));
    assert_seen(&get_with(&app, "/1", &[("range", "bytes=1-2")]).await, 206, "12");
    assert!(get(&app, "/1").await.is_hit());
}

#[tokio::test]
async fn a_small_response_that_is_not_stored_is_cut_without_a_second_call() {
    let site = Site::new(CachePolicy::ttl(HOUR), &[("set-cookie", "a=1")]);
    let seen = site.get(&[("range", "bytes=1-")]).await;
    assert_seen(&seen, 206, "1");
    assert_eq!((seen.header("set-cookie"), site.origin.calls()), ("a=1", 1));
    assert!(!site.get(&[]).await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn asking_again_for_a_range_does_not_wait_for_the_first_calls_permit() {
    let policy = CachePolicy::ttl(HOUR).max_body_size(1);
    let route = Origin::new().route().route_layer((policy, ConcurrencyLimitLayer::new(1)));
    let app = Router::new().route("/1", route).layer(CacheLayer::new(Cache::memory()));
    assert_seen(&get_with(&app, "/1", &[("range", "bytes=0-0")]).await, 200, "v1");
}

#[tokio::test(start_paused = true)]
async fn a_range_of_an_endless_body_is_left_to_the_handler() {
    for limit in [10, 1 << 20] {
        let origin = Origin::new();
        let route = origin.respond(|call| match call.headers.get("range") {
            Some(_) => (http::StatusCode::PARTIAL_CONTENT, "a".into()),
            None => (http::StatusCode::OK, trickle(vec![Ok("a"); 100_000])),
        });
        let app = app(route, CachePolicy::ttl(HOUR).max_body_size(limit));
        for calls in [2, 3] {
            assert_seen(&get_with(&app, "/1", &[("range", "bytes=0-0")]).await, 206, "a");
            assert_eq!(origin.calls(), calls);
        }
    }
}

/// `ServeDir` over one file of `length` bytes, `/file`, and a count of the bytes read from it.
fn files(length: u64) -> (Router, Arc<AtomicUsize>, tempfile::TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("file");
    std::fs::write(&path, DIGITS).unwrap();
    std::fs::File::options().write(true).open(path).unwrap().set_len(length).unwrap();
    let read = Arc::<AtomicUsize>::default();
    let counter = Arc::clone(&read);
    let counted = ServiceBuilder::new()
        .map_response(move |response: http::Response<_>| {
            let counter = Arc::clone(&counter);
            response.map(|body| {
                BodyExt::map_frame(body, move |frame: http_body::Frame<Bytes>| {
                    counter.fetch_add(frame.data_ref().map_or(0, Bytes::len), Ordering::SeqCst);
                    frame
                })
            })
        })
        .service(ServeDir::new(directory.path()));
    let policy = CachePolicy::ttl(HOUR).cache_control("max-age=5");
    let app = Router::new().fallback_service(policy.layer(counted));
    (app.layer(CacheLayer::new(Cache::memory())), read, directory)
}

#[tokio::test]
async fn a_small_file_is_read_once_for_every_kind_of_request() {
    let (app, read, _directory) = files(10);
    assert_seen(&get_with(&app, "/file", &[("range", "bytes=2-3")]).await, 206, "23");
    let whole = get(&app, "/file").await;
    assert_seen(&whole, 200, DIGITS);
    for (condition, field) in [("if-modified-since", "last-modified"), ("if-none-match", "etag")] {
        assert_seen(&get_with(&app, "/file", &[(condition, whole.header(field))]).await, 304, "");
    }
    assert_eq!(read.load(Ordering::SeqCst), 10);
    assert_eq!(get(&app, "/missing").await.status, 404);
}

#[tokio::test]
async fn of_a_huge_file_only_the_range_is_read() {
    let (app, read, _directory) = files(1 << 30);
    for round in 1..=3 {
        let seen = get_with(&app, "/file", &[("range", "bytes=2-5")]).await;
        assert_seen(&seen, 206, "2345");
        assert_eq!(seen.header("content-range"), "bytes 2-5/1073741824");
        assert_eq!((read.load(Ordering::SeqCst), seen.header(CC)), (4 * round, "max-age=5"));
    }
    let past_the_end = get_with(&app, "/file", &[("range", "bytes=2000000000-")]).await;
    assert_eq!((past_the_end.status.as_u16(), past_the_end.header(CC)), (416, ""));
}

#[tokio::test]
async fn a_conditional_request_for_a_huge_file_reads_none_of_it() {
    let (app, read, _directory) = files(1 << 30);
    for _ in 0..2 {
        assert_seen(&get_with(&app, "/file", &[("if-modified-since", LATER)]).await, 304, "");
    }
    assert_eq!(read.load(Ordering::SeqCst), 0);
}
