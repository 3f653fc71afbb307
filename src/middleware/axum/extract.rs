//! The cache as an axum extractor, and its error and response parts as axum's.

use std::convert::Infallible;
use std::fmt;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, IntoResponseParts, Response, ResponseParts};
use http::StatusCode;
use http::header::RETRY_AFTER;
use http::request::Parts;

use crate::{Cache, CacheTags, CacheTtl, Error, ErrorKind, InvalidateTags, NoStore};

/// The rejection of the [`Cache`] extractor where no [`CacheLayer`](crate::CacheLayer) is above
/// the handler: a 500 that names the fix.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MissingCacheLayer;

impl fmt::Display for MissingCacheLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the handler takes a Cache, but {}", crate::middleware::NO_CACHE_LAYER)
    }
}

impl std::error::Error for MissingCacheLayer {}

impl IntoResponse for MissingCacheLayer {
    fn into_response(self) -> Response {
        (StatusCode::INTERNAL_SERVER_ERROR, self.to_string()).into_response()
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        // Not logged: there may be thousands a second, and the statistics count them.
        if self.kind() == ErrorKind::Overloaded {
            return (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "1")], "overloaded")
                .into_response();
        }
        tracing::error!(cause = %self, "a handler returned the cache's error");
        let status = match self.kind() {
            ErrorKind::InvalidInput => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, "the cache failed").into_response()
    }
}

impl<S: Sync> FromRequestParts<S> for Cache {
    type Rejection = MissingCacheLayer;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, MissingCacheLayer> {
        request.extensions.get::<Self>().cloned().ok_or(MissingCacheLayer)
    }
}

impl IntoResponseParts for CacheTags {
    type Error = Infallible;

    fn into_response_parts(self, mut response: ResponseParts) -> Result<ResponseParts, Infallible> {
        response.extensions_mut().get_or_insert_default::<Self>().0.extend(self.0);
        Ok(response)
    }
}

impl IntoResponseParts for InvalidateTags {
    type Error = Infallible;

    fn into_response_parts(self, mut response: ResponseParts) -> Result<ResponseParts, Infallible> {
        crate::middleware::write::promise(&self, response.extensions_mut());
        response.extensions_mut().get_or_insert_default::<Self>().0.extend(self.0);
        Ok(response)
    }
}

macro_rules! extension_part {
    ($($part:ty),+) => {$(
        impl IntoResponseParts for $part {
            type Error = Infallible;

            fn into_response_parts(self, mut response: ResponseParts) -> Result<ResponseParts, Infallible> {
                response.extensions_mut().insert(self);
                Ok(response)
            }
        }
    )+};
}

extension_part!(CacheTtl, NoStore);
