//! What a released version stored, and how it invalidates. Nothing here may change: the golden
//! files were encoded from docs/contributing/format.md, apart from this crate's code.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use http::StatusCode;
use tower_output_cache::{Cache, CacheLayer, CachePolicy, CacheTags, Store, TagHeader};

use crate::example::MapStore;
use crate::rig::committed;
use crate::support::*;

const DECLARED: &str = "006f779df1019d9d";
const PAGE: &str = "/page/caf%C3%A9?b=2&a=1&a=0";
const HOST: (&str, &str) = ("host", "shop.test");

fn lines(file: &'static str) -> impl Iterator<Item = (&'static str, &'static str)> {
    file.lines().filter(|line| !line.starts_with('#')).map(|line| line.split_once(' ').unwrap())
}

/// `after_stamp` is what a store keeps after a stamp's token.
fn golden(after_stamp: &str) -> Vec<(&'static str, Vec<u8>)> {
    let unhex = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect()
    };
    let records = lines(include_str!("golden/v1-records.txt")).map(|(key, hex)| (key, unhex(hex)));
    let stamps = lines(include_str!("golden/v1-stamps.txt"))
        .map(|(key, token)| (key, format!("{token}{after_stamp}").into_bytes()));
    records.chain(stamps).collect()
}

fn app(cache: &Cache) -> Router {
    let (origin, ttl) = (Origin::new(), || CachePolicy::ttl(HOUR));
    let second = Duration::from_secs(1);
    let all = ttl()
        .public()
        .per_user_by(|_| Some(4))
        .key_header("X-A")
        .key_cookie("c")
        .key_with(|_| Some(3))
        .keep_query(["p", "q*"])
        .ignore_query(["qq"])
        .status_ttl(StatusCode::NOT_FOUND, 5 * second)
        .sliding(2 * HOUR)
        .stale_while_revalidate(second)
        .stale_if_error(2 * second)
        .event_streams()
        .omit_header("x-b")
        .cache_control("max-age=1")
        .send_tags(TagHeader::SurrogateKey);
    let page = origin.respond(|call| (CacheTags::new(["declared"]), call.text));
    let varies =
        origin.respond(|_| [("vary", "X-Theme, Accept-Encoding"), ("cache-control", "max-age=60")]);
    Router::new()
        .route("/page/{id}", page.route_layer(ttl().namespace("shop:catalog").tag("item:{id}")))
        .route("/varies", varies.route_layer(CachePolicy::from_headers().keep_stale(60 * second)))
        .route("/user", origin.route().route_layer(ttl().per_user()))
        .route("/post", origin.route().route_layer(ttl().key_body()))
        .route("/json", origin.route().route_layer(ttl().key_json_body()))
        .route("/all", origin.route().route_layer((ttl(), all)))
        .layer(CacheLayer::new(cache.clone()))
}

async fn ask_for_each(app: &Router) -> Vec<Seen> {
    let post = |uri, content_type, body: String| {
        request("POST", uri, &[HOST, ("content-type", content_type)]).map(|_| Body::from(body))
    };
    let mut seen = Vec::new();
    for request in [
        request("GET", PAGE, &[HOST]),
        request("GET", "/varies", &[HOST, ("accept-encoding", "GZIP;q=0.50,br")]),
        request("GET", "/user", &[HOST, ("cookie", "a=1; b=2"), ("authorization", "ann")]),
        post("/post", "text/plain", "q".repeat(300)),
        post("/json", "application/json", r#"{ "b": null, "a": [1.0] }"#.into()),
        request("GET", "/all?qq=1&p=1&r=1", &[HOST, ("x-a", "1"), ("cookie", "c=2; d=1")]),
    ] {
        seen.push(send(app, request).await);
    }
    seen
}

fn value(cache: &Cache) -> tower_output_cache::CachedValue {
    cache.value(("user", 42, &[0_u8][..])).tag("declared")
}

async fn reads_everything(cache: &Cache) {
    let seen = ask_for_each(&app(cache)).await;
    let bodies: Vec<&str> = seen.iter().map(Seen::text).collect();
    assert_eq!(bodies, ["page", "variant", "user", &"post ".repeat(400), "json", "all"]);
    assert_eq!(seen[0].headers.get_all("link").iter().collect::<Vec<_>>(), ["<b>", "<a>"]);
    assert_eq!(
        (seen[0].header("etag"), seen[0].header("age"), seen[5].status.as_u16()),
        ("\"made\"", "7", 404)
    );
    assert_eq!(value(cache).get().await, Some((7_u32, true)));
    assert_eq!(cache.stats().total.time_saved, 7 * Duration::from_millis(250));
}

fn load(redis: &Redis) {
    for (key, value) in golden("") {
        redis::cmd("SET").arg(key).arg(value).exec(&mut redis.connection()).unwrap();
    }
}

#[tokio::test]
async fn version_1_is_read_from_redis_and_from_a_key_value_store() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    load(&redis);
    reads_everything(&cache).await;

    let store = MapStore::default();
    for (key, value) in golden(" 32503680000") {
        store.set(key, value.into(), HOUR).await.unwrap();
    }
    reads_everything(&builder().connect_store(store).await.unwrap()).await;
}

