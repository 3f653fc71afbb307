//! Semantic hits, with a toy embedder whose scores are known. `examples/minilm` has a real model.

mod embedder;
mod guard;
mod hits;
mod prompts;
mod stores;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::body::Body;
use axum::routing::post;
use serde_json::json;
use tower_output_cache::{Cache, CachePolicy, Semantic};

use crate::support::*;

const SKY: &str = "why is the sky blue";
/// These score 0.981 and 0.928 beside [`SKY`].
const CLOSE: &str = "why is the sky blue please";
const FAR: &str = "why is the sky blue please please";
const STORED: &str = "fwd=miss; stored";
const SEMANTIC_HIT: &str = "hit; detail=semantic; score=0.981";

/// A direction for each subject, which each "please" bends a little.
fn vector(prompt: &str) -> Vec<f32> {
    let subjects =
        ["sky", "sea", "sun", "moon"].map(|word| f32::from(u8::from(prompt.contains(word))));
    [&subjects[..], &[0.2 * prompt.matches("please").count() as f32]].concat()
}

/// Counts the calls of the toy embedder.
#[derive(Clone, Default)]
struct Toy(Arc<AtomicUsize>);

impl Toy {
    fn semantic(&self) -> Semantic {
        let calls = self.0.clone();
        Semantic::new(move |prompt: String| {
            calls.fetch_add(1, SeqCst);
            std::future::ready(Ok::<_, String>(vector(&prompt)))
        })
        .json_pointer("/prompt")
    }

    fn calls(&self) -> usize {
        self.0.load(SeqCst)
    }
}

fn toy() -> Semantic {
    Toy::default().semantic()
}

fn policy(semantic: Semantic) -> CachePolicy {
    CachePolicy::ttl(HOUR).tag("tag").semantic(semantic)
}

/// An app that answers with the request's body, so that an answer shows whose it is.
fn echo(cache: &Cache, policy: CachePolicy) -> Router {
    app_on(cache, post(async |body: String| body), policy)
}

fn body(prompt: &str) -> String {
    json!({ "prompt": prompt }).to_string()
}

async fn send_body(app: &Router, headers: &[(&str, &str)], body: &str) -> Seen {
    let headers = [&[("content-type", "application/json")], headers].concat();
    send(app, request("POST", "/1", &headers).map(|_| Body::from(body.to_owned()))).await
}

async fn ask(app: &Router, prompt: &str) -> Seen {
    send_body(app, &[], &body(prompt)).await
}

async fn outcome(app: &Router, prompt: &str) -> String {
    ask(app, prompt).await.outcome().to_owned()
}

fn missed_for(reason: &str) -> String {
    format!("{STORED}; semantic={reason}")
}
