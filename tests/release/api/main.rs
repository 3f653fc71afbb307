//! Whatever compiled against a release still compiles. scripts/check-compatibility runs this, after
//! it has put rustdoc's JSON for each version in `../items`, for the features in `API_FEATURES`.

mod features;
mod items;
mod signature;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde_json::Value;

/// Compiling `usage` against each release shows that it asks for nothing new.
macro_rules! usage_of {
    ($($name:ident = $library:ident),+) => {$(
        #[path = "."]
        mod $name {
            use $library as library;
            #[allow(clippy::duplicate_mod)]
            #[path = "usage.rs"]
            mod usage;
        }
    )+};
}

usage_of!(first = c15b7a8, second = f654107, today = tower_output_cache);

fn releases() -> impl Iterator<Item = &'static str> {
    include_str!("../releases.txt").lines().filter(|line| !line.starts_with('#'))
}

fn read(version: &str, name: &str) -> Value {
    let path = PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "../items", version, name]);
    let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    serde_json::from_slice(&bytes).unwrap()
}

/// The release's facts that today's code lacks, marked `-`, and then its own, marked `+`. It is
/// empty if nothing was lost but what is listed as harmless.
fn breaking_changes(release: &str, facts: impl Fn(&str) -> BTreeSet<String>) -> Vec<String> {
    let (released, today) = (facts(release), facts("today"));
    assert!(released.len() > 1, "the release's description is empty");
    let harmless: Vec<&str> = include_str!("../harmless-changes.txt").lines().collect();
    let added_text: Vec<&str> =
        harmless.iter().filter_map(|line| line.strip_prefix("added: ")).collect();
    let without_added_text = |fact: &String| {
        added_text.iter().fold(fact.clone(), |fact, text| fact.replace(text.trim_matches('`'), ""))
    };
    let as_released: BTreeSet<String> = today.iter().map(without_added_text).collect();
    let is_harmless =
        |fact: &String| harmless.contains(&fact.as_str()) || as_released.contains(fact);
    let lost = released.difference(&today).filter(|fact| !is_harmless(fact));
    let mut changes: Vec<String> = lost.map(|fact| format!("- {fact}")).collect();
    if !changes.is_empty() {
        changes.extend(today.difference(&released).map(|fact| format!("+ {fact}")));
    }
    changes
}

#[test]
fn each_feature_remains_and_turns_on_the_same_ones() {
    for release in releases() {
        let facts = |version: &str| features::facts(&read(version, "metadata.json"));
        let changes = breaking_changes(release, facts).join("\n");
        assert!(changes.is_empty(), "the features have changed since {release}:\n{changes}");
    }
}

#[test]
fn each_feature_keeps_its_public_items() {
    let described = std::env::var("API_FEATURES").expect("scripts/check-compatibility sets it");
    for release in releases() {
        let metadata = read(release, "metadata.json");
        let mut features: Vec<&str> = features::names(&metadata).chain(["no-feature"]).collect();
        features.retain(|feature| described.split_whitespace().any(|name| name == *feature));
        assert!(!features.is_empty(), "{release} has none of the features {described}");
        let mut features_by_change = BTreeMap::<String, Vec<&str>>::new();
        for feature in features {
            let file = format!("{feature}.json");
            for change in breaking_changes(release, |version| items::facts(&read(version, &file))) {
                features_by_change.entry(change).or_default().push(feature);
            }
        }
        let report: String = features_by_change
            .iter()
            .map(|(change, features)| format!("{change}\n      with: {}\n", features.join(", ")))
            .collect();
        assert!(report.is_empty(), "the public items have changed since {release}:\n{report}");
    }
}
