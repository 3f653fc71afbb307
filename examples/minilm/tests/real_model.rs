//! The cache with the real model. `scripts/test-minilm` installs it and runs this.

use std::collections::HashMap;
use std::sync::Arc;

use minilm::MiniLm;
use tower_output_cache::Cache;

#[path = "../src/bin/measure/app.rs"]
mod app;

#[tokio::test]
async fn it_answers_a_rewording_and_no_other_question() {
    let model = MiniLm::load().unwrap();
    for (first, second, by_cosine, with_guard) in [
        ("Why is the sky blue?", "Why is it that the sky is blue?", true, true),
        ("How do I learn to cook?", "How can I learn to cook?", true, true),
        ("Why is the sky blue?", "Why is the sea salty?", false, false),
        ("10 miles to km", "10 km to miles", true, false),
        ("Flights from Paris to Rome", "Flights from Rome to Paris", true, false),
    ] {
        let embed = |text: &str| (text.to_owned(), model.embed(text).unwrap());
        let vectors = Arc::new(HashMap::from([first, second].map(embed)));
        for (has_guard, is_hit) in [(false, by_cosine), (true, with_guard)] {
            let app = app::App::new(&Cache::memory(), app::semantic(&vectors).guard(has_guard));
            app.ask(0, first).await.unwrap();
            assert_eq!(app.ask(0, second).await.unwrap().is_some(), is_hit, "{second} {has_guard}");
        }
    }
}

#[test]
fn a_long_text_is_refused_and_a_word_of_many_pieces_is_read() {
    let model = MiniLm::load().unwrap();
    assert!(model.embed(&"word ".repeat(300)).unwrap_err().to_string().contains("302 tokens"));
    assert_eq!(model.embed("qzxqzxqzxqzxqzxqzx").unwrap().len(), minilm::DIMENSIONS);
}
