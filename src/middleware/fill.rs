//! Running the handler for a fill.

use std::future::poll_fn;
use std::sync::Arc;

use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::request::Parts;
use http::{HeaderName, Method, Request, Response, StatusCode};

use super::call::Call;
use super::exchange::{Answer, Exchange};
use super::storing::Reply;
use super::{CacheBody, Inner, InnerBody, answer, nesting, request_body, router};
use crate::Reason;
use crate::engine::Fill;
use crate::http::conditional;
use crate::policy::reuse::Failure;
use crate::policy::rules::{Mode, Place};
use crate::store::entry::Entry;
use crate::telemetry::Outcome;

/// The fields by which a client asks for less than the whole response.
pub(super) const CLIENT_CONDITIONS: [HeaderName; 4] =
    [IF_NONE_MATCH, IF_MODIFIED_SINCE, RANGE, IF_RANGE];

impl<S, B: Send + 'static> Exchange<S, B> {
    /// `stale` is the entry being replaced, and `passed` why the last response was unshareable.
    pub(super) async fn fill<R: InnerBody>(
        self,
        fill: Box<Fill>,
        stale: Option<Arc<Entry>>,
        passed: Option<Reason>,
    ) -> Result<Answer<R>, S::Error>
    where
        S: Inner<B, R>,
    {
        let Self { mut service, parts, body, subject } = self;
        let ranged = parts.method == Method::GET && parts.headers.contains_key(RANGE);
        let again = ranged.then(|| parts.clone()).zip(request_body::empty::<B>());
        let revalidates = parts.method == Method::GET
            && subject.rules.mode == Mode::FromHeaders
            && stale.as_ref().is_some_and(|stale| {
                conditional::validators(&stale.content.headers, stale.content.made_etag)
                    .next()
                    .is_some()
            });
        // Now that the fill has begun, it notices any invalidation that this look-up doesn't.
        let validated = if revalidates { subject.look_up_anew(&parts.headers).await } else { None };

        let call = Call::new(subject, &parts, stale, passed);
        let (response, reason) = match call.run(&mut service, parts, body, fill, validated).await? {
            Reply::Done(answer) => return Ok(answer),
            Reply::Unstored(response, reason) => (response, reason),
        };
        match again {
            // Only the handler can give a part of a large body without reading all of it.
            Some((parts, body)) if response.status() == StatusCode::OK => {
                drop(response);
                poll_fn(|cx| service.poll_ready(cx)).await?;
                let again = Self { service, parts, body, subject: call.subject };
                again.forward(Outcome::Miss(Err(Reason::Range)), None).await
            }
            _ => Ok((
                answer::unless_not_modified(response, &call.method, &call.asked),
                Outcome::Miss(Err(reason)),
            )),
        }
    }
}

impl Call {
    /// Asks the handler for the whole response, or whether `validated` is still good.
    async fn run<S: Inner<B, R>, B, R: InnerBody>(
        &self,
        service: &mut S,
        mut parts: Parts,
        body: B,
        fill: Box<Fill>,
        validated: Option<Arc<Entry>>,
    ) -> Result<Reply<R>, S::Error> {
        let place = Place { depth: self.subject.depth, post: self.method == Method::POST };
        let route = router::route(&parts).map(str::to_owned);
        let withheld = CLIENT_CONDITIONS;
        let claim = nesting::pass_for_fill(
            &mut parts,
            place.depth,
            if place.post { &[] } else { &withheld },
        );
        if let Some(entry) = &validated {
            for (name, value) in
                conditional::validators(&entry.content.headers, entry.content.made_etag)
            {
                crate::http::fields::set(&mut parts.headers, name, value);
            }
        }

        let mut fill = Some(fill);
        let step_aside = || {
            route.inspect(|route| self.subject.rules.learned.note_inner_policy(route, place));
            fill.take().into_iter().for_each(|fill| fill.decline(Reason::InnerPolicy));
        };
        let result = claim.watch(service.call(Request::from_parts(parts, body)), step_aside).await;
        match fill {
            Some(fill) => self.conclude(fill, result, validated).await,
            None => Ok(Reply::Done((
                result?.map(CacheBody::inner),
                Outcome::Bypass(Reason::InnerPolicy),
            ))),
        }
    }

    async fn conclude<R: InnerBody, E>(
        &self,
        fill: Box<Fill>,
        result: Result<Response<R>, E>,
        validated: Option<Arc<Entry>>,
    ) -> Result<Reply<R>, E> {
        if let Some(failure) = Failure::of(&result).filter(|&failure| self.outlives(failure)) {
            fill.fail();
            return Ok(match self.fall_back(failure).await {
                Some(answer) => Reply::Done(answer),
                None => Reply::Unstored(result?.map(CacheBody::inner), Reason::Status),
            });
        }
        match (result, validated) {
            (Err(error), _) => {
                self.give_up(fill, Reason::ServiceError, Some(Failure::Service));
                Err(error)
            }
            (Ok(response), Some(entry)) if response.status() == StatusCode::NOT_MODIFIED => {
                Ok(Reply::Done(self.renew(fill, &entry, response.into_parts().0).await))
            }
            (Ok(response), _) => Ok(self.store(fill, response).await),
        }
    }
}
