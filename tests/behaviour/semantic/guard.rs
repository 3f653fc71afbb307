//! What the guard refuses and what it lets pass, where the embedder finds every prompt the same.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::semantic::*;

async fn after(first: &str, second: &str, has_guard: bool) -> String {
    let semantic =
        Semantic::new(async |_: String| Ok::<_, String>(vec![1.0])).json_pointer("/prompt");
    let app = echo(&Cache::memory(), policy(semantic.guard(has_guard)));
    ask(&app, first).await;
    outcome(&app, second).await
}

#[tokio::test]
async fn numbers_negations_names_choices_and_order_have_to_agree() {
    for (one, other) in [
        ("what is 2 + 3", "what is 2 + 4"),
        ("what is 2 + 3", "what is 2 * 3"),
        ("what is 10 - 3", "what is 3 - 10"),
        ("what is 6/3", "what is 6-3"),
        ("is .5 mg safe", "is 5 mg safe"),
        ("the port of HTTP", "the port of HTTPS"),
        ("what does 👍 mean", "what does 👎 mean"),
        ("solve x ≤ 3", "solve x ≥ 3"),
        ("solve x/2 = 1", "solve x-2 = 1"),
        ("what is 5!", "what is 5"),
        ("is a != b", "is a = b"),
        ("what is (2+3)*4", "what is 2+3*4"),
        ("is -5 cold", "is 5 cold"),
        ("round 1.5 up", "round 15 up"),
        ("round 1,5 up", "round 1 5 up"),
        ("a tip on $20", "a tip on €20"),
        ("cook for two people", "cook for three people"),
        ("save a million", "save a billion"),
        ("٣ cups in grams", "٤ cups in grams"),
        ("is it safe to eat", "is it not safe to eat"),
        ("why do cats swim", "why don’t cats swim"),
        ("why do cats swim", "why dont cats swim"),
        ("tea with milk", "tea without milk"),
        ("not salt but 2 eggs", "2 eggs and not salt"),
        ("the capital of Austria", "the capital of Australia"),
        ("Alice wrote what", "Carol wrote what"),
        ("flights from Paris to Rome", "flights from rome to paris"),
        ("foods with vitamin A", "foods with vitamin D"),
        ("foods with vitamin c", "foods with vitamin d"),
        ("learn C", "learn C++"),
        ("translate 才", "translate 笑"),
        ("stretch before running", "stretch after running"),
        ("a bus to the airport at night", "a bus from the airport at night"),
        ("how to get to the airport", "how to get from the main airport"),
        ("where does it fly to", "where does it fly from"),
        ("move money into savings", "move money out of savings"),
        ("turn on the light", "turn the light off"),
        ("arguments for rent control", "arguments against rent control"),
        ("how to upload a file", "how to download a file"),
        ("how to import contacts", "how to export contacts"),
        ("encrypting a disk", "decrypting a disk"),
        ("how to lock my card", "how to unlock my card"),
        ("is it legal here", "is it illegal here"),
        ("when does the shop open", "when does the shop close"),
        ("tips for gaining weight", "tips for losing weight"),
        ("the cheapest tea", "the expensive tea"),
        ("is it harmful", "is it harmless"),
        ("how was it built", "why was it built"),
        ("10 miles to km", "10 km to miles"),
        ("how to convert 10 miles to km", "convert 10 km into miles"),
        ("the dog bites a man", "the man bites a dog"),
    ] {
        for (first, second) in [(one, other), (other, one)] {
            assert_eq!(after(first, second, true).await, missed_for("guard"), "{first}, {second}");
            assert!(after(first, second, false).await.starts_with("hit; detail=semantic"));
        }
    }
}

#[tokio::test]
async fn spelling_wording_and_one_moved_phrase_may_differ() {
    for (one, other) in [
        ("What is the capital of France?", "what's the capital of france"),
        ("Tell me France's capital", "Explain: capital of FRANCE!"),
        ("cook for two people", "cook for 2 people"),
        ("why can't I sleep", "why can I not sleep"),
        ("a 5-minute well-known dish", "a 5 minute well known dish"),
        ("In Rust, how do I sort?", "How do I sort in Rust?"),
        ("tea and coffee compared", "coffee and tea compared"),
        ("how do I learn to cook", "what is the best way to learn to cook"),
        ("how to work from home", "how can I work from home"),
        ("how to get a visa", "how do I get a visa from here"),
        ("import and export of tea", "the import and export of teas"),
        ("what is the best laptop", "which laptops are good"),
        (
            "word for word, miles to km and km to miles",
            "word for word: miles to km and km to miles?",
        ),
    ] {
        for (first, second) in [(one, other), (other, one)] {
            assert!(
                after(first, second, true).await.starts_with("hit; detail=semantic"),
                "{first}, {second}"
            );
        }
    }
}

#[test]
fn any_text_agrees_with_itself_and_two_agree_either_way_or_neither() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let config = Config {
        cases: 300,
        rng_seed: RngSeed::Fixed(17),
        failure_persistence: None,
        ..Config::default()
    };
    let text =
        || r"x(\PC|[ '’.,/-]| to | from | up | down | lock | unlock | cat | dog |1|İ|ß){0,12}";
    let property = |(one, other): (String, String)| {
        let is_hit = |first: &str, second: &str| {
            runtime.block_on(after(first, second, true)).starts_with("hit")
        };
        prop_assert!(is_hit(&one, &(one.clone() + " ")));
        prop_assert_eq!(is_hit(&one, &other), is_hit(&other, &one));
        Ok(())
    };
    TestRunner::new(config).run(&(text(), text()), property).unwrap();
}
