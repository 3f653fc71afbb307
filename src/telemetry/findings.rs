//! One route's record of its audits: the counts, the likely cause of a mismatch, and its log line.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;

use super::audits::{Audits, Mismatch, MismatchCause};

const LOG_INTERVAL: Duration = Duration::from_secs(60);
/// How long a handler goes unaudited after it has disagreed with itself.
const UNSTABLE_PAUSE: Duration = Duration::from_secs(600);
/// How many hits have to be right before a difference between their requests is taken for harmless.
const LEAST_MATCHES: u64 = 8;
const MAX_HEADER_NAMES: usize = 128;
/// How many wrong requests of a route shadow mode remembers, to see their handler answer again.
const MAX_STREAKS: usize = 1024;
/// How many answers in a row to one request have to differ for a handler to be unstable.
pub(crate) const UNSTABLE_ANSWERS: u32 = 3;

/// How a request differs from the one that filled its entry, in what the key leaves out.
#[derive(Clone, Debug, Default)]
pub(crate) struct RequestDifference {
    pub(crate) credentials: Vec<String>,
    pub(crate) other_headers: Vec<String>,
    pub(crate) query: bool,
    /// A hash of all that the key leaves out of this request.
    pub(crate) request: u64,
}

pub(crate) enum AuditResult {
    Match,
    /// Its cause and its headers are filled in here.
    Mismatch(Mismatch),
    Unstable(Mismatch),
    Inconclusive,
}

#[derive(Default)]
pub(super) struct Findings {
    audits: Audits,
    matches: u64,
    /// How often each header differed in a hit that was right, and how often the query did.
    harmless_headers: HashMap<String, u64>,
    harmless_queries: u64,
    logged_at: Option<Instant>,
    /// When each handler last disagreed with itself. All the loaders of values share one route.
    unstable_at: HashMap<u64, Instant>,
    /// By a wrong request's hash: that of its latest answer, and how many answers in a row differed.
    streaks: HashMap<u64, (u64, u32)>,
}

impl AuditResult {
    #[cfg(feature = "metrics")]
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Match => "match",
            Self::Mismatch(_) => "mismatch",
            Self::Unstable(_) => "unstable",
            Self::Inconclusive => "inconclusive",
        }
    }
}

impl Findings {
    pub(super) fn snapshot(&self) -> Option<Audits> {
        (self.audits != Audits::default()).then(|| self.audits.clone())
    }

    pub(super) fn is_paused(&self, handler: u64) -> bool {
        self.unstable_at.get(&handler).is_some_and(|since| since.elapsed() < UNSTABLE_PAUSE)
    }

    pub(super) fn note_skipped(&mut self) {
        self.audits.skipped += 1;
    }

    /// For shadow mode, which makes no calls of its own: whether the handler has now disagreed
    /// with itself. `request` and `answer` are hashes.
    pub(super) fn note_answer(&mut self, request: u64, answer: u64) -> bool {
        let streak = match self.streaks.remove(&request) {
            Some((last_answer, streak)) if answer != last_answer => streak + 1,
            _ => 1,
        };
        if self.streaks.len() >= MAX_STREAKS {
            self.streaks.clear();
        }
        self.streaks.insert(request, (answer, streak.min(UNSTABLE_ANSWERS)));
        streak >= UNSTABLE_ANSWERS
    }

    /// Returns the finding to log, if one is due. `requests` is `None` if the filling request is unknown.
    pub(super) fn record(
        &mut self,
        handler: u64,
        verdict: AuditResult,
        requests: Option<RequestDifference>,
    ) -> Option<Mismatch> {
        self.audits.count += 1;
        let is_due = match verdict {
            AuditResult::Match => {
                if let Some(requests) = requests {
                    self.note_harmless(requests);
                }
                false
            }
            AuditResult::Inconclusive => {
                self.audits.inconclusive += 1;
                false
            }
            AuditResult::Unstable(mismatch) => {
                self.audits.latest =
                    Some(Mismatch { cause: MismatchCause::UnstableHandler, ..mismatch });
                self.unstable_at.retain(|_, since| since.elapsed() < UNSTABLE_PAUSE);
                self.unstable_at.insert(handler, Instant::now());
                !std::mem::replace(&mut self.audits.is_unstable, true)
            }
            AuditResult::Mismatch(mismatch) => {
                let (cause, headers) = requests
                    .map_or((MismatchCause::Unknown, Vec::new()), |known| self.blame(known));
                self.audits.latest = Some(Mismatch { cause, headers, ..mismatch });
                self.audits.mismatches += 1;
                self.logged_at.take_if(|logged| logged.elapsed() >= LOG_INTERVAL);
                let is_due = self.logged_at.is_none();
                self.logged_at.get_or_insert_with(Instant::now);
                is_due
            }
        };
        is_due.then(|| self.audits.latest.clone())?
    }

    fn note_harmless(&mut self, requests: RequestDifference) {
        self.matches += 1;
        self.harmless_queries += u64::from(requests.query);
        for name in requests.other_headers {
            let counts = &mut self.harmless_headers;
            // Clients choose the names, so rare ones must not keep the common ones out.
            if counts.len() >= MAX_HEADER_NAMES {
                counts.retain(|_, count| *count * LEAST_MATCHES > self.matches);
            }
            if counts.len() < MAX_HEADER_NAMES || counts.contains_key(&name) {
                *counts.entry(name).or_default() += 1;
            }
        }
    }

    /// Browsers always differ in something, such as `User-Agent`. So what also differs in most of the
    /// hits that were right isn't blamed. A credential always is: most users may get the same page.
    fn blame(&self, requests: RequestDifference) -> (MismatchCause, Vec<String>) {
        let RequestDifference { credentials, mut other_headers, query, .. } = requests;
        let times = |name: &String| self.harmless_headers.get(name).copied().unwrap_or(0);
        let is_suspect =
            |harmless: u64| self.matches < LEAST_MATCHES || 2 * harmless <= self.matches;
        other_headers.sort_by_key(times);
        let cause = if !credentials.is_empty()
            || other_headers.first().map(times).is_some_and(is_suspect)
        {
            MismatchCause::Header
        } else if query && is_suspect(self.harmless_queries) {
            MismatchCause::Query
        } else {
            MismatchCause::MissingInvalidation
        };
        (cause, [credentials, other_headers].concat())
    }
}

pub(super) fn log(route: &str, mismatch: &Mismatch) {
    let Mismatch { cause, headers, age, tags, first_difference, .. } = mismatch;
    let (what, how_often) = match cause {
        MismatchCause::UnstableHandler => ("a handler disagrees with itself", "once"),
        _ => ("a cached response differs from its handler's", "once a minute"),
    };
    tracing::warn!(
        route,
        %cause,
        ?headers,
        ?age,
        ?tags,
        cached_status = mismatch.cached_status.as_u16(),
        handler_status = mismatch.handler_status.as_u16(),
        first_difference,
        "{what}: {}; this is logged {how_often} for each route",
        cause.advice()
    );
}
