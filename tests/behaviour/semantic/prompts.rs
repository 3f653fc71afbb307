//! Where the prompt is found, and that all the rest of a body has to match.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::semantic::*;

/// What the second body gets after the first. `PROMPT` stands for two prompts that are similar.
async fn second(semantic: Semantic, first: &str, second: &str) -> String {
    let app = echo(&Cache::memory(), policy(semantic));
    send_body(&app, &[], &first.replace("PROMPT", SKY)).await;
    send_body(&app, &[], &second.replace("PROMPT", CLOSE)).await.outcome().to_owned()
}

#[tokio::test]
async fn a_chat_matches_by_its_last_user_message_and_by_all_else_exactly() {
    let chat = r#"{"model":"a","temperature":0.5,"seed":9007199254740992.0,"messages":[
        {"role":"system","content":"the sea"},{"role":"user","content":"the sun"},
        {"role":"user","content":"PROMPT"},{"role":"assistant","content":"the moon"}]}"#;
    let after = async |other: &str| second(toy().last_user_message(), chat, other).await;
    let reordered =
        chat.replace(r#""model":"a","temperature":0.5"#, r#""temperature": 0.5, "model": "a""#);
    assert_eq!([after(chat).await, after(&reordered).await], [SEMANTIC_HIT; 2]);
    for (old, new) in [
        (r#""a""#, r#""b""#),
        ("0.5", "0.6"),
        ("992.0", "993.0"),
        ("the sea", "the sea please"),
        ("the sun", "the sun please"),
        ("the moon", "the moon please"),
        (r#"{"model""#, r#"{"model":"b","model""#),
        (r#"{"model""#, r#"{"stream":true,"model""#),
    ] {
        assert_eq!(after(&chat.replace(old, new)).await, STORED, "{new}");
    }
}

#[tokio::test]
async fn of_a_message_in_parts_only_the_last_text_may_differ() {
    let chat = r#"{"messages":[{"role":"user","content":[
        {"type":"text","text":"PROMPT"},{"type":"image_url","image_url":{"url":"a.png"}}]}]}"#;
    let after = async |other: &str| second(toy().last_user_message(), chat, other).await;
    assert_eq!(
        [after(chat).await, after(&chat.replace("a.png", "b.png")).await],
        [SEMANTIC_HIT, STORED]
    );
}

#[tokio::test]
async fn a_pointer_or_a_closure_finds_it_however_it_is_spelled() {
    let nested = r#"{"a/b":[1,{"q\"":"\u0020\"PROMPT\" é\\"}]}"#;
    let respelled = nested.replace('é', r"\u00e9").replace(r"\u0020", " ");
    assert_eq!(second(toy().json_pointer("/a~1b/1/q\""), nested, &respelled).await, SEMANTIC_HIT);

    let after_colon = || {
        toy().prompt_with(|body| Some(str::from_utf8(body).ok()?.split_once(": ")?.1.to_owned()))
    };
    assert_eq!(second(after_colon(), "English: PROMPT", "English: PROMPT").await, SEMANTIC_HIT);
    assert_eq!(second(after_colon(), "English: PROMPT", "French: PROMPT").await, STORED);
}

#[tokio::test]
async fn a_prompt_that_moves_or_is_repeated_is_not_taken_for_another() {
    let either = || {
        toy().prompt_with(|body| {
            let body: serde_json::Value = serde_json::from_slice(body).ok()?;
            body["ask"].as_str().or(body["translate"].as_str()).map(str::to_owned)
        })
    };
    let (asks, translates) =
        (r#"{"ask":"PROMPT","translate":null}"#, r#"{"ask":null,"translate":"PROMPT"}"#);
    assert_eq!(second(either(), asks, translates).await, STORED);
    let twice = r#"{"prompt":"PROMPT","system":"PROMPT"}"#;
    assert_eq!(second(toy(), twice, twice).await, STORED);
}

#[tokio::test]
async fn a_body_without_a_prompt_is_matched_exactly_and_never_embedded() {
    let toy = Toy::default();
    let deep = "[".repeat(10_000);
    let forged = r#"{"prompt":"sky","other":"\u0000the prompt\u0000"}"#;
    let bodies = ["", "sky", "{}", r#"{"prompt":7}"#, r#"{"prompt":" "}"#, &deep, forged];
    let closures = [
        toy.semantic().prompt_with(|_| panic!("a mistake")),
        toy.semantic().prompt_with(|_| Some("not in the body".to_owned())),
    ];
    let cases = bodies.map(|body| (toy.semantic(), body)).into_iter();
    for (semantic, body) in cases.chain(closures.map(|semantic| (semantic, "sky"))) {
        let app = echo(&Cache::memory(), policy(semantic));
        assert_eq!(send_body(&app, &[], body).await.outcome(), missed_for("no-prompt"));
        assert_eq!(send_body(&app, &[], body).await.outcome(), "hit; detail=memory");
    }
    assert_eq!(toy.calls(), 0);
}

#[tokio::test]
async fn a_prompt_that_is_longer_than_the_model_reads_is_matched_exactly() {
    for filler in [
        "word ".repeat(130),
        "字".repeat(130),
        "7".repeat(130),
        " ".repeat(3000),
        "acgt".repeat(20),
        "the ".repeat(122),
    ] {
        let (toy, long) = (Toy::default(), body(&format!("{filler} PROMPT")));
        assert_eq!(second(toy.semantic(), &long, &long).await, missed_for("long-prompt"));
        assert_eq!(toy.calls(), 0);
        assert_eq!(second(toy.semantic().max_tokens(256), &long, &long).await, SEMANTIC_HIT);
    }
}

#[test]
fn whatever_text_is_beside_the_prompt_has_to_be_equal() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let config = Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(17),
        failure_persistence: None,
        ..Config::default()
    };
    let text = || r#"("|\\|\x00|é|,|sky|the prompt){0,3}"#;
    let property = |(before, after, other): (String, String, String)| {
        let with = |after: &str| json!({ "a": before, "prompt": "PROMPT", "z": after }).to_string();
        let outcome = runtime.block_on(second(toy(), &with(&after), &with(&other)));
        prop_assert!(after == other || !outcome.starts_with("hit"));
        let outcome = runtime.block_on(second(toy(), &with(&after), &with(&after)));
        let is_forged = [&before, &after].iter().any(|text| text.ends_with("\0the prompt\0"));
        prop_assert!(is_forged || outcome == SEMANTIC_HIT);
        Ok(())
    };
    TestRunner::new(config).run(&(text(), text(), text()), property).unwrap();
}
