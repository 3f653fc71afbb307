use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tower_output_cache::{Cache, ErrorKind, Reason};

async fn round_trips<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    let cache = Cache::memory();
    cache.value("key").set(&value).await.unwrap();
    assert_eq!(cache.value("key").get().await, Some(value));
}

#[tokio::test]
async fn self_describing_types_round_trip() {
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    #[serde(untagged)]
    enum Untagged {
        Number(u64),
        Address { at: IpAddr },
        Tagged(Tagged),
        Text(String),
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    #[serde(tag = "kind")]
    enum Tagged {
        Unit,
        Fields { size: f32 },
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    struct Flat {
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        id: u8,
        #[serde(flatten)]
        rest: HashMap<String, serde_json::Value>,
    }

    let at = IpAddr::from([127, 0, 0, 1]);
    round_trips(vec![
        Untagged::Number(u64::MAX),
        Untagged::Address { at },
        Untagged::Tagged(Tagged::Unit),
        Untagged::Tagged(Tagged::Fields { size: 0.1 }),
        Untagged::Text("чай".into()),
    ])
    .await;
    round_trips(Flat {
        note: None,
        id: 1,
        rest: (0..20).map(|id| (format!("k{id}"), json!([id, null]))).collect(),
    })
    .await;
    round_trips(json!({ "a": [1, -2, 3.0, 1e300, u64::MAX, null, true, { "": "" }] })).await;
    round_trips((0..100).collect::<HashSet<u32>>()).await;
    round_trips(BTreeMap::from([((1, 2), Ok::<_, String>(u128::MAX)), ((3, 4), Err("no".into()))]))
        .await;
    round_trips((f64::INFINITY, (), None::<u8>, String::new(), vec![0_u8, 255])).await;
}

#[tokio::test]
async fn a_type_that_changed_is_a_miss() {
    let cache = Cache::memory();
    // Each of these has the same name, as it would from one deploy to the next.
    macro_rules! deploy {
        ($($fields:tt)*) => {{
            #[derive(Serialize, Deserialize, Default)]
            struct User { $($fields)* }
            let mut loaded = false;
            cache.value("key").get_or_insert_with(|| async { loaded = true; User::default() }).await;
            loaded
        }};
    }
    assert!(deploy!(id: u32, name: String));
    assert!(!deploy!(id: u32, name: String));
    assert!(deploy!(id: u32, name: String, email: Option<String>), "a field was added");
    assert!(
        deploy!(id: u32, name: String, #[serde(skip_serializing_if = "Option::is_none")] age: Option<u64>),
        "one that isn't written was added"
    );
    assert!(deploy!(id: u32, name: String, age: u8), "a small field was added");
    assert!(deploy!(id: u32, name: String), "it was removed");
    assert!(deploy!(id: f64, name: String), "a field's type changed");
    assert!(deploy!(id: f64, #[serde(default)] mane: String), "a field was renamed to an anagram");

    cache.value("number").set(&1_u32).await.unwrap();
    assert_eq!(cache.value("number").get::<i64>().await, None);
    cache.value("number").set(&2_i64).await.unwrap();
    assert_eq!(cache.value("number").get::<u32>().await, None, "a set replaces every type");
}

#[tokio::test]
async fn a_value_that_would_not_come_back_is_returned_but_not_cached() {
    #[derive(Serialize, Deserialize)]
    struct Lossy {
        #[serde(skip_deserializing)]
        secret: u8,
    }
    let cache = Cache::memory();
    for secret in [1, 2] {
        assert_eq!(
            cache.value("key").get_or_insert_with(|| async { Lossy { secret } }).await.secret,
            secret
        );
    }
    assert_eq!(cache.stats().total.reasons[&Reason::Encoding], 2);
    let error = cache.value("key").set(&Lossy { secret: 1 }).await.unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("Lossy"));

    let deep = (0..200).fold(json!(1), |inner, _| serde_json::Value::Array(vec![inner]));
    assert!(cache.value("key").set(&deep).await.is_err());
}
