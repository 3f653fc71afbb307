//! What the user chose for semantic hits.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::embedder::Embedder;
use super::prompt::Finder;
use super::verifier::{SemanticMatch, Verifier};

const MAX_CAPACITY: usize = 1_000_000;
const MAX_TOKENS: usize = 8192;

/// Lets a policy answer a prompt from an earlier one that means the same. Give it to
/// [`CachePolicy::semantic`](crate::CachePolicy::semantic).
///
/// ```
/// # use std::time::Duration;
/// # use tower_output_cache::{CachePolicy, Semantic};
/// # async fn embed(prompt: String) -> Result<Vec<f32>, std::io::Error> { Ok(vec![1.0]) }
/// let semantic = Semantic::new(embed).model("all-MiniLM-L6-v2").json_pointer("/prompt");
/// let policy = CachePolicy::ttl(Duration::from_secs(3600)).per_user().semantic(semantic);
/// ```
///
#[doc = include_str!("../manual/items/semantic.md")]
#[derive(Clone)]
#[must_use]
pub struct Semantic {
    pub(super) embedder: Arc<Embedder>,
    pub(super) model: String,
    pub(super) finder: Finder,
    pub(super) threshold: f32,
    pub(super) has_guard: bool,
    pub(super) verifier: Option<Verifier>,
    pub(super) max_tokens: usize,
    pub(super) timeout: Duration,
    pub(super) capacity: usize,
}

impl Semantic {
    /// `embedder` turns a prompt into a vector of up to 8,192 numbers. If it fails, panics or is
    /// slow, the request is an ordinary miss. Its error is logged, so keep secrets out of that.
    pub fn new<C, F, E>(embedder: C) -> Self
    where
        C: Fn(String) -> F + Send + Sync + 'static,
        F: Future<Output = Result<Vec<f32>, E>> + Send + 'static,
        E: fmt::Debug,
    {
        Self {
            embedder: Arc::new(Embedder::new(embedder)),
            model: std::any::type_name::<C>().to_owned(),
            finder: Finder::LastUserMessage,
            threshold: 0.95,
            has_guard: true,
            verifier: None,
            max_tokens: 128,
            timeout: Duration::from_secs(2),
            capacity: 10_000,
        }
    }

    /// Names the embedder's model. Vectors are compared only under the same name and of the same
    /// length, so change this when the model changes. The default is the embedder's type name.
    pub fn model(self, name: impl Into<String>) -> Self {
        Self { model: name.into(), ..self }
    }

    /// The prompt is the last of the body's `messages` whose `role` is `user`, as in most chat
    /// APIs. Of a message in parts, it is the last part's `text` that has any. This is the default.
    pub fn last_user_message(self) -> Self {
        Self { finder: Finder::LastUserMessage, ..self }
    }

    /// The prompt is the string at this JSON pointer (RFC 6901), such as `/prompt`.
    pub fn json_pointer(self, pointer: impl Into<String>) -> Self {
        Self { finder: Finder::Pointer(pointer.into()), ..self }
    }

    /// The prompt is what the closure finds in the request's body. It has to be one of the body's
    /// JSON strings, or a run of its bytes, since everything around it must match exactly.
    pub fn prompt_with(
        self,
        find: impl Fn(&[u8]) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        Self { finder: Finder::Closure(Arc::new(find)), ..self }
    }

    /// The least cosine similarity of a hit, above 0 and up to 1: 0.95 by default. Each model has
    /// its own scale, so measure yours.
    pub fn threshold(self, threshold: f32) -> Self {
        Self { threshold, ..self }
    }

    /// Whether two prompts must also agree in their numbers, negations and names, and in the order
    /// of the words that they share. It is on by default, and is made for English.
    pub fn guard(self, is_on: bool) -> Self {
        Self { has_guard: is_on, ..self }
    }

    /// Asks `verifier` before each semantic hit. If it says no, panics or is slow, the request is
    /// a miss.
    pub fn verify<F>(self, verifier: impl Fn(SemanticMatch) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = bool> + Send + 'static,
    {
        Self { verifier: Some(Verifier::new(verifier)), ..self }
    }

    /// How many tokens the model reads, up to 8,192: 128 by default. A longer prompt is matched
    /// exactly only, since the model would not see where two such prompts differ.
    ///
    /// Tokens are estimated, on the high side for prose: one for every four ASCII letters of a word,
    /// and one for each other character that is no space. A run of over 24 letters counts far more.
    pub fn max_tokens(self, tokens: usize) -> Self {
        Self { max_tokens: tokens, ..self }
    }

    /// How long the embedder, the search and the verifier may each take: 2 s by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How many prompts the index holds, up to a million: 10,000 by default. The oldest leave first.
    pub fn capacity(self, prompts: usize) -> Self {
        Self { capacity: prompts, ..self }
    }

    /// The first setting that can't work, with its fix.
    pub(crate) fn mistake(&self) -> Option<String> {
        let Self { threshold, capacity, max_tokens, .. } = *self;
        if !(threshold > 0.0 && threshold <= 1.0) {
            Some(format!("`threshold({threshold})` is not above 0 and up to 1; try 0.95"))
        } else if !(1..=MAX_CAPACITY).contains(&capacity) {
            Some(format!("`capacity({capacity})` is not from 1 to {MAX_CAPACITY}"))
        } else if !(1..=MAX_TOKENS).contains(&max_tokens) {
            Some(format!("`max_tokens({max_tokens})` is not from 1 to {MAX_TOKENS}"))
        } else if self.timeout.is_zero() {
            Some("a semantic `timeout` of zero lets no embedder finish".to_owned())
        } else {
            self.finder.mistake()
        }
    }
}

impl fmt::Debug for Semantic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semantic")
            .field("model", &self.model)
            .field("threshold", &self.threshold)
            .field("guard", &self.has_guard)
            .finish_non_exhaustive()
    }
}
