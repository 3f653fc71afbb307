//! `CacheLayer::precompress`.

use std::collections::HashSet;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::middleware::map_response;
use axum::response::{Html, Response};
use axum::routing::MethodRouter;
use tower_http::compression::CompressionLayer;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use super::*;
use crate::support::*;

const CE: &str = "content-encoding";
const GZIP: (&str, &str) = (AE, "gzip");

fn pages(origin: &Origin) -> MethodRouter {
    origin.respond(|call| Html(page(&call.text, 4000)))
}

fn routes(route: MethodRouter) -> Router {
    Router::new().route("/{id}", route.route_layer(CachePolicy::ttl(HOUR).tag("item:{id}")))
}

fn site(cache: &Cache, route: MethodRouter) -> Router {
    routes(route).layer(CacheLayer::new(cache.clone()).precompress())
}

/// The memory store, a near tier, Redis alone and Memcached, which take different ways to an answer.
async fn on_each_store(test: impl AsyncFn(Cache)) {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    test(Cache::memory()).await;
    test(builder().prefix("near").connect(redis.url()).await.unwrap()).await;
    test(builder().near_capacity(0).connect(redis.url()).await.unwrap()).await;
    test(builder().connect(Memcached::url(&memcached)).await.unwrap()).await;
}

#[tokio::test]
async fn one_fill_serves_each_client_by_its_weights_and_each_copy_is_made_once() {
    on_each_store(async |cache| {
        let origin = Origin::new();
        let app = site(&cache, pages(&origin));
        for version in ["v1", "v2"] {
            let mut copies = Vec::new();
            for (accepted, expected) in [
                ("gzip, deflate, br, zstd", "br"),
                ("gzip, deflate", "gzip"),
                (" GZip ", "gzip"),
                ("X-GZIP", "gzip"),
                ("gzip,zstd", "zstd"),
                ("br;q=0.5, gzip ; Q = 0.501", "gzip"),
                ("*", "br"),
                ("br;q=0, *;q=0.1", "zstd"),
                ("br, br;q=0, gzip", "gzip"),
                ("br;q=much, gzip;q=0.1", "gzip"),
                ("gzip;q=0.5, identity;q=0.5", "gzip"),
                ("gzip;q=0.5, identity", ""),
                ("gzip;q=0.000", ""),
                ("deflate, gzipped", ""),
                ("*;q=0", ""),
                ("", ""),
            ] {
                let seen = get_with(&app, "/1", &[(AE, accepted)]).await;
                assert_eq!(seen.header(CE), expected, "{accepted}");
                assert_eq!(decoded(&seen), page(version, 4000));
                assert_eq!(seen.header("content-length"), seen.body.len().to_string());
                assert!(varies_by(&seen, AE));
                copies.push(seen);
            }
            let tags: HashSet<_> = copies.iter().map(|seen| seen.header("etag")).collect();
            let encoded = copies.iter().filter(|seen| !seen.header(CE).is_empty());
            let bodies: HashSet<_> = encoded.map(|seen| seen.body.as_ptr()).collect();
            assert_eq!((tags.len(), bodies.len()), (4, 3));
            origin.write();
            cache.invalidate_tag("item:1").await.unwrap();
        }
        assert_eq!(origin.calls(), 2);
    })
    .await;
}

#[tokio::test]
async fn heads_conditions_and_ranges_are_right_for_each_encoding() {
    on_each_store(async |cache| {
        let app = site(&cache, pages(&Origin::new()));
        let plain = get(&app, "/1").await;
        for encoding in ["gzip", "br", "zstd"] {
            let (accepts, whole) = ((AE, encoding), get_with(&app, "/1", &[(AE, encoding)]).await);
            let head = send(&app, request("HEAD", "/1", &[accepts])).await;
            assert!(head.body.is_empty());
            for name in [CE, "content-length", "etag", "vary"] {
                assert_eq!(head.header(name), whole.header(name), "{name}");
            }

            let (tag, plain_tag) = (whole.header("etag"), plain.header("etag"));
            for (known, named) in [
                (tag.to_owned(), tag),
                (format!("\"other~br\" , W/{tag}"), tag),
                (plain_tag.to_owned(), plain_tag),
            ] {
                for is_a_miss in [false, true] {
                    if is_a_miss {
                        cache.clear().await.unwrap();
                    }
                    let seen = get_with(&app, "/1", &[accepts, ("if-none-match", &known)]).await;
                    assert_eq!((seen.status.as_u16(), seen.header("etag")), (304, named));
                    assert_eq!((seen.header(CE), seen.header("vary")), ("", whole.header("vary")));
                }
            }
            // A CDN that has only the encoded copy asks on behalf of a client that can't read it.
            assert_eq!(get_with(&app, "/1", &[("if-none-match", tag)]).await.body, plain.body);

            let range = ("range", "bytes=2-5");
            let part = get_with(&app, "/1", &[accepts, range]).await;
            assert_eq!((part.status.as_u16(), part.header(CE)), (206, ""));
            assert_eq!((part.header("etag"), &part.body[..]), (plain_tag, &plain.body[2..6]));
            let resumed = get_with(&app, "/1", &[accepts, range, ("if-range", tag)]).await;
            assert_eq!((resumed.status.as_u16(), &resumed.body), (200, &whole.body));
        }
    })
    .await;
}

