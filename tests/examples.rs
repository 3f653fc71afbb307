//! The examples, run as their readers would.

mod support;

use support::*;

const HOST: (&str, &str) = ("host", "shop.test");
const JSON: (&str, &str) = ("content-type", "application/json");

fn shop(url: &str, directory: &tempfile::TempDir) -> Example {
    let db = directory.path().join("shop.db");
    Example::start(
        "shop",
        &[],
        &[("PORT", "0"), ("CACHE_URL", url), ("SHOP_DB", db.to_str().unwrap())],
    )
}

#[tokio::test]
async fn the_shop_shows_a_miss_a_hit_and_an_invalidation() {
    let directory = tempfile::tempdir().unwrap();
    let shop = shop("memory:", &directory);
    let ann = [("authorization", "Bearer ann")];
    shop.send("PUT", "/favourites/1", &ann, "").await;
    let pages = [
        ("/products/1", &[][..]),
        ("/products", &[]),
        ("/search?q=TEA", &[]),
        ("/favourites", &ann),
    ];
    for (price, hit) in [("2400", false), ("2400", true), ("1000", false), ("900", false)] {
        match price {
            "1000" => {
                _ = shop
                    .send("PUT", "/products/1", &[JSON], r#"{"name":"Teapot","cents":1000}"#)
                    .await
            }
            "900" => _ = shop.send("POST", "/sale", &[], "").await,
            _ => {}
        }
        for (path, headers) in pages {
            let seen = shop.send("GET", path, headers, "").await;
            assert!(
                seen.text().contains(&format!("\"cents\":{price}}}")) && seen.is_hit() == hit,
                "{path}: {seen:?}"
            );
        }
    }
    assert_eq!(
        shop.send("GET", "/favourites", &[("authorization", "Bearer bob")], "").await.text(),
        "[]"
    );
}

#[tokio::test]
async fn two_copies_of_the_shop_share_one_cache() {
    let (redis, directory) = (Redis::start(), tempfile::tempdir().unwrap());
    let [first, second] = [(); 2].map(|()| shop(&redis.url(), &directory));
    eventually("one copy serves what the other stored", || async {
        first.send("GET", "/products/2", &[HOST], "").await;
        second.send("GET", "/products/2", &[HOST], "").await.outcome() == "hit; detail=shared"
    })
    .await;
    first.send("DELETE", "/products/2", &[HOST], "").await;
    assert_eq!(second.send("GET", "/products/2", &[HOST], "").await.status, 404);
}

#[tokio::test]
async fn the_hyper_example_caches_until_it_is_told_not_to() {
    let clock = Example::start("hyper", &["127.0.0.1:0"], &[]);
    let first = clock.send("GET", "/", &[], "").await;
    assert_eq!(clock.send("GET", "/", &[], "").await.body, first.body);
    clock.send("POST", "/", &[], "").await;
    assert_ne!(clock.send("GET", "/", &[], "").await.body, first.body);
}
