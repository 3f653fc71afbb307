//! Two instances of different versions. `First` fills, locks or invalidates, and `Second` must
//! notice. It is compiled once for each order.

use axum::Router;
use axum::body::Body;
use futures_util::future::LocalBoxFuture;
use tokio::time::timeout;

use super::following::peer::Peer as Second;
use super::leading::peer::Peer as First;
use crate::rig::{Cluster, SHARED, until};
use crate::store::{LARGE, Store};
use crate::support::{Memcached, PATIENCE, Redis, Seen, eventually, get, request, send, start};

type Headers = &'static [(&'static str, &'static str)];
/// A method, a URI, headers and a body.
type Request = (&'static str, &'static str, Headers, &'static str);

/// One for each part of a key, and each kind of record.
const REQUESTS: &[Request] = &[
    ("GET", "/items/1", &[], ""),
    ("GET", "/items/caf%C3%A9?b=2&a=%31", &[("host", "shop.test")], ""),
    ("GET", "/declared", &[], ""),
    ("GET", "/varied", &[], ""),
    ("GET", "/varied", &[("x-theme", "dark"), ("accept-encoding", "GZIP, br;q=0.50")], ""),
    ("GET", "/varied", &[("x-theme", "light"), ("accept-language", "de-CH, en;q=0.8")], ""),
    ("GET", "/large", &[], ""),
    ("GET", "/headers", &[], ""),
    ("GET", "/keyed?b=2&a=1&utm=x&c=3", &[("x-theme", "dark"), ("cookie", "region=eu; b=1")], ""),
    ("GET", "/timed", &[], ""),
    ("GET", "/dressed", &[], ""),
    ("GET", "/unshaped", &[], ""),
    ("GET", "/nested", &[], ""),
    ("GET", "/user", &[("authorization", "Bearer ada"), ("cookie", "a=1")], ""),
    ("GET", "/user-by", &[], ""),
    ("POST", "/post", &[("content-type", "text/plain")], "a query"),
    ("POST", "/json", &[("content-type", "application/json")], r#"{"b": [1, 2], "a": null}"#),
];

#[tokio::test]
async fn one_redis() {
    run_cases(&Store::Redis(Redis::start())).await;
}

#[tokio::test]
async fn redis_cluster() {
    run_cases(&Store::Cluster(Cluster::start(3))).await;
}

#[tokio::test]
async fn two_memcached_servers() {
    run_cases(&Store::Memcached([(); 2].map(|()| Memcached::start()))).await;
}

async fn run_cases(store: &Store) {
    responses_are_shared(store).await;
    values_are_shared(store).await;
    a_lock_is_waited_for(store).await;
    invalidations_are_obeyed(store).await;
    an_invalidation_overtakes_a_fill(store).await;
}

async fn pair(store: &Store, prefix: &str) -> (First, Second) {
    (First::connect(&store.url(), prefix).await, Second::connect(&store.url(), prefix).await)
}

async fn ask(app: &Router, (method, uri, headers, body): Request) -> Seen {
    send(app, request(method, uri, headers).map(|_| Body::from(body))).await
}

async fn responses_are_shared(store: &Store) {
    // The prefix needs percent-encoding.
    let (first, second) = pair(store, "r\u{e9}ponses {1}").await;
    let received = store.bytes_received();
    for &request in REQUESTS {
        let is_hit = || async { ask(&first.app, request).await.is_hit() };
        eventually(&format!("{request:?} is stored"), is_hit).await;
        let (own, other) = (ask(&first.app, request).await, ask(&second.app, request).await);
        assert_eq!((other.outcome(), other.status), (SHARED, own.status), "{request:?}");
        assert!(other.body == own.body, "the body of {request:?} differs");
        for name in ["etag", "content-type", "cache-control", "vary", "surrogate-key", "x-more"] {
            // The first release doesn't tell CDNs which headers are in the key.
            if name == "vary" && ["/keyed", "/user"].iter().any(|path| request.1.starts_with(path))
            {
                continue;
            }
            assert_eq!(other.header(name), own.header(name), "{name} of {request:?}");
        }
    }
    assert_eq!(second.origin.calls(), 0, "a stored response was made again");
    assert!(store.bytes_received() - received < LARGE as u64, "the large body wasn't compressed");
}

async fn values_are_shared(store: &Store) {
    let (first, second) = pair(store, "values").await;
    // Enough keys to reach every server.
    for id in 0..32 {
        assert_eq!(first.product(id).await, second.product(id).await);
    }
    assert_eq!(second.origin.calls(), 0, "a stored value was loaded again");

    let key = ("text", &b"bytes"[..], (-1, u64::MAX));
    for text in ["short".to_owned(), "x".repeat(LARGE)] {
        first.cache.value(key).set(&text).await.unwrap();
        assert!(second.cache.value(key).get().await == Some(text), "a value that was set differs");
    }
}

async fn a_lock_is_waited_for(store: &Store) {
    let (first, second) = pair(store, "locks").await;
    // An instance that waits for a lock keeps asking the store. One that doesn't calls its origin.
    let await_polls = async || {
        let store_calls = || second.cache.stats().store_latency.count;
        let enough = store_calls() + 20;
        let has_decided = || async { store_calls() > enough || second.origin.calls() > 0 };
        eventually("the lock is polled", has_decided).await;
    };

    first.origin.allow(0);
    let holder = start(&first.app, "/items/1", &[]);
    first.origin.called(1).await;
    let waiter = start(&second.app, "/items/1", &[]);
    await_polls().await;
    first.origin.allow(1);
    assert_eq!(waiter.await.unwrap().body, holder.await.unwrap().body);
    assert_eq!(second.origin.calls(), 0, "a response's lock was ignored");

    let holder = tokio::spawn(first.product(1));
    first.origin.called(2).await;
    let waiter = tokio::spawn(second.product(1));
    await_polls().await;
    first.origin.open();
    assert_eq!(waiter.await.unwrap(), holder.await.unwrap());
    assert_eq!(second.origin.calls(), 0, "a value's lock was ignored");
}

async fn invalidations_are_obeyed(store: &Store) {
    let (first, second) = pair(store, "invalidations").await;
    let cache = &first.cache;
    // Each with what it covers of `/items/1`, `/declared`, `/items/2` and the value of product 1.
    let invalidations: [(_, LocalBoxFuture<_>, _); _] = [
        ("tag", Box::pin(cache.invalidate_tag("item:1")), [true, false, false, true]),
        ("declared", Box::pin(cache.invalidate_tag("declared")), [false, true, false, false]),
        ("namespace", Box::pin(cache.invalidate_namespace("shop:1")), [true, false, false, true]),
        (
            "outer namespace",
            Box::pin(cache.invalidate_namespace("shop")),
            [true, false, true, true],
        ),
        ("path", Box::pin(cache.invalidate_path("/items/%31")), [true, false, false, false]),
        ("removal", Box::pin(cache.value(("product", 1)).remove()), [false, false, false, true]),
        ("clear", Box::pin(cache.clear()), [true; 4]),
    ];
    let read_all = async || {
        let mut versions = Vec::new();
        for path in ["/items/1", "/declared", "/items/2"] {
            versions.push(get(&second.app, path).await.text().to_owned());
            until(&second.app, path, store.hot_outcome()).await;
        }
        versions.push(second.product(1).await.version);
        versions
    };
    for (name, invalidation, covered) in invalidations {
        let before = read_all().await;
        assert_eq!(read_all().await, before, "everything is cached before the {name}");
        second.origin.write();
        // The lease outlasts this wait, so the other near tier has to acknowledge.
        let result = timeout(PATIENCE, invalidation).await;
        result.unwrap_or_else(|_| panic!("the {name} wasn't acknowledged")).unwrap();
        let after = read_all().await;
        let changed: Vec<bool> = before.iter().zip(&after).map(|(old, new)| old != new).collect();
        assert_eq!(changed, covered, "what the {name} covered");
    }
}

/// A fill learns its declared tags too late to take their stamps, so it has to read the other's log.
async fn an_invalidation_overtakes_a_fill(store: &Store) {
    let (first, second) = pair(store, "races").await;
    for (tag, is_kept) in [("declared", false), ("unrelated", true)] {
        first.cache.clear().await.unwrap();
        let calls = second.origin.calls();
        second.origin.allow(calls);
        let fill = start(&second.app, "/declared", &[]);
        second.origin.called(calls + 1).await;
        second.origin.write();
        first.cache.invalidate_tag(tag).await.unwrap();
        second.origin.open();
        let filled = fill.await.unwrap();
        let seen = until(&second.app, "/declared", store.hot_outcome()).await;
        assert_eq!(
            seen.body == filled.body,
            is_kept,
            "after invalidating the tag `{tag}` during a fill"
        );
    }
}
