//! tower-http's layers on either side of the cache.

use axum::Router;
use http::StatusCode;
use tower::ServiceBuilder;
use tower_http::compression::CompressionLayer;
use tower_http::cors::CorsLayer;
use tower_http::decompression::DecompressionLayer;
use tower_http::timeout::TimeoutLayer;
use tower_http::trace::TraceLayer;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::http::site::*;
use crate::support::*;

/// Apps with `$layer` outside and inside the cache, in each way of stacking layers. With each
/// comes its origin, and whether the layer is inside.
macro_rules! arrangements {
    ($layer:expr) => {{
        let policy = || CachePolicy::ttl(HOUR);
        let cache = || CacheLayer::new(Cache::memory());
        let default = || cache().default_policy(policy());
        let ways: [(bool, &dyn Fn(Router) -> Router); 8] = [
            (false, &|app| app.layer(policy()).layer($layer).layer(cache())),
            (false, &|app| app.layer(policy()).layer(cache()).layer($layer)),
            (false, &|app| app.layer(($layer, cache(), policy()))),
            (false, &|app| app.layer(ServiceBuilder::new().layer($layer).layer(default()))),
            (true, &|app| app.layer($layer).layer(policy()).layer(cache())),
            (true, &|app| app.layer($layer).layer(default())),
            (true, &|app| app.layer((cache(), policy(), $layer))),
            (true, &|app| app.layer(ServiceBuilder::new().layer(default()).layer($layer))),
        ];
        ways.map(|(inside, stack)| {
            let origin = Origin::new();
            (stack(Router::new().route("/1", origin.respond(|_| page()))), origin, inside)
        })
    }};
}

fn page() -> String {
    "a page that is worth compressing. ".repeat(100)
}

/// The text of a response, decoded as a client would.
async fn decoded(seen: Seen) -> String {
    let replay = axum::routing::get(async move || (seen.headers, seen.body));
    let client = Router::new().route("/", replay).layer(DecompressionLayer::new());
    get(&client, "/").await.text().to_owned()
}

#[tokio::test]
async fn each_client_gets_an_encoding_that_it_accepts() {
    for (app, origin, inside) in arrangements!(CompressionLayer::new()) {
        for (accepted, encoding) in [
            (Some("gzip"), "gzip"),
            (None, ""),
            (Some("gzip, br"), "br"),
            (Some("BR,GZIP"), "br"),
            (Some("gzip;q=1.0"), "gzip"),
            (None, ""),
        ] {
            let fields = Vec::from_iter(accepted.map(|value| ("accept-encoding", value)));
            let seen = get_with(&app, "/1", &fields).await;
            assert_eq!(seen.header("content-encoding"), encoding);
            assert_eq!(seen.header("vary"), "accept-encoding");
            assert!([&seen.body.len().to_string(), ""].contains(&seen.header("content-length")));
            assert_eq!(decoded(seen).await, page());
        }
        assert_eq!(origin.calls(), if inside { 3 } else { 1 });
    }
}

#[tokio::test]
async fn validators_and_ranges_work_beside_compression() {
    let gzip = ("accept-encoding", "gzip");
    for (app, _, inside) in arrangements!(CompressionLayer::new()) {
        get_with(&app, "/1", &[gzip]).await;
        let whole = get_with(&app, "/1", &[gzip]).await;
        let again = get_with(&app, "/1", &[gzip, ("if-none-match", whole.header("etag"))]).await;
        assert_seen(&again, 304, "");
        let part = get_with(&app, "/1", &[gzip, ("range", "bytes=0-5")]).await;
        let expected = if inside { ("gzip", &whole.body[..6]) } else { ("", &b"a page"[..]) };
        assert_eq!((part.header("content-encoding"), &part.body[..]), expected);
        if inside {
            assert_ne!(get(&app, "/1").await.header("etag"), whole.header("etag"));
        }
    }
}

#[tokio::test]
async fn each_origin_gets_its_own_cors_answer() {
    let allowed = ["http://a.test", "http://b.test"];
    let cors = CorsLayer::new().allow_origin(allowed.map(|origin| origin.parse().unwrap()));
    for (app, origin, inside) in arrangements!(cors.clone()) {
        for _ in 0..2 {
            assert_eq!(get(&app, "/1").await.header("access-control-allow-origin"), "");
            for from in ["http://a.test", "http://c.test", "http://b.test"] {
                let seen = get_with(&app, "/1", &[("origin", from)]).await;
                let granted = Vec::from_iter(seen.headers.get_all("access-control-allow-origin"));
                assert_eq!(granted, Vec::from_iter(allowed.contains(&from).then_some(from)));
            }
        }
        let preflight = [("origin", allowed[0]), ("access-control-request-method", "GET")];
        assert_seen(&send(&app, request("OPTIONS", "/1", &preflight)).await, 200, "");
        assert_eq!(origin.calls(), if inside { 4 } else { 1 });
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_is_not_stored_and_leaves_no_waiter_behind() {
    let timeout = TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, 2 * SECOND);
    for (app, origin, _) in arrangements!(timeout) {
        origin.allow(0);
        let leader = start(&app, "/1", &[]);
        tokio::time::sleep(SECOND).await;
        let waiter = start(&app, "/1", &[]);
        assert_eq!(leader.await.unwrap().status, 504);
        origin.open();
        assert_seen(&waiter.await.unwrap(), 200, &page());
        assert!(get(&app, "/1").await.is_hit());
    }
}

#[tokio::test]
async fn a_trace_layer_sees_hits_only_from_outside() {
    for (app, origin, inside) in arrangements!(TraceLayer::new_for_http()) {
        let logs = Logs::capture(tracing::Level::DEBUG);
        for _ in 0..3 {
            assert_seen(&get(&app, "/1").await, 200, &page());
        }
        assert_eq!(logs.count("finished processing request"), if inside { 1 } else { 3 });
        assert_eq!(origin.calls(), 1);
    }
}
