//! A request that this process can't answer at once. It is the engine's front door for responses:
//! [`request`] says whether an entry will do, and [`fill`] runs the handler to make one. [`call`]
//! judges the response, and [`storing`] records its body and ends the engine's fill with it.

pub(super) mod call;
mod fill;
mod request;
mod session;
mod storing;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, RANGE, RETRY_AFTER};
use http::{HeaderValue, Method, Request, StatusCode};

use self::call::HandlerCall;
#[cfg(feature = "admin")]
pub(crate) use self::request::handler_id;
pub(super) use self::request::{Answer, CacheableRequest};
use super::body::request as request_body;
use super::handler::Handler;
use super::hit::respond;
use super::report::Report;
use super::{Inner, InnerBody, axum, nesting};
use crate::Reason;
use crate::engine::{
    self, Fill, Filled, FrontDoor, Lookup, OnMiss, Refresher, TtlOverride, Verdict,
};
use crate::http::{conditional, fields};
use crate::policy::request::key_with_body;
use crate::store::entry::Entry;
use crate::store::reuse::Reuse;
use crate::telemetry::Outcome;

/// A miss in this process only. It may still be a hit in the shared store.
pub(super) struct Miss<S, B, R> {
    request: CacheableRequest,
    body: B,
    handler: Handler<S>,
    /// The entry that was too old for the request.
    stale: Option<Arc<Entry>>,
    /// Set if the handler is to get the request as it came, since its answer can't be stored.
    forwarded_as: Option<Outcome>,
    response_body: PhantomData<fn() -> R>,
}

impl<S: Inner<B, R>, B: Send + 'static, R: InnerBody> Miss<S, B, R> {
    pub(super) fn new(request: CacheableRequest, body: B, handler: Handler<S>) -> Self {
        Self { request, body, handler, stale: None, forwarded_as: None, response_body: PhantomData }
    }

    pub(super) fn answer(self) -> impl Future<Output = (Answer<R, S::Error>, Outcome)> + Send {
        engine::answer(self.request.lookup(), self)
    }

    pub(super) fn require_fresh_for(&mut self, time: Duration) {
        self.request.fresh_for = Some(time);
    }

    pub(super) fn override_ttl(&mut self, ttl: TtlOverride) {
        self.request.ttl_override = Some(ttl);
    }

    /// Returns the body, which the handler can still read.
    pub(super) async fn add_body_to_key(&mut self) -> Result<Bytes, Reason> {
        let CacheableRequest { head, rules, key, .. } = &mut self.request;
        let Some(read) =
            request_body::read_whole(&mut self.body, rules.max_request_body_size).await
        else {
            let mistake = "`key_body()` can't put this type of request body back together; wrap it in `RequestBody::new`";
            return Err(rules.complain(axum::route(head), mistake));
        };
        let body = read.ok_or(Reason::RequestBody)?;
        *key = key_with_body(rules, key, &head.headers, &body)?;
        Ok(body)
    }

    pub(super) async fn bypass(self, report: &Report, reason: Reason) -> Answer<R, S::Error> {
        let (CacheableRequest { mut head, rules, depth, .. }, body, mut handler) =
            self.into_parts();
        nesting::pass(&mut head, &rules, depth);
        report.bypassed(handler.call(Request::from_parts(head, body)).await, reason)
    }

    /// Gives up what it holds for running its handler, before a wait that is not the engine's.
    #[cfg(feature = "semantic")]
    pub(super) fn release_handler(&mut self) {
        self.handler.release();
    }

    pub(super) fn request(&self) -> &CacheableRequest {
        &self.request
    }

    pub(super) fn into_parts(self) -> (CacheableRequest, B, Handler<S>) {
        (self.request, self.body, self.handler)
    }

    /// The outcome of a request whose answer is of no use to the cache.
    fn reason_to_forward(&self, lookup: &Lookup) -> Option<Outcome> {
        let head = &self.request.head;
        let is_ranged = head.headers.contains_key(RANGE);
        match head.method {
            // Its answer has no body to store. It isn't turned into a GET, since the handler here
            // may be one for HEAD alone.
            Method::HEAD => Some(Outcome::Miss(Err(Reason::Head))),
            Method::GET if is_ranged && request_body::empty::<B>().is_none() => {
                Some(Outcome::Miss(Err(Reason::Range)))
            }
            Method::GET
                if self.stale.is_none()
                    && (is_ranged || conditional::is_conditional(&head.headers)) =>
            {
                lookup.last_unshareable_reason().map(Outcome::Bypass)
            }
            _ => None,
        }
    }

    async fn call_handler(self, fill: Box<Fill>) -> Filled<Answer<R, S::Error>> {
        let Self { request, body, handler, stale, forwarded_as, .. } = self;
        let (call, head) = HandlerCall::new(request, stale, &fill);
        let Some(outcome) = forwarded_as else {
            return fill::fill(call, handler, head, body, fill).await;
        };
        let forwarded = fill::forward(&call, handler, head, body, outcome).await;
        let _ = fill.end(Verdict::Inconclusive(outcome.reason().unwrap_or(Reason::Head))).await;
        forwarded
    }
}

