use tower_output_cache::{Cache, CachePolicy};

use crate::support::*;

/// A list of products as an API would send it, with ids and prices that don't repeat.
fn json() -> Vec<u8> {
    let products = (1..60_u64).map(|id| {
        let hash = id.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        serde_json::json!({
            "id": format!("{hash:016x}"),
            "name": format!("{} {}", ["Green", "Black", "Smoked"][id as usize % 3], ["tea", "teapot", "mug", "tray"][id as usize % 4]),
            "price": { "cents": hash % 10_000, "currency": "EUR" },
            "updated_at": format!("2026-{:02}-{:02}T{:02}:{:02}:00Z", id % 12 + 1, hash % 28 + 1, hash % 24, hash % 60),
        })
    });
    serde_json::to_vec(&products.collect::<Vec<_>>()).unwrap()
}

/// The memory that Redis uses for a response's entry, after a check that it comes back whole.
async fn stored_size(
    redis: &Redis,
    cache: &Cache,
    header: (&'static str, &'static str),
    body: Vec<u8>,
) -> usize {
    redis.run::<()>(&["FLUSHALL"]);
    let sent = body.clone();
    let app = app_on(
        cache,
        Origin::new().respond(move |_| ([header], sent.clone())),
        CachePolicy::ttl(HOUR),
    );
    get(&app, "/1").await;
    let hit = get(&app, "/1").await;
    assert!(hit.is_hit() && hit.body == body);
    let keys = redis.run::<Vec<String>>(&["KEYS", "toc:e:*"]);
    keys.iter().map(|key| redis.run::<usize>(&["MEMORY", "USAGE", key])).max().unwrap()
}

#[tokio::test]
async fn json_takes_at_most_half_and_what_is_small_or_compressed_already_is_left_alone() {
    let redis = Redis::start();
    let on = builder().near_capacity(0).connect(redis.url()).await.unwrap();
    let off =
        builder().near_capacity(0).compress_above(usize::MAX).connect(redis.url()).await.unwrap();
    let plain = ("content-type", "application/json");
    assert!(
        2 * stored_size(&redis, &on, plain, json()).await
            <= stored_size(&redis, &off, plain, json()).await
    );

    let noise: Vec<u8> = (0..200_u32)
        .flat_map(|block| <sha2::Sha256 as sha2::Digest>::digest(block.to_be_bytes()))
        .collect();
    for (header, body) in [
        (plain, json()[..1024].to_vec()),
        (plain, noise),
        (("content-encoding", "gzip"), json()),
        (("content-type", "Image/PNG"), json()),
    ] {
        let length = body.len();
        assert!(stored_size(&redis, &on, header, body).await > length, "{header:?} {length}");
    }
}

#[tokio::test]
async fn an_instance_that_does_not_compress_reads_what_another_did() {
    let redis = Redis::start();
    let on = builder().connect(redis.url()).await.unwrap();
    let off = builder().compress_above(usize::MAX).connect(redis.url()).await.unwrap();
    let text = "tea ".repeat(10_000);
    on.value("key").set(&text).await.unwrap();
    assert_eq!(off.value("key").get().await, Some(text));
}
