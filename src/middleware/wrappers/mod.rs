//! What goes around the way to an answer. Each wrapper gets the whole [`Miss`], and calls the engine
//! as often as it needs to, so that the way itself knows of none of them.

mod audit;
mod observed;
mod shadow;
#[cfg(feature = "semantic")]
mod similar;
mod warming;

use bytes::Bytes;
use http::request::Parts;

pub(crate) use self::warming::WarmingProbe;
use super::miss::{Answer, Miss};
use super::report::Report;
use super::{Inner, InnerBody};
use crate::Cache;
use crate::policy::rules::Rules;
use crate::store::key::Key;
use crate::telemetry::Outcome;

/// Those that apply to one request.
pub(super) struct Wrappers {
    is_shadowed: bool,
    is_audited: bool,
    #[cfg(feature = "semantic")]
    seeks_similar: bool,
    probe: Option<WarmingProbe>,
}

impl Wrappers {
    /// `None` for an ordinary request.
    #[inline]
    pub(super) fn of(request: &Parts, rules: &Rules, cache: &Cache) -> Option<Self> {
        let checks = rules.checks.or(cache.checks());
        let wrappers = Self {
            is_shadowed: checks.shadow,
            is_audited: checks.draws_audit(),
            #[cfg(feature = "semantic")]
            seeks_similar: rules.semantic.is_some() && request.method == http::Method::POST,
            probe: request.extensions.get().cloned(),
        };
        let applies = wrappers.is_shadowed || wrappers.is_audited || wrappers.probe.is_some();
        #[cfg(feature = "semantic")]
        let applies = applies || wrappers.seeks_similar;
        applies.then_some(wrappers)
    }

    /// `body` is the request's, and `head_key` is its key from before that was added.
    #[cfg_attr(
        not(feature = "semantic"),
        expect(unused_variables, reason = "only it needs that key")
    )]
    pub(super) async fn answer<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
        self,
        mut miss: Miss<S, B, R>,
        (head_key, body): (Key, Bytes),
        report: &Report,
    ) -> Answer<R, S::Error> {
        if let Some(probe) = &self.probe {
            miss.require_fresh_for(probe.fresh_for);
        }
        let (mut answer, outcome): (_, Outcome) = match self {
            Self { is_shadowed: true, .. } => Box::pin(shadow::answer(miss)).await,
            #[cfg(feature = "semantic")]
            Self { seeks_similar: true, is_audited, .. } => {
                Box::pin(similar::answer(miss, (head_key, body), is_audited)).await
            }
            Self { is_audited: true, .. } => Box::pin(audit::answer(miss, body)).await,
            _ => Box::pin(miss.answer()).await,
        };
        answer = report.finish(answer, outcome);
        #[cfg(feature = "semantic")]
        if let Ok(response) = &mut answer {
            similar::add_to_status(response, report);
        }
        match self.probe {
            Some(probe) => probe.await_recording(answer).await,
            None => answer,
        }
    }
}
