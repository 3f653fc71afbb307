//! What a user may rely on of the crate's features, from the output of `cargo metadata`.

use std::collections::BTreeSet;

use serde_json::{Map, Value};

use crate::signature::{list, text};

fn table(metadata: &Value) -> &Map<String, Value> {
    let package = list(&metadata["packages"]).find(|it| it["name"] == "tower-output-cache");
    package.expect("the crate")["features"].as_object().expect("a table of features")
}

pub(crate) fn names(metadata: &Value) -> impl Iterator<Item = &str> {
    table(metadata).keys().map(String::as_str)
}

pub(crate) fn facts(metadata: &Value) -> BTreeSet<String> {
    let (table, mut facts) = (table(metadata), BTreeSet::new());
    for feature in names(metadata) {
        facts.insert(format!("feature {feature}"));
        let mut pending = vec![feature];
        while let Some(next) = pending.pop() {
            for other in list(&table[next]).map(text).filter(|name| table.contains_key(*name)) {
                if facts.insert(format!("feature {feature} turns on {other}")) {
                    pending.push(other);
                }
            }
        }
    }
    facts
}
