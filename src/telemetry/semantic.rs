//! What became of the searches for a similar prompt.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use http::HeaderValue;
use tokio::time::Instant;

const LOG_INTERVAL: Duration = Duration::from_secs(60);

/// Why a request that missed its exact key got no semantic hit. But for the first, each shows in
/// `Cache-Status` as the parameter `semantic`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum SemanticMiss {
    /// No fresh entry has a prompt that reaches the threshold.
    NothingSimilar,
    /// Some prompts reach it, and the guard refused them.
    Guard,
    /// The verifier refused the answer, panicked or was slow.
    Verifier,
    /// The request says `Cache-Control: exact-match`, or is a warmer's.
    ExactOnly,
    /// The body has no prompt where it was looked for.
    NoPrompt,
    /// The prompt is longer than `max_tokens`.
    LongPrompt,
    /// The embedder returned an error, or panicked.
    EmbedderError,
    /// The embedder took longer than `timeout`.
    EmbedderTimeout,
    /// The vector is empty, too long or all zeros, or has a number that isn't finite.
    BadVector,
    /// The vector has another length than the embedder's earlier ones.
    VectorLength,
    /// The store that holds the index is down or slow, or refused a command.
    IndexError,
}

/// One route's semantic hits. They count among its [`Requests::hits`](crate::Requests::hits) too.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SemanticHits {
    /// How many there were.
    pub count: u64,
    /// The mean of their scores, or 0 if there were none.
    pub mean_score: f64,
    /// The lowest score of any.
    pub lowest_score: Option<f32>,
    /// The score of the latest.
    pub latest_score: Option<f32>,
    /// How long the handler would have taken for them, less the time that finding them took.
    pub time_saved: Duration,
    /// The requests that missed their exact key and got none, by reason.
    pub misses: BTreeMap<SemanticMiss, u64>,
}

/// The end of one search.
#[derive(Clone, Copy)]
pub(crate) enum SemanticOutcome {
    Hit { score: f32, saved: Duration },
    Miss(SemanticMiss),
}

#[derive(Default)]
pub(super) struct SemanticRecord {
    hits: SemanticHits,
    logged_at: Option<Instant>,
}

impl SemanticMiss {
    /// The reason as `Cache-Status` spells it, such as `long-prompt`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NothingSimilar => "nothing-similar",
            Self::Guard => "guard",
            Self::Verifier => "verifier",
            Self::ExactOnly => "exact-only",
            Self::NoPrompt => "no-prompt",
            Self::LongPrompt => "long-prompt",
            Self::EmbedderError => "embedder-error",
            Self::EmbedderTimeout => "embedder-timeout",
            Self::BadVector => "bad-vector",
            Self::VectorLength => "vector-length",
            Self::IndexError => "index-error",
        }
    }
}

impl fmt::Display for SemanticMiss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl SemanticOutcome {
    /// `status` is the response's `Cache-Status` as it would be without a search.
    pub(crate) fn add_to_status(self, status: &mut HeaderValue) {
        let text = match self {
            Self::Hit { score, .. } => {
                format!("tower-output-cache; hit; detail=semantic; score={score:.3}")
            }
            Self::Miss(SemanticMiss::NothingSimilar) => return,
            Self::Miss(reason) => format!("{}; semantic={reason}", status.to_str().unwrap_or("")),
        };
        if let Ok(text) = HeaderValue::try_from(text) {
            *status = text;
        }
    }
}

impl SemanticRecord {
    pub(super) fn count(&mut self, outcome: SemanticOutcome) {
        let hits = &mut self.hits;
        match outcome {
            SemanticOutcome::Miss(reason) => *hits.misses.entry(reason).or_default() += 1,
            SemanticOutcome::Hit { score, saved } => {
                hits.count += 1;
                hits.mean_score += (f64::from(score) - hits.mean_score) / hits.count as f64;
                hits.lowest_score =
                    Some(hits.lowest_score.map_or(score, |lowest| lowest.min(score)));
                hits.latest_score = Some(score);
                hits.time_saved = hits.time_saved.saturating_add(saved);
            }
        }
    }

    /// Whether a failure may be logged now, which then counts as done.
    pub(super) fn may_log(&mut self) -> bool {
        let may_log = self.logged_at.is_none_or(|logged| logged.elapsed() >= LOG_INTERVAL);
        if may_log {
            self.logged_at = Some(Instant::now());
        }
        may_log
    }

    pub(super) fn snapshot(&self) -> Option<SemanticHits> {
        (self.hits != SemanticHits::default()).then(|| self.hits.clone())
    }
}
