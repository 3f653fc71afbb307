use std::collections::HashMap;

use serde::Serialize;
use tower_output_cache::{Cache, SerdeKey};
use uuid::Uuid;

#[derive(Serialize)]
struct Search {
    text: &'static str,
    page: Option<Option<u32>>,
}

#[derive(Serialize)]
struct Lookalike {
    text: &'static str,
    page: Option<Option<u32>>,
}

#[derive(Serialize)]
enum Order {
    Newest,
    Oldest,
    By(&'static str),
}

#[tokio::test]
async fn keys_are_equal_only_if_their_parts_are() {
    let cache = Cache::memory();
    let long = "字".repeat(100_000);
    let keys = || {
        [
            cache.value("a:b:c"),
            cache.value(("a", "b:c")),
            cache.value(("a:b", "c")),
            cache.value(("a", "b", "c")),
            cache.value((("a", "b"), "c")),
            cache.value(("a", ("b", "c"))),
            cache.value(("a:b:c",)),
            cache.value(("a:b:c", "")),
            cache.value(&b"a:b:c"[..]),
            cache.value(""),
            cache.value(42),
            cache.value("42"),
            cache.value((4, 2)),
            cache.value(&long),
            cache.value(format!("{long}.")),
            cache.value(Some(42)),
            cache.value(Some(Some(42))),
            cache.value(None::<u32>),
            cache.value(Some(None::<u32>)),
            cache.value((None::<u32>, Some(1))),
            cache.value((Some(1), None::<u32>)),
            cache.value(true),
            cache.value(false),
            cache.value(1),
            cache.value('1'),
            cache.value("1"),
            cache.value(Uuid::from_u128(1)),
            cache.value(Uuid::from_u128(2)),
            cache.value(Uuid::from_u128(1).into_bytes()),
            cache.value(SerdeKey(Search { text: "a", page: None })),
            cache.value(SerdeKey(Search { text: "a", page: Some(None) })),
            cache.value(SerdeKey(Search { text: "a", page: Some(Some(0)) })),
            cache.value(SerdeKey(Search { text: "b", page: None })),
            cache.value(SerdeKey(Lookalike { text: "a", page: None })),
            cache.value(SerdeKey(Order::Newest)),
            cache.value(SerdeKey(Order::Oldest)),
            cache.value(SerdeKey(Order::By("Newest"))),
            cache.value(SerdeKey("Newest")),
            cache.value(SerdeKey(vec![vec![1], vec![2]])),
            cache.value(SerdeKey(vec![vec![1, 2], vec![]])),
            cache.value(SerdeKey(vec![vec![2], vec![1]])),
        ]
    };
    for round in 0..2 {
        for (index, key) in keys().into_iter().enumerate() {
            assert_eq!(key.get_or_insert_with(|| async { index + 100 * round }).await, index);
        }
    }
    assert_eq!(cache.value(42_u8).get().await, Some(10_usize));
    assert_eq!(cache.value((String::from("a"), &"b:c")).get().await, Some(1_usize));
}

#[tokio::test]
async fn the_order_of_a_map_is_no_part_of_its_key() {
    let cache = Cache::memory();
    // Each map has a random order of its own.
    let key = || SerdeKey((0..50).map(|id| (id, id + 1)).collect::<HashMap<u32, u32>>());
    cache.value(key()).set(&7).await.unwrap();
    assert_eq!(cache.value(key()).get().await, Some(7));
}

#[tokio::test]
async fn a_key_that_fails_to_serialize_matches_no_other() {
    struct Broken;
    impl Serialize for Broken {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("broken"))
        }
    }
    let cache = Cache::memory();
    for loaded in [1, 2] {
        assert_eq!(cache.value(SerdeKey(Broken)).get_or_insert_with(async || loaded).await, loaded);
    }
}
