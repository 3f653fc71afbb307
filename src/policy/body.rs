//! What a policy makes of a whole response, once its head has passed.

use std::borrow::Cow;

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH};
use http::response::Parts;
use http::{HeaderMap, HeaderValue};

use super::response::fields_fit;
use super::rules::Rules;
use crate::Reason;
use crate::http::coding::{self, Unreadable};
use crate::http::{csp, events, fields, grpc};
use crate::store::entry::Lifetime;
use crate::store::reuse::Failure;

/// A body is decoded up to eight times `max_body_size`, within these bounds.
const LEAST_DECODED_LIMIT: usize = 32 << 20;
const MOST_DECODED_LIMIT: usize = 256 << 20;
const UNKNOWN_CODING: &str = "a policy can't read its responses' Content-Encoding, to look for a nonce or \
    for `store_if`, so it now asks its handlers for gzip; the feature `precompress` adds brotli and zstd";

/// A whole response that is not to be stored.
#[derive(Clone, Copy)]
pub(crate) struct Refusal {
    pub(crate) reason: Reason,
    /// Set if it is as good as a 5xx.
    pub(crate) failure: Option<Failure>,
}

/// `Some` if its body calls for another lifetime than its head did.
pub(crate) fn judge(
    rules: &Rules,
    head: &Parts,
    body: &[u8],
    trailers: Option<&HeaderMap>,
) -> Result<Option<Lifetime>, Refusal> {
    let mut lifetime = None;
    if grpc::is_grpc(&head.headers) {
        let status = grpc::status(&head.headers, body, trailers);
        if status != Some(grpc::OK) {
            let failure = status.is_some_and(grpc::is_server_error).then_some(Failure::BadOrLate);
            let refusal = Refusal { reason: Reason::GrpcStatus, failure };
            let ttl = status.and_then(|status| rules.grpc_status_ttl(status)).ok_or(refusal)?;
            lifetime = Some(rules.ageing.lifetime(ttl, false));
        }
        if grpc::is_stream(body) {
            return Err(Refusal { reason: Reason::Trailers, failure: None });
        }
    }
    if trailers.is_some_and(|trailers| !fields_fit(trailers)) {
        return Err(Refusal { reason: Reason::TooLarge, failure: None });
    }
    judge_content(rules, head, body).map_err(|reason| Refusal {
        reason,
        failure: (reason == Reason::ErrorEvent).then_some(Failure::BadOrLate),
    })?;
    Ok(lifetime)
}

/// Keeps the handler to the codings that [`judge`] can read, once it has answered in another.
pub(crate) fn ask_for_readable_coding(rules: &Rules, request: &mut HeaderMap) {
    if rules.learned.has_met_unknown_coding() {
        let coding = if coding::weights(request, ["gzip"]) == [0] { "identity" } else { "gzip" };
        fields::set(request, ACCEPT_ENCODING, HeaderValue::from_static(coding));
    }
}

/// The checks that read the body, which they get as its client will see it.
fn judge_content(rules: &Rules, head: &Parts, body: &[u8]) -> Result<(), Reason> {
    let seeks_nonce = !rules.replay_csp_nonces && fields::is_html(&head.headers);
    let is_events = events::is_event_stream(&head.headers);
    // Elsewhere, such lines may be a log that is being exported.
    let is_answer_in_lines = rules.key_body.is_some() && events::is_json_lines(&head.headers);
    if !(seeks_nonce || is_events || is_answer_in_lines || rules.has_body_veto()) {
        return Ok(());
    }
    let (head, body) = decoded(rules, head, body)?;
    if seeks_nonce && csp::page_has_nonce(&body) {
        return Err(Reason::CspNonce);
    }
    if (is_events && events::has_error(&body))
        || (is_answer_in_lines && events::ends_in_error(&body))
    {
        return Err(Reason::ErrorEvent);
    }
    let is_accepted = rules.vetoes.responses.iter().all(|stores| stores(&head, &body));
    is_accepted.then_some(()).ok_or(Reason::StoreIf)
}

fn decoded<'a>(
    rules: &Rules,
    head: &'a Parts,
    body: &'a [u8],
) -> Result<(Cow<'a, Parts>, Cow<'a, [u8]>), Reason> {
    if !coding::is_encoded(&head.headers) {
        return Ok((Cow::Borrowed(head), Cow::Borrowed(body)));
    }
    let limit = rules.max_body_size.clamp(LEAST_DECODED_LIMIT / 8, MOST_DECODED_LIMIT / 8) * 8;
    let body = coding::decoded(&head.headers, body, limit).map_err(|cause| {
        if cause == Unreadable::UnknownCoding && !rules.learned.has_met_unknown_coding() {
            tracing::warn!("{UNKNOWN_CODING}");
            rules.learned.note_unknown_coding();
        }
        Reason::ContentEncoding
    })?;
    let mut head = head.clone();
    head.headers.remove(CONTENT_ENCODING);
    head.headers.remove(CONTENT_LENGTH);
    Ok((Cow::Owned(head), body))
}
