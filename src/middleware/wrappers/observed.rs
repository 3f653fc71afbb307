//! What a handler answered, as far as an audit compares it.

use bytes::Bytes;
use http::StatusCode;
use http::response::Parts;

use crate::Reason;
use crate::middleware::body::WholeBody;
use crate::policy::body::{self, Refusal};
use crate::policy::rules::Rules;
use crate::store::entry::Entry;
use crate::store::key::KeyHasher;
use crate::telemetry::Mismatch;

pub(super) struct Observed {
    status: StatusCode,
    /// `None` if it is over the policy's limit, or wasn't read since the status differs anyway.
    body: Option<Bytes>,
}

impl Observed {
    pub(super) fn cached(entry: &Entry) -> Self {
        Self { status: entry.content.status, body: Some(entry.content.body.clone()) }
    }

    /// Whether the body has to be read to compare this response with the entry.
    pub(super) fn needs_body(head: &Parts, entry: &Entry) -> bool {
        head.status == entry.content.status
    }

    /// `None` if it says nothing about the entry: the handler failed, is shedding load, or has only
    /// answered the client's range or condition.
    pub(super) fn new(
        rules: &Rules,
        head: &Parts,
        body: Option<Result<&WholeBody, Reason>>,
    ) -> Option<Self> {
        let status = head.status;
        if status.is_server_error() || matches!(status.as_u16(), 206 | 304 | 408 | 416 | 429) {
            return None;
        }
        let WholeBody { data, trailers, .. } = match body {
            None | Some(Err(Reason::TooLarge)) => return Some(Self { status, body: None }),
            Some(body) => body.ok()?,
        };
        match body::judge(rules, head, data, trailers.as_ref()) {
            Err(Refusal { failure: Some(_), .. } | Refusal { reason: Reason::StoreIf, .. }) => None,
            _ => Some(Self { status, body: Some(data.clone()) }),
        }
    }

    /// Whether a `later` answer is the same as this one.
    pub(super) fn is_like(&self, later: &Self, rules: &Rules) -> bool {
        self.status == later.status
            && match (&self.body, &later.body) {
                (Some(body), Some(later)) => rules.comparison.are_alike(body, later),
                (body, later) => body == later,
            }
    }

    pub(super) fn mismatch_with(&self, entry: &Entry) -> Mismatch {
        entry.mismatch(self.status, self.body.as_deref())
    }

    pub(super) fn hash(&self) -> u64 {
        KeyHasher::new("observed").part(self.status.as_str()).list(&self.body).finish().short()
    }
}