#[tokio::test]
async fn the_same_requests_write_the_same_keys() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    ask_for_each(&app(&cache)).await;
    value(&cache).get_or_insert_with(async || (7_u32, true)).await;
    committed(&redis).await;
    let written: BTreeSet<String> = redis.run(&["KEYS", "toc:[es]:*"]);
    assert_eq!(written, golden("").into_iter().map(|(key, _)| key.to_owned()).collect());
}

#[tokio::test]
async fn an_invalidation_in_redis_is_one_that_version_1_sees_and_waits_for_its_near_tier() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    load(&redis);
    let epoch: String = redis.run(&["HGET", "toc:head", "epoch"]);
    // With a word that a later release might add.
    let member = |applied| {
        redis.run::<()>(&[
            "HSET",
            "toc:head",
            "m:1000000000000001",
            &format!("60000 {epoch} {applied} 1 1000000000000002 more"),
        ])
    };
    member(0);
    let invalidation = tokio::spawn(async move { cache.invalidate_tag("declared").await });
    eventually("it is logged", || async { redis.run::<bool>(&["EXISTS", "toc:log"]) }).await;
    let log: Vec<(String, Vec<String>)> = redis.run(&["XRANGE", "toc:log", "-", "+"]);
    assert_eq!(log, [("1-0".to_owned(), vec!["s".to_owned(), DECLARED.to_owned()])]);
    assert!(!redis.run::<bool>(&["EXISTS", &format!("toc:s:{DECLARED}")]));
    tokio::time::sleep(Duration::from_millis(50)).await;
    assert!(!invalidation.is_finished());
    member(1);
    tokio::time::timeout(PATIENCE, invalidation).await.unwrap().unwrap().unwrap();
}

#[tokio::test]
async fn an_invalidation_by_version_1_reaches_the_near_tier_and_is_acknowledged() {
    let redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    load(&redis);
    let app = app(&cache);
    eventually("it is near", || async {
        get_with(&app, PAGE, &[HOST]).await.outcome() == "hit; detail=near"
    })
    .await;
    let mut invalidation = redis::pipe();
    invalidation.atomic().del(format!("toc:s:{DECLARED}")).hset("toc:head", "sequence", 1);
    invalidation
        .cmd("XADD")
        .arg(&["toc:log", "1-0", "s", DECLARED])
        .exec(&mut redis.connection())
        .unwrap();
    let epoch: String = redis.run(&["HGET", "toc:head", "epoch"]);
    let acknowledges = |member: &String| {
        member.starts_with(&format!("1000 {epoch} 1 ")) && member.split(' ').count() == 5
    };
    eventually("it acknowledges", || async {
        redis.run::<Vec<String>>(&["HVALS", "toc:head"]).iter().any(acknowledges)
    })
    .await;
    assert_eq!(get_with(&app, PAGE, &[HOST]).await.text(), "v1");
}

#[tokio::test]
async fn a_log_record_of_a_later_kind_may_cover_anything() {
    for (fields, outcome) in [
        (["s", DECLARED, "later", "1"], "fwd=miss; stored"),
        (["later", DECLARED, "s", DECLARED], "fwd=miss; detail=invalidated"),
    ] {
        let (redis, origin) = (Redis::start(), Origin::gated());
        let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
        let route = origin.respond(|call| (CacheTags::new(["other"]), call.text));
        let filling = start(&app_on(&cache, route, CachePolicy::ttl(HOUR)), "/1", &[]);
        origin.called(1).await;
        redis.run::<()>(&[&["XADD", "toc:log", "1-0"], &fields[..]].concat());
        redis.run::<()>(&["HSET", "toc:head", "sequence", "1"]);
        origin.open();
        assert_eq!(filling.await.unwrap().outcome(), outcome);
    }
}

#[tokio::test]
async fn an_invalidation_in_a_key_value_store_is_one_that_version_1_sees() {
    let store = MapStore::default();
    let keys =
        ["toc:head".to_owned(), "toc:r:0000000000000100".to_owned(), format!("toc:s:{DECLARED}")];
    for key in [&keys[0], &keys[2]] {
        store.set(key, "255".into(), HOUR).await.unwrap();
    }
    builder().connect_store(store.clone()).await.unwrap().invalidate_tag("declared").await.unwrap();
    // Each of its two passes has a record.
    assert_eq!(store.get(&keys).await.unwrap(), [Some("257".into()), Some(DECLARED.into()), None]);
}