impl<S: Inner<B, R>, B: Send + 'static, R: InnerBody> FrontDoor for Miss<S, B, R> {
    type Answer = Answer<R, S::Error>;
    type Rule = CacheableRequest;

    fn rule(&self) -> &CacheableRequest {
        &self.request
    }

    fn on_miss(&mut self, lookup: &Lookup, unusable: Option<&(Arc<Entry>, Reuse)>) -> OnMiss {
        self.stale = unusable.map(|(entry, _)| Arc::clone(entry));
        self.forwarded_as = self.reason_to_forward(lookup);
        let request @ CacheableRequest { head, rules, key, .. } = &self.request;
        request.complain_of_idle_settings();
        // Waiting for a response that is probably someone's own would only double the delay.
        let expects_its_own = request.may_be_personal() && !rules.learned.is_public(key);
        if rules.client_directives(&head.headers).only_if_cached {
            OnMiss::Refuse(Reason::ClientDirective)
        } else if self.forwarded_as.is_some() {
            OnMiss::Forward
        } else if expects_its_own || unusable.is_some_and(|(_, reuse)| *reuse == Reuse::Declined) {
            OnMiss::FillAlone
        } else {
            OnMiss::Coalesce
        }
    }

    fn rule_and_before_waiting(&mut self) -> (&CacheableRequest, impl FnMut() + Send) {
        let Self { request, handler, .. } = self;
        (request, || handler.release())
    }

    async fn fill(self, fill: Box<Fill>) -> Filled<Self::Answer> {
        if self.forwarded_as.is_some() {
            fill.run(|fill| self.call_handler(fill)).await
        } else {
            fill.run_detachable(|fill| self.call_handler(fill), discard).await
        }
    }

    fn refresher(mut self, entry: Arc<Entry>) -> Option<Refresher> {
        if self.request.head.method == Method::HEAD {
            return None;
        }
        conditional::ask_for_whole(&mut self.request.head.headers);
        (self.stale, self.forwarded_as) = (Some(entry), None);
        Some(Box::new(|fill| {
            Box::pin(async { discard(fill.run(|fill| self.call_handler(fill)).await).await })
        }))
    }

    fn refuse(&self, reason: Reason) -> Option<Self::Answer> {
        if reason != Reason::Overloaded {
            // RFC 9111 §5.2.1.7
            return Some(Ok(respond::empty(StatusCode::GATEWAY_TIMEOUT)));
        }
        let mut response = respond::empty(StatusCode::SERVICE_UNAVAILABLE);
        fields::set(
            response.headers_mut(),
            RETRY_AFTER,
            self.request.rules.fill.max_wait.as_secs().max(1),
        );
        fields::set(response.headers_mut(), CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Some(Ok(response))
    }
}

/// Waits until a response that nobody gets has been stored, or given up.
async fn discard<R, E>(filled: Filled<Answer<R, E>>) {
    let Ok(mut response) = filled.answer else { return };
    if let Some(recording) = response.body_mut().take_recording() {
        let _ = recording.await;
    }
}
