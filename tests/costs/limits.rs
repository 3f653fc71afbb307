//! Each limit in docs/limits.md at ten times its size, under a cap on memory and time.

use std::time::Duration;

use crate::support::*;
use crate::{example, meter};
use axum::Router;
use axum::body::Body;
use axum::response::AppendHeaders;
use axum::routing::{MethodRouter, post};
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use http_body_util::BodyExt;
use tower_output_cache::{Admin, Cache, CacheLayer, CachePolicy, CacheTags, Reason};

const MIB: usize = 1 << 20;
const MEMORY_CAP: usize = 192 * MIB;
/// It catches a hang or quadratic work, not slowness.
const TIME_CAP: Duration = Duration::from_secs(120);

/// Makes a test of each function.
macro_rules! capped {
    ($($case:ident),+) => {
        mod at_ten_times_the_limit {$(
            #[tokio::test]
            async fn $case() {
                crate::meter::alone(super::within_the_caps(super::$case())).await;
            }
        )+}
    };
}

capped!(
    responses,
    requests,
    values,
    decompression,
    logs,
    backlog,
    refreshes,
    tables,
    admin,
    settings
);

async fn within_the_caps(case: impl Future<Output = ()>) {
    let started = std::time::Instant::now();
    let ended = tokio::time::timeout(TIME_CAP, Box::pin(case)).await.is_ok();
    assert!(ended && started.elapsed() < TIME_CAP, "it took {:.1?}", started.elapsed());
    assert!(meter::peak() < MEMORY_CAP, "it held {} MiB", meter::peak() / MIB);
}

fn streamed(mebibytes: usize) -> Body {
    Body::from_stream(
        stream::repeat_with(|| Ok::<_, std::io::Error>(vec![b' '; MIB / 16])).take(16 * mebibytes),
    )
}

async fn length(mut body: Body) -> usize {
    let mut length = 0;
    while let Some(frame) = body.frame().await {
        length += frame.unwrap().into_data().unwrap().len();
    }
    length
}

fn names(count: usize) -> impl Iterator<Item = String> + Clone {
    (0..count).map(|id| format!("x-{id}"))
}

async fn responses() {
    let origin = Origin::new();
    for (route, reason) in [
        (origin.respond(|call| (CacheTags::new(names(40_960)), call.text)), "too-many-tags"),
        (
            origin
                .respond(|call| (AppendHeaders(names(10_000).map(|name| (name, "1"))), call.text)),
            "too-large",
        ),
        (origin.respond(|call| ([("x-a", "a".repeat(2560 << 10))], call.text)), "too-large"),
        (
            origin
                .respond(|call| ([("vary", names(320).collect::<Vec<_>>().join(","))], call.text)),
            "vary",
        ),
        (
            origin.respond(|call| ([("cache-control", "a=\"\\\",".repeat(400_000))], call.text)),
            "too-large",
        ),
    ] {
        let seen = get(&app(route, CachePolicy::ttl(HOUR)), "/1").await;
        assert_eq!((seen.text(), seen.outcome()), ("v1", &*format!("fwd=miss; detail={reason}")));
    }
    let origin = Origin::new();
    let large = app(origin.respond(|_| streamed(40)), CachePolicy::ttl(HOUR));
    for _ in 0..2 {
        assert_eq!(
            length(open(&large, request("GET", "/1", &[])).await.into_body()).await,
            40 * MIB
        );
    }
    assert_eq!(origin.calls(), 2);
}

async fn requests() {
    let route = post(async |body: Body| length(body).await.to_string()).get(async || "");
    let app = app(route, CachePolicy::ttl(HOUR).key_json_body().namespace("{id}"));
    let json = |body| request("POST", "/1", &[("content-type", "application/json")]).map(|_| body);
    let large = send(&app, json(streamed(10))).await;
    assert_eq!((large.text(), large.outcome()), ("10485760", "fwd=bypass; detail=request-body"));
    for hit in [false, true] {
        let deep = "[".repeat(320) + &"1,".repeat(400_000) + "1" + &"]".repeat(320);
        assert_eq!(send(&app, json(deep.into())).await.is_hit(), hit);
        assert_eq!(get(&app, &format!("/1?{}", "&".repeat(65_000))).await.is_hit(), hit);
    }
    assert_eq!(
        get(&app, &format!("/{}", ":".repeat(160))).await.outcome(),
        "fwd=bypass; detail=too-many-tags"
    );
}

