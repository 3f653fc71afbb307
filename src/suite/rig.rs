//! A handler that a test controls, and a client that keeps what it sees.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tower::Service;

/// Longer than any test, so nothing expires by accident.
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
/// How long a test waits for something that should happen, before it fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// A handler over some data with a version. It counts its calls, and can be held at a gate
/// after it has read the version.
#[derive(Clone)]
pub(crate) struct Origin(Arc<State>);

struct State {
    version: AtomicU64,
    calls: watch::Sender<usize>,
    /// How many calls, in the order they began, may finish.
    allowed: watch::Sender<usize>,
}

/// What one call of an [`Origin`] saw.
pub(crate) struct Call {
    /// From 1.
    pub(crate) number: usize,
    /// `v1`, `v2` and so on.
    pub(crate) text: String,
    pub(crate) headers: HeaderMap,
}

impl Origin {
    pub(crate) fn new() -> Self {
        let origin = Self::gated();
        origin.open();
        origin
    }

    pub(crate) fn gated() -> Self {
        Self(Arc::new(State {
            version: AtomicU64::new(1),
            calls: watch::Sender::new(0),
            allowed: watch::Sender::new(0),
        }))
    }

    /// A route that answers with the version.
    pub(crate) fn route(&self) -> MethodRouter {
        self.respond(|call| call.text)
    }

    pub(crate) fn respond<R: IntoResponse>(
        &self,
        respond: impl Fn(Call) -> R + Clone + Send + Sync + 'static,
    ) -> MethodRouter {
        let origin = self.clone();
        let methods = [MethodFilter::POST, MethodFilter::PUT, MethodFilter::DELETE];
        on(
            methods.into_iter().fold(MethodFilter::GET, MethodFilter::or),
            move |headers: HeaderMap| async move {
                respond(Call { headers, ..origin.call().await }).into_response()
            },
        )
    }

    pub(crate) async fn call(&self) -> Call {
        let text = format!("v{}", self.0.version.load(Ordering::SeqCst));
        let mut number = 0;
        self.0.calls.send_modify(|calls| {
            *calls += 1;
            number = *calls;
        });
        let _ = self.0.allowed.subscribe().wait_for(|allowed| *allowed >= number).await;
        Call { number, text, headers: HeaderMap::new() }
    }

    /// Changes the data.
    pub(crate) fn write(&self) {
        self.0.version.fetch_add(1, Ordering::SeqCst);
    }

    pub(crate) fn calls(&self) -> usize {
        *self.0.calls.borrow()
    }

    /// Waits until `count` calls have begun.
    pub(crate) async fn called(&self, count: usize) {
        let mut calls = self.0.calls.subscribe();
        let reached =
            tokio::time::timeout(PATIENCE, calls.wait_for(|calls| *calls >= count)).await.is_ok();
        assert!(reached, "only {} of {count} handler calls began", self.calls());
    }

    /// Lets the first `count` calls finish, and holds the later ones.
    pub(crate) fn allow(&self, count: usize) {
        self.0.allowed.send_replace(count);
    }

    pub(crate) fn open(&self) {
        self.allow(usize::MAX);
    }
}

/// A response, read to its end.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
}

impl Seen {
    pub(crate) async fn read(response: Response) -> Self {
        let (head, body) = response.into_parts();
        let body = to_bytes(body, usize::MAX).await.expect("the body ends cleanly");
        Self { status: head.status, headers: head.headers, body }
    }

    pub(crate) fn text(&self) -> &str {
        str::from_utf8(&self.body).expect("the body is text")
    }

    /// The first line of a header, or an empty string.
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().expect("the header is text"))
    }

    /// The parameters of `Cache-Status`.
    pub(crate) fn outcome(&self) -> &str {
        self.header("cache-status").trim_start_matches("tower-output-cache; ")
    }

    pub(crate) fn is_hit(&self) -> bool {
        self.outcome().starts_with("hit")
    }
}

pub(crate) fn request(method: &str, uri: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let builder = Request::builder().method(method).uri(uri);
    let builder =
        headers.iter().fold(builder, |builder, (name, value)| builder.header(*name, *value));
    builder.body(Body::empty()).expect("the request is well formed")
}

/// The response, with its body unread.
pub(crate) async fn open(app: &Router, request: Request<Body>) -> Response {
    let response = tokio::time::timeout(10 * PATIENCE, app.clone().call(request)).await;
    let Ok(response) = response.expect("the request is answered");
    response
}

pub(crate) async fn send(app: &Router, request: Request<Body>) -> Seen {
    Seen::read(open(app, request).await).await
}

pub(crate) async fn get(app: &Router, uri: &str) -> Seen {
    get_with(app, uri, &[]).await
}

pub(crate) async fn get_with(app: &Router, uri: &str, headers: &[(&str, &str)]) -> Seen {
    send(app, request("GET", uri, headers)).await
}

/// A GET in a task of its own.
pub(crate) fn start(app: &Router, uri: &str, headers: &[(&str, &str)]) -> JoinHandle<Seen> {
    let (app, request) = (app.clone(), request("GET", uri, headers));
    tokio::spawn(async move { send(&app, request).await })
}

pub(crate) fn start_many(app: &Router, uri: &str, count: usize) -> Vec<JoinHandle<Seen>> {
    (0..count).map(|_| start(app, uri, &[])).collect()
}

pub(crate) async fn finish<T>(tasks: impl IntoIterator<Item = JoinHandle<T>>) -> Vec<T> {
    let mut results = Vec::new();
    for task in tasks {
        results.push(task.await.expect("the request's task ends well"));
    }
    results
}

/// Waits until `condition` holds.
pub(crate) async fn eventually<F: Future<Output = bool>>(
    what: &str,
    mut condition: impl FnMut() -> F,
) {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    while !condition().await {
        assert!(tokio::time::Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}
