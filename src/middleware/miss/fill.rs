//! Running the handler for a miss.

use std::pin::pin;
use std::sync::Arc;

use http::request::Parts;
use http::{Method, Request, Response, StatusCode};

use super::call::HandlerCall;
use super::request::Answer;
use super::storing::{self, Handled};
use crate::Reason;
use crate::engine::{Fill, Filled, Verdict};
use crate::http::{conditional, fields, lifetimes};
use crate::middleware::body::request as request_body;
use crate::middleware::handler::Handler;
use crate::middleware::hit::respond;
use crate::middleware::{CacheBody, Inner, InnerBody, axum, nesting};
use crate::policy::body::ask_for_readable_coding;
use crate::policy::rules::Mode;
use crate::store::entry::Entry;
use crate::store::reuse::Failure;
use crate::telemetry::Outcome;

/// Gets the whole response from the handler, stores it if it may, and answers the client from it.
pub(super) async fn fill<S: Inner<B, R>, B: Send + 'static, R: InnerBody>(
    call: HandlerCall,
    mut handler: Handler<S>,
    head: Parts,
    body: B,
    fill: Box<Fill>,
) -> Filled<Answer<R, S::Error>> {
    let second_request = request_body::empty::<B>().filter(|_| call.wants_range());
    let second_request = second_request.map(|body| (head.clone(), body, fill.hold_cap()));
    let (response, reason, failure) =
        match ask_for_whole(&call, &mut handler, head, body, fill).await {
            Ok(Handled::Answered(response, outcome)) => {
                return Filled { answer: Ok(response), outcome, failure: None };
            }
            Ok(Handled::Unstored(response, reason, failure)) => (response, reason, failure),
            Err(error) => return service_error(error),
        };
    let has_fallback = failure.is_some_and(|failure| call.stale_can_stand_in(failure));
    match second_request {
        // Only the handler can give a part of a large body without reading all of it.
        Some((head, body, _cap)) if response.status() == StatusCode::OK && !has_fallback => {
            drop(response);
            forward(&call, handler, head, body, Outcome::Miss(Err(Reason::Range))).await
        }
        _ => {
            let Parts { method, headers, .. } = &call.request.head;
            let answer = Ok(respond::unless_not_modified(response, method, headers));
            Filled { answer, outcome: Outcome::Miss(Err(reason)), failure }
        }
    }
}

/// Gives the handler the request with its range and conditions, for a response that won't be stored.
pub(super) async fn forward<S: Inner<B, R>, B, R: InnerBody>(
    call: &HandlerCall,
    mut handler: Handler<S>,
    mut head: Parts,
    body: B,
    mut outcome: Outcome,
) -> Filled<Answer<R, S::Error>> {
    let request = &call.request;
    // A cache downstream may keep this response where ours doesn't.
    let is_offered =
        matches!(outcome.reason(), Some(Reason::Head | Reason::Range | Reason::TooLarge));
    let hidden_cookies = is_offered.then(|| request.hide_cookies(&mut head)).flatten();
    nesting::pass_for_fill(&mut head, &request.rules, request.depth, &[], hidden_cookies);
    let before = match is_offered {
        true => Some(Box::pin(Fill::bare(request.lookup())).await),
        false => None,
    };
    let (mut head, body) = match handler.call(Request::from_parts(head, body)).await {
        Ok(response) if is_offered && !nesting::is_decided(&response) => response.into_parts(),
        Ok(response) => return forwarded(response, outcome),
        Err(error) => return service_error(error),
    };
    if let Some(declared) = call.add_downstream_headers(&mut head)
        && let Some(before) = before.filter(|_| lifetimes::states_lifetime(&head.headers))
        && Box::pin(before.is_overtaken(&declared)).await
    {
        outcome = Outcome::Miss(Err(Reason::Invalidated));
    }
    forwarded(Response::from_parts(head, body), outcome)
}

fn forwarded<R, E>(response: Response<R>, outcome: Outcome) -> Filled<Answer<R, E>> {
    let failure = response.status().is_server_error().then_some(Failure::BadOrLate);
    Filled { answer: Ok(response.map(CacheBody::inner)), outcome, failure }
}

