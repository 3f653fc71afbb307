//! Tags that are made from query parameters.

use axum::Router;
use tower_output_cache::{Cache, CacheLayer, Invalidates};

use crate::apps::hourly;
use crate::support::*;

#[tokio::test]
async fn a_parameter_is_decoded_and_each_of_its_values_is_a_tag() {
    let cases = [
        ("?topic=tea", "topic:tea", true),
        ("?topic=tea", "topic:cake", false),
        ("?page=2&topic=green+t%C3%A9", "topic:green té", true),
        ("?%74opic=tea", "topic:tea", true),
        ("?topic=tea&topic=cake", "topic:tea", true),
        ("?topic=tea&topic=cake", "topic:cake", true),
        ("?topic=%7Bid%7D", "topic:{id}", true),
        ("?topics=tea", "topic:tea", false),
        ("", "topic:", true),
    ];
    for (query, tag, is_covered) in cases {
        let (cache, uri) = (Cache::memory(), format!("/1{query}"));
        let app = app_on(&cache, Origin::new().route(), hourly().tag("topic:{?topic}"));
        get(&app, &uri).await;
        cache.invalidate_tag(tag).await.unwrap();
        assert_eq!(get(&app, &uri).await.is_hit(), !is_covered, "{query} and {tag}");
    }
}

#[tokio::test]
async fn a_write_route_takes_them_too() {
    let origin = Origin::new();
    let route = origin
        .route()
        .route_layer((hourly().tag("{shop}:{?id}"), Invalidates::tag("{shop}:{?id}")));
    let app = Router::new().route("/{shop}", route).layer(CacheLayer::new(Cache::memory()));
    for id in 1..=3 {
        get(&app, &format!("/acme?id={id}")).await;
    }
    origin.write();
    send(&app, request("DELETE", "/acme?id=1&id=3", &[])).await;
    for (id, expected) in [(1, "v2"), (2, "v1"), (3, "v2")] {
        assert_eq!(get(&app, &format!("/acme?id={id}")).await.text(), expected);
    }
}

#[tokio::test]
async fn a_parameter_that_is_left_out_of_the_key_is_a_mistake() {
    let logs = Logs::capture(tracing::Level::ERROR);
    let app = app(Origin::new().route(), hourly().ignore_query(["topic"]).tag("topic:{?topic}"));
    assert_eq!(get(&app, "/1?topic=tea").await.outcome(), "fwd=bypass; detail=misconfigured");
    assert_eq!(logs.count("left out of the key"), 1);
}

#[tokio::test]
async fn a_query_cannot_make_tags_without_limit() {
    let app = app(Origin::new().route(), hourly().tag("{?a}:{?b}:{?c}"));
    let query: String = (0..1000).map(|n| format!("a={n}&b={n}&c={n}&")).collect();
    let seen = get(&app, &format!("/1?{query}")).await;
    assert_eq!((seen.text(), seen.outcome()), ("v1", "fwd=bypass; detail=too-many-tags"));
}
