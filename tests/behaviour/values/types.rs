use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tower_output_cache::{Cache, ErrorKind, Reason};

use crate::support::Logs;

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

/// Checks that `value` is not cached, and returns the error of a `set`.
async fn refusal<T>(value: T) -> String
where
    T: Serialize + DeserializeOwned + PartialEq + Debug + Clone + Send + Sync + 'static,
{
    let (cache, logs) = (Cache::memory(), Logs::capture(tracing::Level::WARN));
    for _ in 0..2 {
        assert_eq!(cache.value("key").get_or_insert_with(async || value.clone()).await, value);
    }
    assert_eq!(cache.stats().total.reasons[&Reason::Encoding], 2);
    assert_eq!(logs.count(std::any::type_name::<T>()), 1);
    let queue =
        cache.write_behind("rows").start(async |_: Vec<(String, Option<T>)>| Ok::<_, String>(()));
    assert_eq!(
        queue.await.unwrap().set("key", &value).await.unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    cache.value("key").set(&value).await.unwrap_err().to_string()
}

#[tokio::test]
async fn a_field_that_is_never_serialized_is_noticed_at_any_depth() {
    #[derive(Serialize, Deserialize, PartialEq, Debug, Clone)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Account {
        #[serde(alias = "username")]
        name: String,
        #[serde(skip_serializing)]
        password_hash: Option<String>,
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug, Clone)]
    enum Visitor {
        Member(Account),
        Guest {
            #[serde(default, skip_serializing)]
            address: String,
        },
    }
    let account = Account { name: "ann".into(), password_hash: Some("a hash".into()) };
    assert!(refusal(account.clone()).await.contains("passwordHash"));
    refusal(BTreeMap::from([(1, vec![(0, Some(Visitor::Member(account)))])])).await;
    assert!(refusal(Visitor::Guest { address: "::1".into() }).await.contains("address"));
}

#[tokio::test]
async fn aliases_and_fields_that_are_skipped_when_empty_are_no_loss() {
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    #[serde(tag = "kind", content = "data")]
    enum Adjacent {
        Unit,
        Strict(Strict),
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    #[serde(deny_unknown_fields)]
    struct Strict {
        #[serde(alias = "a", alias = "z")]
        id: u8,
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug)]
    struct Lenient {
        #[serde(alias = "remark", skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        #[serde(skip)]
        memo: (),
    }
    round_trips(Adjacent::Unit).await;
    round_trips((Adjacent::Strict(Strict { id: 1 }), Lenient { note: None, memo: () })).await;
    round_trips((std::time::Duration::from_millis(1500), 1..5, std::time::UNIX_EPOCH)).await;
}

#[tokio::test]
async fn a_variant_that_would_come_back_as_another_is_not_cached() {
    #[derive(Serialize, Deserialize, PartialEq, Debug, Clone)]
    struct Person {
        id: u32,
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug, Clone)]
    struct Team {
        id: u32,
    }
    #[derive(Serialize, Deserialize, PartialEq, Debug, Clone)]
    #[serde(untagged)]
    enum Owner {
        Person(Person),
        Team(Team),
        Short(u8),
        Long(u64),
        Name(String),
        Address(String),
    }
    refusal(vec![Owner::Team(Team { id: 7 })]).await;
    refusal(vec![Owner::Long(7)]).await;
    refusal(Owner::Address("here".into())).await;
    refusal(Some(None::<u8>)).await;
    round_trips(vec![Owner::Person(Person { id: 7 }), Owner::Short(7), Owner::Long(700)]).await;
}

#[tokio::test]
async fn a_list_whose_rows_have_gained_a_field_is_a_miss() {
    let cache = Cache::memory();
    macro_rules! deploy {
        ($($fields:tt)*) => {{
            #[derive(Serialize, Deserialize, Default)]
            #[allow(dead_code)]
            struct Dish { name: String, $($fields)* }
            let mut loaded = false;
            cache.value("menu").get_or_insert_with(|| async { loaded = true; vec![Dish::default()] }).await;
            loaded
        }};
    }
    assert!(deploy!() && !deploy!());
    assert!(deploy!(#[serde(skip_serializing)] cost: Option<u8>));
    assert!(deploy!(#[serde(default, skip_serializing_if = "Vec::is_empty")] allergens: Vec<u8>));
    assert!(!deploy!(#[serde(default, skip_serializing_if = "Vec::is_empty")] allergens: Vec<u8>));
}