async fn values() {
    let cache = Cache::memory();
    let tagged = names(40_960).fold(cache.value("key"), |value, tag| value.tag(tag));
    for (value, length) in [
        (cache.value("key"), 40 * MIB),
        (cache.value("key").namespace(":".repeat(160)), 1),
        (tagged, 1),
    ] {
        assert_eq!(value.get_or_insert_with(async || "x".repeat(length)).await.len(), length);
    }
    assert_eq!(
        cache.stats().total.reasons,
        [(Reason::TooLarge, 1), (Reason::TooManyTags, 2)].into()
    );
    // Serializing and dropping a value recurse as deeply as it goes, whatever the cache does.
    let deep = std::thread::Builder::new().stack_size(64 * MIB).spawn(move || {
        let value = (0..1280)
            .fold(serde_json::Value::Null, |inner, _| serde_json::Value::Array(vec![inner]));
        futures_util::FutureExt::now_or_never(cache.value("key").set(&value)).unwrap().is_err()
    });
    assert!(deep.unwrap().join().unwrap());
}

/// A record that would decompress to 160 MiB, whether it admits that or not.
async fn decompression() {
    let redis = Redis::start();
    let cache = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let app = app_on(&cache, Origin::new().route(), CachePolicy::ttl(HOUR));
    get(&app, "/1").await;
    let name = redis.run::<Vec<String>>(&["KEYS", "toc:e:*"]).remove(0);
    let hash = |parts: &[&[u8]]| <sha2::Sha256 as sha2::Digest>::digest(parts.concat());
    let policy = hash(&[b"\x06policy\x20", &hash(&[b"\x06policy"]), b"\x03ttl\x073600000"]);
    let key = hash(&[b"\x04http\x08", &policy[..8], b"\x01\0\xff\x02/1\xff"]);
    assert!(name.starts_with(&format!("toc:e:{:02x}{:02x}", key[0], key[1])));
    let bomb = zstd::encode_all(std::io::Read::take(std::io::repeat(0), 160 << 20), 1).unwrap();
    let number = |value: usize| {
        [0, 7, 14, 21]
            .map(|shift| (value >> shift) as u8 & 0x7f | if shift < 21 { 0x80 } else { 0 })
    };
    for declared in [160 * MIB, 16 * MIB] {
        let payload = [&[2][..], &number(declared), &bomb].concat();
        let checksum = crc32fast::hash(&[&key[..], &payload].concat()).to_be_bytes();
        let record = [&b"\x01edition"[..], &checksum, &number(payload.len()), &payload].concat();
        redis::cmd("SET").arg(&name).arg(record).exec(&mut redis.connection()).unwrap();
        assert_eq!(get(&app, "/1").await.outcome(), "fwd=miss; stored");
    }
    assert!(meter::peak() < 32 * MIB);
}

/// Past what a log holds, a fill with tags from its handler can't be stored, and others can.
async fn logs() {
    let redis = Redis::start();
    for (cache, calls, tags) in [
        (Cache::memory(), 10, 131_072),
        (builder().near_capacity(0).connect(redis.url()).await.unwrap(), 10, 50_000),
        (builder().connect_store(example::MapStore::default()).await.unwrap(), 40_960, 1),
    ] {
        let origin = Origin::gated();
        let route =
            origin.respond(|call| ((call.number == 1).then(|| CacheTags::new(["declared"])), ()));
        let app = app_on(&cache, route, CachePolicy::ttl(HOUR).tag("given"));
        let declaring = start(&app, "/1", &[]);
        origin.called(1).await;
        let other = start(&app, "/2", &[]);
        origin.called(2).await;
        for _ in 0..calls {
            cache.invalidate_tags(names(tags)).await.unwrap();
        }
        origin.open();
        assert_eq!(declaring.await.unwrap().outcome(), "fwd=miss; detail=invalidated");
        assert_eq!(other.await.unwrap().outcome(), "fwd=miss; stored");
    }
}

