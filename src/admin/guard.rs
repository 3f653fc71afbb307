//! Who may use the routes.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, StatusCode};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::json::Problem;
use crate::http::fields::media_type;
use crate::http::list::split_once;

const SHORTEST_TOKEN: usize = 16;
const WEAK_TOKEN: &str = "the admin routes are off: their token must have at least 16 characters, all printable ASCII; \
                          make one with `openssl rand -hex 32`";

#[derive(Clone, Copy)]
pub(super) enum Guard {
    /// Digests are compared, so that the time taken tells nothing of the token's length either.
    Token([u8; 32]),
    WeakToken,
    App,
}

impl Guard {
    pub(super) fn token(token: &str) -> Self {
        // A token read from a file ends in a newline, which no header can.
        let token = token.trim();
        if token.len() < SHORTEST_TOKEN || !token.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        {
            tracing::error!("{WEAK_TOKEN}");
            return Self::WeakToken;
        }
        Self::Token(Sha256::digest(token).into())
    }
}

pub(super) async fn check(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    match guard {
        Guard::WeakToken => {
            Problem::new(StatusCode::INTERNAL_SERVER_ERROR, WEAK_TOKEN.to_owned()).into_response()
        }
        Guard::Token(expected)
            if !bool::from(Sha256::digest(bearer(headers))[..].ct_eq(&expected)) =>
        {
            let problem = Problem::new(
                StatusCode::UNAUTHORIZED,
                "send the admin token as `Authorization: Bearer <token>`".to_owned(),
            );
            ([(WWW_AUTHENTICATE, "Bearer")], problem).into_response()
        }
        // The app may guard with cookies, and another site's form can't send this type.
        Guard::App
            if !request.method().is_safe()
                && !media_type(headers).eq_ignore_ascii_case(b"application/json") =>
        {
            Problem::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "send `Content-Type: application/json`".to_owned(),
            )
            .into_response()
        }
        Guard::Token(_) | Guard::App => next.run(request).await,
    }
}

fn bearer(headers: &HeaderMap) -> &[u8] {
    match headers.get(AUTHORIZATION).map(|value| split_once(value.as_bytes().trim_ascii(), b' ')) {
        Some((scheme, Some(token))) if scheme.eq_ignore_ascii_case(b"bearer") => token.trim_ascii(),
        _ => &[],
    }
}