/// Asks the handler for the whole response, or whether the stale one is still good.
async fn ask_for_whole<S: Inner<B, R>, B, R: InnerBody>(
    call: &HandlerCall,
    handler: &mut Handler<S>,
    mut head: Parts,
    body: B,
    fill: Box<Fill>,
) -> Result<Handled<R>, S::Error> {
    let (rules, depth) = (&call.request.rules, call.request.depth);
    let revalidated = entry_to_revalidate(call, &fill).await;
    let route = axum::route(&head).map(str::to_owned);
    let site = nesting::site(&head, route.as_deref(), rules, depth);
    let withheld = conditional::CLIENT_CONDITIONS;
    let withheld = if head.method == Method::POST { &[] } else { &withheld[..] };
    let hidden_cookies = call.request.hide_cookies(&mut head);
    let outer_fill = nesting::pass_for_fill(&mut head, rules, depth, withheld, hidden_cookies);
    ask_for_readable_coding(rules, &mut head.headers);
    if let Some(Entry { content, .. }) = revalidated.as_deref() {
        for (name, value) in conditional::validators(&content.headers, content.made_etag) {
            fields::set(&mut head.headers, name, value);
        }
    }

    let mut answer = pin!(handler.call(Request::from_parts(head, body)));
    match outer_fill.unless_claimed(answer.as_mut()).await {
        Ok(Ok(response)) => Ok(conclude(call, fill, response, revalidated).await),
        Ok(Err(error)) => {
            let verdict = Verdict::Failed(Reason::ServiceError, Some(Failure::Service));
            let _ = Box::pin(fill.end(verdict)).await;
            Err(error)
        }
        Err(result) => {
            rules.learned.note_inner_policy(site);
            let _ = Box::pin(fill.end(Verdict::Unshareable(Reason::InnerPolicy))).await;
            let response = if let Some(result) = result { result? } else { answer.await? };
            Ok(Handled::Answered(
                response.map(CacheBody::inner),
                Outcome::Bypass(Reason::InnerPolicy),
            ))
        }
    }
}

/// The stale entry, if the handler is to be asked whether that is still good.
async fn entry_to_revalidate(call: &HandlerCall, fill: &Fill) -> Option<Arc<Entry>> {
    let (request, stale) = (&call.request, &call.stale.as_ref()?.content);
    if request.head.method != Method::GET || request.rules.mode != Mode::FromHeaders {
        return None;
    }
    conditional::validators(&stale.headers, stale.made_etag).next()?;
    // An invalidation may have come after the first look-up and before the fill took its stamps.
    // Neither would show it, and a 304 would then renew an invalidated body. So look again. The
    // commit catches any later one.
    let mut lookup = fill.lookup().anew();
    Some(lookup.find(&|names| request.variant_key(names)).await?.entry)
}

async fn conclude<R: InnerBody>(
    call: &HandlerCall,
    fill: Box<Fill>,
    response: Response<R>,
    revalidated: Option<Arc<Entry>>,
) -> Handled<R> {
    // Even under a policy that stores this status, it must not replace a useful entry.
    if response.status().is_server_error() && call.stale_can_stand_in(Failure::BadOrLate) {
        let failure = Some(Failure::BadOrLate);
        let _ = Box::pin(fill.end(Verdict::Failed(Reason::Status, failure))).await;
        return Handled::Unstored(response.map(CacheBody::inner), Reason::Status, failure);
    }
    match revalidated {
        Some(entry) if response.status() == StatusCode::NOT_MODIFIED => {
            storing::renew(call, fill, &entry, response.into_parts().0).await
        }
        _ => storing::store(call, fill, response).await,
    }
}

fn service_error<R, E>(error: E) -> Filled<Answer<R, E>> {
    let outcome = Outcome::Miss(Err(Reason::ServiceError));
    Filled { answer: Err(error), outcome, failure: Some(Failure::Service) }
}
