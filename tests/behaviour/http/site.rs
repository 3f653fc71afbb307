//! A cached service whose answers a test scripts.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::error_handling::HandleErrorLayer;
use http::{HeaderMap, Request, Response, StatusCode};
use tower::ServiceBuilder;
use tower_output_cache::{Cache, CacheLayer, CachePolicy};

use crate::support::*;

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const CC: &str = "cache-control";
/// A `Date` that is ahead of the clock, so that the wall clock adds nothing to a response's age.
pub(crate) const DATE: &str = "Sun, 06 Nov 2044 08:00:00 GMT";
pub(crate) const EARLIER: &str = "Sun, 06 Nov 2044 07:00:00 GMT";
pub(crate) const LATER: &str = "Sun, 06 Nov 2044 09:00:00 GMT";

pub(crate) type Fields<'a> = &'a [(&'a str, &'a str)];

/// Its body is the origin's version. A service error is a 502 outside the cache.
pub(crate) struct Site {
    pub(crate) app: Router,
    pub(crate) cache: Cache,
    pub(crate) origin: Origin,
    script: Arc<Mutex<Script>>,
}

#[derive(Default)]
struct Script {
    /// `None` is a service error.
    answer: Option<(StatusCode, HeaderMap)>,
    asked: HeaderMap,
}

impl Site {
    /// A site that answers 200 with `fields`.
    pub(crate) fn new(policy: CachePolicy, fields: Fields<'_>) -> Self {
        let (cache, origin) = (Cache::memory(), Origin::new());
        let script = Arc::<Mutex<Script>>::default();
        let shared = (origin.clone(), Arc::clone(&script));
        let service = ServiceBuilder::new()
            .layer(HandleErrorLayer::new(async |_: &str| StatusCode::BAD_GATEWAY))
            .layer(CacheLayer::new(cache.clone()).default_policy(policy))
            .service_fn(move |request| respond(shared.clone(), request));
        let site = Self { app: Router::new().fallback_service(service), cache, origin, script };
        site.answer(200, fields);
        site
    }

    /// A site under `from_headers()`.
    pub(crate) fn shared(fields: Fields<'_>) -> Self {
        Self::new(CachePolicy::from_headers(), fields)
    }

    /// Gets a first response, changes the data, and lets `time` pass.
    pub(crate) async fn aged(self, time: Duration) -> Self {
        self.get(&[]).await;
        self.origin.write();
        tokio::time::advance(time).await;
        self
    }

    pub(crate) fn answer(&self, status: u16, fields: Fields<'_>) {
        let headers = request("GET", "/", fields).into_parts().0.headers;
        self.script.lock().unwrap().answer = Some((status.try_into().unwrap(), headers));
    }

    pub(crate) fn fail(&self) {
        self.script.lock().unwrap().answer = None;
    }

    pub(crate) async fn get(&self, fields: Fields<'_>) -> Seen {
        self.send("GET", fields).await
    }

    pub(crate) async fn send(&self, method: &str, fields: Fields<'_>) -> Seen {
        send(&self.app, request(method, "/1", fields)).await
    }

    /// Whether a request with `second` is a hit after one with `first`.
    pub(crate) async fn reuses(&self, first: Fields<'_>, second: Fields<'_>) -> bool {
        self.get(first).await;
        self.get(second).await.is_hit()
    }

    /// A field of the last request that reached the handler.
    pub(crate) fn asked(&self, name: &str) -> Option<String> {
        Some(self.script.lock().unwrap().asked.get(name)?.to_str().unwrap().to_owned())
    }
}

async fn respond(
    (origin, script): (Origin, Arc<Mutex<Script>>),
    request: Request<Body>,
) -> Result<Response<Body>, &'static str> {
    script.lock().unwrap().asked = request.into_parts().0.headers;
    let text = origin.call().await.text;
    let (status, headers) = script.lock().unwrap().answer.clone().ok_or("unreachable")?;
    let bodiless = matches!(status.as_u16(), 204 | 304);
    let mut response = Response::new(if bodiless { Body::empty() } else { text.into() });
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

/// On a paused clock, returns once every other task has done all it can.
pub(crate) async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// A body of unknown length, each of whose chunks takes a millisecond.
pub(crate) fn trickle(chunks: Vec<Result<&'static str, &'static str>>) -> Body {
    use futures_util::StreamExt;
    Body::from_stream(futures_util::stream::iter(chunks).then(async |chunk| {
        settle().await;
        chunk
    }))
}

#[track_caller]
pub(crate) fn assert_seen(seen: &Seen, status: u16, text: &str) {
    assert_eq!((seen.status.as_u16(), seen.text()), (status, text), "{seen:?}");
}
