//! A language model reports its failure, and its end, inside a stream that began with a 200.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tower_http::compression::CompressionLayer;

use crate::apps::hourly;
use crate::support::*;

const EVENTS: &str = "text/event-stream; charset=utf-8";
const LINES: &str = "application/x-ndjson";

fn policy() -> tower_output_cache::CachePolicy {
    hourly().key_body().event_streams()
}

async fn ask(app: &Router) -> Seen {
    send(app, request("POST", "/1", &[("accept-encoding", "gzip")])).await
}

#[tokio::test]
async fn a_stream_is_stored_unless_it_reports_an_error() {
    for (kind, stream, is_stored) in [
        (EVENTS, "event: error\ndata: overloaded\n\n", false),
        (EVENTS, "data: a\r\n\r\nevent:Error\r\ndata: {}", false),
        (EVENTS, "\u{feff}event: response.failed\rdata: {}\r\r", false),
        (EVENTS, "data: {\"type\": \"error\"}\n\n", false),
        (
            EVENTS,
            "data: {\"choices\":[{}],\ndata: \"error\" : {\"code\":502}}\n\ndata: [DONE]\n\n",
            false,
        ),
        (LINES, "{\"response\":\"a\"}\n{\"error\":\"out of memory\"}\n", false),
        (EVENTS, "data: {\"error\":null,\"delta\":{\"type\":\"error\",\"error\":1}}\n\n", true),
        (
            EVENTS,
            "data: {\"text\":\"error\",\"code\":\"\\\"error\\\":1\"}\n\n: event: error\n\n",
            true,
        ),
        (EVENTS, "data: event: error\n\nevent: terror\ndata: error\n\n", true),
        (LINES, "{\"response\":\"error\",\"done\":true}\n", true),
    ] {
        let route = Origin::new().respond(move |_| ([("content-type", kind)], stream));
        // tower-http's default leaves event streams alone.
        let compression = CompressionLayer::new()
            .compress_when(tower_http::compression::predicate::SizeAbove::new(0));
        for app in [app(route.clone(), policy()), app(route.layer(compression), policy())] {
            ask(&app).await;
            assert_eq!(ask(&app).await.is_hit(), is_stored, "{stream}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_good_answer_stands_in_for_a_failed_one_and_no_cdn_is_offered_an_unread_stream() {
    let text = |number| if number == 1 { "data: good\n\n" } else { "event: error\ndata: {}\n\n" };
    let route = Origin::new().respond(move |call| ([("content-type", EVENTS)], text(call.number)));
    let app = app(route, policy().stale_if_error(HOUR));
    ask(&app).await;
    sleep(HOUR).await;
    assert_eq!(ask(&app).await.text(), text(1));

    let app = slow_model(EVENTS, "data: [DONE]\n\n", Duration::ZERO);
    assert_eq!(get(&app, "/1").await.header("cache-control"), "");
    assert_eq!(get(&app, "/1").await.header("cache-control"), "max-age=60");
}

/// Its body ends some time after its one event.
fn slow_model(kind: &'static str, event: &'static str, pause: Duration) -> Router {
    let route = Origin::new().respond(move |_| {
        let event = stream::once(sleep(pause + Duration::from_millis(1)))
            .map(move |()| Ok::<_, Infallible>(event));
        let end = stream::once(async { sleep(Duration::from_millis(300)).await })
            .filter_map(async |()| None);
        ([("content-type", kind)], Body::from_stream(event.chain(end)))
    });
    app(route, policy().cache_control("max-age=60"))
}

#[tokio::test(start_paused = true)]
async fn an_answer_is_stored_if_its_client_leaves_at_the_last_event() {
    for (kind, event, is_stored) in [
        (EVENTS, "data: [DONE]\n\n", true),
        (EVENTS, "event: message_stop\ndata: {}\n\n", true),
        (EVENTS, "data: {\"type\":\"response.completed\"}\r\n\r\n", true),
        (LINES, "{\"response\":\"\",\"done\":true}\n", true),
        (EVENTS, "event: response.output_text.done\ndata: {}\n\n", false),
        (EVENTS, "data: say [DONE]\n\n", false),
    ] {
        // The second is longer than waiters would wait.
        for pause in [Duration::ZERO, Duration::from_secs(20)] {
            let app = slow_model(kind, event, pause);
            let response = open(&app, request("POST", "/1", &[])).await;
            response.into_body().into_data_stream().next().await.unwrap().unwrap();
            sleep(Duration::from_secs(1)).await;
            assert_eq!(ask(&app).await.is_hit(), is_stored, "{event} {pause:?}");
        }
    }
}

#[tokio::test]
async fn no_vendors_rate_limits_are_replayed() {
    for name in [
        "anthropic-ratelimit-requests-remaining",
        "anthropic-priority-input-tokens-limit",
        "x-ms-ratelimit-remaining",
        "llm_provider-x-ratelimit-limit-tokens",
    ] {
        let app = app(Origin::new().respond(move |_| [(name, "0")]), policy());
        assert_eq!([ask(&app).await.header(name), ask(&app).await.header(name)], ["0", ""]);
    }
}