#[tokio::test]
async fn a_handler_gets_its_own_tag_back_in_if_match() {
    for tag in ["\"7\"", "W/\"7\"", "7"] {
        let route = Origin::new().respond(move |call| {
            let condition = call.headers.get("if-match").map(|it| it.to_str().unwrap().to_owned());
            ([("etag", tag)], condition.unwrap_or_else(|| page("", 1000)))
        });
        let app = site(&Cache::memory(), route);
        let read = get_with(&app, "/1", &[GZIP]).await;
        assert_eq!(read.header("etag"), tag.replace('7', "7~gzip"));
        let write = request("PUT", "/1", &[("if-match", read.header("etag"))]);
        assert_eq!(send(&app, write).await.text(), tag);
    }
}

#[tokio::test]
async fn what_must_not_be_encoded_or_would_not_gain_is_left_alone() {
    let text = || page("", 2000).into_bytes();
    let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(2000));
    for (field, body, is_encoded) in [
        (("content-type", "image/svg+xml"), text(), true),
        (("content-type", "application/wasm"), text(), true),
        (("content-type", "text/css"), vec![b'a'; 256], true),
        (("content-type", "text/css"), vec![b'a'; 255], false),
        (("content-type", "application/octet-stream"), noise, false),
        (("content-type", "Image/PNG"), text(), false),
        (("content-type", "font/woff2"), text(), false),
        (("content-type", "application/epub+zip; a=b"), text(), false),
        (("cache-control", "max-age=5, No-Transform"), text(), false),
        (("cache-control", "no-store"), text(), false),
        (("content-digest", "sha-256=:AA==:"), text(), false),
        ((CE, "compress"), text(), false),
    ] {
        let sent = body.clone();
        let app = site(&Cache::memory(), Origin::new().respond(move |_| ([field], sent.clone())));
        for _ in 0..2 {
            let seen = get_with(&app, "/1", &[GZIP]).await;
            assert_eq!(
                (seen.header(CE) == "gzip", seen.body != body),
                (is_encoded, is_encoded),
                "{field:?}"
            );
            assert_eq!(seen.header("etag").contains('~'), is_encoded);
        }
    }

    let app = site(&Cache::memory(), pages(&Origin::new()));
    for field in [("cache-control", "no-transform"), ("cookie", "session=ann")] {
        assert_eq!(get_with(&app, "/1", &[GZIP, field]).await.header(CE), "");
    }
    let policy = CachePolicy::ttl(HOUR).cache_control("no-transform");
    let app = Router::new().route("/1", pages(&Origin::new()));
    let app = app.layer(CacheLayer::new(Cache::memory()).precompress().default_policy(policy));
    assert_eq!(get_with(&app, "/1", &[GZIP]).await.header(CE), "");
}

#[tokio::test]
async fn a_burst_encodes_once_while_the_runtime_serves_others() {
    let logs = Logs::capture(tracing::Level::DEBUG);
    let origin = Origin::gated();
    let app = site(&Cache::memory(), origin.respond(|call| page(&call.text, 2 << 20)));
    let mut burst: Vec<_> = (0..50).map(|_| start(&app, "/1", &[BROWSER])).collect();
    origin.called(1).await;
    origin.open();
    // This runtime has one thread. The leader's client leaves while its body is being encoded.
    assert_eq!(get(&app, "/1").await.header(CE), "");
    assert!(burst.iter().all(|request| !request.is_finished()));
    burst.remove(0).abort();
    let answers = finish(burst).await;
    assert_eq!(decoded(&answers[0]), page("v1", 2 << 20));
    assert!(answers.iter().all(|seen| seen.body.as_ptr() == answers[0].body.as_ptr()));
    assert_eq!((answers[0].header(CE), origin.calls(), logs.count("encoded a body")), ("br", 1, 1));
}