async fn backlog() {
    let mut redis = Redis::start();
    let cache = builder().connect(redis.url()).await.unwrap();
    redis.server.kill();
    assert!(cache.invalidate_tags(names(40_960)).await.is_err());
    redis.server.start();
    eventually("it is replayed", || async { cache.stats().store_available }).await;
    let log: Vec<(String, Vec<String>)> = redis.run(&["XRANGE", "toc:log", "-", "+"]);
    assert_eq!(log, [("1-0".to_owned(), vec!["s".to_owned(), "0".repeat(16)])], "one `clear`");
}

async fn refreshes() {
    let origin = Origin::gated();
    let app = app(
        origin.route(),
        CachePolicy::ttl(Duration::from_millis(1)).stale_while_revalidate(HOUR),
    );
    origin.allow(640);
    for _ in 0..2 {
        for id in 0..640 {
            assert_eq!(get(&app, &format!("/{id}")).await.text(), "v1");
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    origin.called(640 + 64).await;
    assert_eq!(origin.calls(), 640 + 64);
}

/// Routes, policies, unshareable keys, and the store itself.
async fn tables() {
    let cache = Cache::builder().memory_capacity(4 * MIB).connect("memory:").await.unwrap();
    let route = |id: u32| -> MethodRouter {
        axum::routing::get(async || Bytes::from_static(&[0; 8192]))
            .route_layer(CachePolicy::ttl(id * HOUR))
    };
    let routes =
        (1..=5120).fold(Router::new(), |routes, id| routes.route(&format!("/{id}"), route(id)));
    let many = routes.layer(CacheLayer::new(cache.clone()));
    for id in 1..=5120 {
        get(&many, &format!("/{id}")).await;
    }
    assert!(cache.stats().routes.len() == 513 && cache.stats().local_bytes <= 4 << 20);

    let failing = app_on(
        &cache,
        axum::routing::get(async || http::StatusCode::NOT_FOUND),
        CachePolicy::ttl(HOUR),
    );
    let before = meter::held();
    for id in 0..81_920 {
        get(&failing, &format!("/{id}")).await;
    }
    assert!(meter::held() < before + 2 * MIB);
}

async fn admin() {
    let cache = Cache::memory();
    let tagged = Origin::new()
        .respond(|_| (CacheTags::new(names(2560).map(|name| name + &"é".repeat(1275))), ()));
    let app = app_on(&cache, tagged, CachePolicy::ttl(HOUR))
        .nest("/admin", Admin::new(cache).guarded_by_app().router());
    for body in [streamed(10), serde_json::json!({ "tags": vec!["a"; 100_000] }).to_string().into()]
    {
        let request = request("POST", "/admin/invalidate", &[("content-type", "application/json")]);
        assert_eq!(send(&app, request.map(|_| body)).await.status, 413);
    }
    assert_eq!(
        get(&app, &format!("/admin/lookup?url=/1{}", "&header=a:b".repeat(320))).await.status,
        400
    );
    get(&app, "/1").await;
    let found: serde_json::Value =
        serde_json::from_slice(&get(&app, "/admin/lookup?url=/1").await.body).unwrap();
    let tags = found["tags"].as_array().unwrap();
    assert!(
        tags.len() == 256
            && tags.iter().all(|tag| (254..=255).contains(&tag.as_str().unwrap().len()))
    );
}

async fn settings() {
    let hosts =
        |count| (1..=count).map(|port| format!("127.0.0.1:{port}")).collect::<Vec<_>>().join(",");
    for (builder, url, cause) in [
        (builder().prefix("p".repeat(1280)), "memory:".to_owned(), "128 bytes"),
        (builder().timeout(Duration::from_secs(600)), "memory:".to_owned(), "60 s"),
        (builder().near_lease(Duration::from_secs(600)), "memory:".to_owned(), "60 s"),
        (builder(), format!("redis+cluster://{}", hosts(640)), "more than 64"),
        (builder(), format!("memcached://{}", hosts(2560)), "more than 256"),
    ] {
        assert!(builder.connect(url).await.unwrap_err().to_string().contains(cause), "{cause}");
    }
    let logs = Logs::capture(tracing::Level::WARN);
    let decade = CachePolicy::ttl(3650 * 24 * HOUR).max_wait(100 * HOUR).max_body_size(2560 * MIB);
    assert_eq!(get(&app(Origin::new().route(), decade), "/1").await.outcome(), "fwd=miss; stored");
    assert_eq!(logs.count("cut to a year"), 1);
}
