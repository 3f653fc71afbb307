//! Answers in JSON, and requests' bodies.

use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::{Error, ErrorKind};

const MAX_BYTES: usize = 1 << 20;
const READ_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Json(pub(super) Value);

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], format!("{}\n", self.0)).into_response()
    }
}

/// An error, answered as `{"error": cause}`. One that the page can cause also has a `code`, for which the page
/// has words of its own.
pub(super) struct Problem {
    status: StatusCode,
    cause: String,
    code: Option<&'static str>,
}

impl Problem {
    pub(super) fn new(status: StatusCode, cause: impl Into<String>) -> Self {
        Self { status, cause: cause.into(), code: None }
    }

    pub(super) fn bad_request(cause: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub(super) fn store(error: Error) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string()).coded("store")
    }

    /// For a change that this instance has made, and goes on sending to the store.
    pub(super) fn unconfirmed(error: Error) -> Self {
        let cause =
            format!("{error}; it applies on this instance, and will be sent to the store again");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause).coded("will-retry")
    }

    pub(super) fn of_control(error: Error) -> Self {
        match error.kind() {
            ErrorKind::InvalidInput => Self::bad_request(error.to_string()).coded("route"),
            _ => Self::unconfirmed(error),
        }
    }

    pub(super) fn coded(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut answer = json!({ "error": self.cause });
        if let Some(code) = self.code {
            answer["code"] = json!(code);
        }
        (self.status, Json(answer)).into_response()
    }
}

/// `shape` says what the body should be.
pub(super) async fn read_json<T: DeserializeOwned>(body: Body, shape: &str) -> Result<T, Problem> {
    let late = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            format!("the body took more than {READ_TIMEOUT:?}"),
        )
    };
    let large = |_| {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 1 MiB, or was cut off")
    };
    let body =
        timeout(READ_TIMEOUT, to_bytes(body, MAX_BYTES)).await.map_err(late)?.map_err(large)?;
    // Windows tools start a file with a byte-order mark.
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body).trim_ascii();
    match body.first() {
        None => Err(Problem::bad_request(format!("the request is empty; send {shape}"))),
        Some(b'{') => serde_json::from_slice(body)
            .map_err(|error| Problem::bad_request(format!("{error}; send {shape}"))),
        Some(_) => Err(Problem::bad_request(format!("the body is not {shape}, in UTF-8"))),
    }
}