#[tokio::test]
async fn copies_stay_within_their_capacity() {
    let logs = Logs::capture(tracing::Level::DEBUG);
    let half_noise = |length| String::from_iter((0..2 * length).map(|_| fastrand::digit(16)));
    let large = axum::routing::get(async move || half_noise(300 << 10));
    let app = routes(Origin::new().respond(move |_| half_noise(100 << 10)))
        .route("/large", large.route_layer(CachePolicy::ttl(HOUR)))
        .layer(CacheLayer::new(Cache::memory()).precompress_capacity(1 << 20).precompress());
    for id in (0..20).chain(0..20) {
        assert_eq!(get_with(&app, &format!("/{id}"), &[(AE, "zstd")]).await.header(CE), "zstd");
    }
    let encodings = logs.count("encoded a body");
    assert!(encodings >= 30, "at most ten fit, but there were {encodings} encodings");
    for _ in 0..2 {
        assert_eq!(get_with(&app, "/large", &[(AE, "zstd")]).await.header(CE), "");
    }
    assert_eq!(logs.count("encoded a body"), encodings + 1);
}

#[tokio::test]
async fn a_body_that_a_layer_has_changed_is_never_swapped_for_a_copy() {
    for is_streamed in [false, true] {
        let token = map_response(move |headers: http::HeaderMap, response: Response| async move {
            let (head, body) = response.into_parts();
            let text = String::from_utf8(to_bytes(body, usize::MAX).await.unwrap().into()).unwrap();
            let text = text.replacen("v1", headers["x-token"].to_str().unwrap(), 1);
            let stream = futures_util::stream::iter([Ok::<_, std::io::Error>(text.clone())]);
            Response::from_parts(
                head,
                if is_streamed { Body::from_stream(stream) } else { text.into() },
            )
        });
        let app = routes(pages(&Origin::new())).layer(token);
        let app = app.layer(CacheLayer::new(Cache::memory()).precompress());
        for token in ["v1", "aa", "bb", "longer"] {
            let seen = get_with(&app, "/1", &[GZIP, ("x-token", token)]).await;
            assert_eq!(decoded(&seen), page("v1", 4000).replacen("v1", token, 1));
        }
    }
}

#[tokio::test]
async fn tower_https_layer_takes_the_rest_and_makes_no_smaller_body() {
    let logs = Logs::capture(tracing::Level::WARN);
    let text = include_str!("../../../src/admin/page.js").to_owned();
    for body in [page("", 300), page("", 4000), page("", 64 << 10), text] {
        let route = Origin::new().respond(move |_| Html(body.clone()));
        let app = site(&Cache::memory(), route).layer(CompressionLayer::new());
        for accepted in ["gzip", "br", "zstd", BROWSER.1] {
            let ours = get_with(&app, "/1", &[(AE, accepted)]).await;
            let theirs = get_with(&app, "/1", &[(AE, accepted), ("cookie", "a=b")]).await;
            assert!(ours.header("etag").contains('~') && !theirs.header(CE).is_empty());
            assert_eq!(decoded(&ours), decoded(&theirs));
            let lengths = (ours.body.len(), theirs.body.len());
            assert!(lengths.0 <= lengths.1, "{accepted}: {lengths:?}");
        }
    }
    assert_eq!(logs.text(), "");

    let app = routes(pages(&Origin::new())).layer(CompressionLayer::new());
    let app = app.layer(CacheLayer::new(Cache::memory()).precompress());
    for _ in 0..2 {
        assert_eq!(decoded(&get_with(&app, "/1", &[BROWSER]).await), page("v1", 4000));
    }
    assert_eq!(logs.count("add it after the CacheLayer"), 1);
}

#[tokio::test]
async fn an_instance_without_it_shares_the_entries() {
    let (redis, origin) = (Redis::start(), Origin::new());
    let connect = async || builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let with = site(&connect().await, pages(&origin));
    let without = routes(pages(&origin)).layer(CacheLayer::new(connect().await));
    for (path, apps) in [("/1", [&with, &without]), ("/2", [&without, &with])] {
        for app in apps {
            let seen = get_with(app, path, &[BROWSER]).await;
            assert_eq!(seen.header(CE) == "br", std::ptr::eq(app, &with));
            assert_eq!(decoded(&seen), page("v1", 4000));
        }
    }
    assert_eq!(origin.calls(), 2);
}
