//! A request that was drawn for an audit: if it is a hit, its handler runs behind it.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request};
use tokio::time::Instant;

use super::observed::Observed;
use crate::Cache;
use crate::engine::{self, Audit, EntryRule};
use crate::http::{conditional, fields, grpc};
use crate::middleware::body::{Recorder, request as request_body};
use crate::middleware::handler::Handler;
use crate::middleware::miss::{Answer, CacheableRequest, Miss};
use crate::middleware::{Inner, InnerBody, nesting, write};
use crate::policy::rules::Rules;
use crate::store::entry::Entry;
use crate::store::reuse::Reuse;
use crate::telemetry::{AuditResult, Outcome, UNSTABLE_ANSWERS};
use crate::util::detach;

/// One client's request, to be made as often as the audit needs.
struct Replay<S, B> {
    cache: Cache,
    rules: Arc<Rules>,
    head: Parts,
    /// The client's own body. Later ones are made from `bytes`, if their type allows that.
    first_body: Option<B>,
    bytes: Bytes,
    handler: Handler<S>,
}

/// `bytes` is the request's body.
pub(super) async fn answer<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    miss: Miss<S, B, R>,
    bytes: Bytes,
) -> (Answer<R, S::Error>, Outcome) {
    let (request, mut lookup) = (miss.request(), miss.request().lookup());
    let is_fresh = |entry: &Entry| {
        EntryRule::<Answer<R, S::Error>>::reuse(request, entry, Instant::now()) == Reuse::Fresh
    };
    let found = match request.head.method {
        Method::HEAD => None,
        _ => lookup.find(&|names| request.variant_key(names)).await,
    };
    let found = found.filter(|found| found.tier.is_some() && is_fresh(&found.entry));
    let hit = found.and_then(|found| Some((request.answer(Arc::clone(&found.entry))?, found)));
    let Some((answer, found)) = hit else { return engine::answer(lookup, miss).await };
    lookup.note_found(&found);

    let (outcome, cache) = (found.hit(), &request.cache);
    let requests = request.unkeyed().and_then(|own| own.difference(&found.entry.content));
    if let Some(context) = cache.engine().capture_context()
        && let Some(audit) = Audit::begin(lookup, found.entry, requests, true)
    {
        let replay = Replay::new(miss.into_parts(), bytes);
        detach(context.run(async move { _ = check(audit, replay).await }));
    }
    (answer, outcome)
}

/// Runs the handler until it agrees with the entry or with itself. `None` if that shows nothing.
async fn check<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    mut audit: Audit,
    mut replay: Replay<S, B>,
) -> Option<()> {
    let (entry, rules) = (Arc::clone(audit.entry()), Arc::clone(&replay.rules));
    let cached = Observed::cached(&entry);
    let mut latest = audit.run(replay.observe(&entry)).await??;
    let (mut answers, mut is_stable) = (1, cached.is_like(&latest, &rules));
    while !is_stable {
        audit.outlasts_grace().await.then_some(())?;
        if answers == UNSTABLE_ANSWERS {
            audit.conclude(AuditResult::Unstable(latest.mismatch_with(&entry)));
            return Some(());
        } else if request_body::empty::<B>().is_none() {
            break;
        }
        let next = audit.run(replay.observe(&entry)).await??;
        (answers, is_stable) = (answers + 1, latest.is_like(&next, &rules));
        latest = next;
    }
    audit.conclude(match cached.is_like(&latest, &rules) {
        true => AuditResult::Match,
        false => AuditResult::Mismatch(latest.mismatch_with(&entry)),
    });
    Some(())
}

impl<S: Clone + 'static, B: 'static> Replay<S, B> {
    /// The handler gets what the handler of a fill would.
    fn new((request, body, mut handler): (CacheableRequest, B, Handler<S>), bytes: Bytes) -> Self {
        handler.release();
        let mut head = request.head.clone();
        request.hide_cookies(&mut head);
        if head.method != Method::POST {
            conditional::ask_for_whole(&mut head.headers);
        }
        let CacheableRequest { cache, rules, depth, .. } = request;
        nesting::pass(&mut head, &rules, depth);
        Self { cache, rules, head, first_body: Some(body), bytes, handler }
    }

    async fn observe<R: InnerBody>(&mut self, entry: &Entry) -> Option<Observed>
    where
        S: Inner<B, R>,
    {
        let body =
            self.first_body.take().or_else(|| request_body::from_bytes(self.bytes.clone()))?;
        let response =
            self.handler.call(Request::from_parts(self.head.clone(), body)).await.ok()?;
        write::invalidate_unseen(&self.cache, &response);
        let (head, body) = response.into_parts();
        if !Observed::needs_body(&head, entry) {
            return Observed::new(&self.rules, &head, None);
        }
        let length = fields::content_length(&head.headers);
        let (mut recorder, _playback) = Recorder::new(body, length, &self.cache, &self.rules);
        if grpc::is_grpc(&head.headers) {
            recorder.take_trailers();
        }
        let body = recorder.record_within(self.rules.fill.max_wait).await;
        Observed::new(&self.rules, &head, Some(body.as_ref().map_err(|reason| *reason)))
    }
}
