//! Who is asking: the extractors that check `Authorization: Token ...`.

mod passwords;
mod tokens;

use axum::extract::FromRequestParts;
use axum::http::header;
use axum::http::request::Parts;

pub use self::passwords::Passwords;
pub use self::tokens::Tokens;
use crate::AppState;
use crate::db::UserId;
use crate::error::{ApiError, Result};

/// A user, or `None` for a request without a token. A bad token is refused.
///
/// It leaves the verified [`UserId`] in the request's extensions, so a token is checked only once.
#[derive(Clone, Copy)]
pub struct Reader(pub Option<UserId>);

impl FromRequestParts<AppState> for Reader {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, state: &AppState) -> Result<Self> {
        if let Some(verified) = request.extensions.get::<UserId>() {
            // The second time is in the handler, which is inside the page's fill.
            if let Some(cache) = request.extensions.get() {
                crate::caching::is_read_by(cache, *verified);
            }
            return Ok(Self(Some(*verified)));
        }
        let Some(authorization) = request.headers.get(header::AUTHORIZATION) else {
            return Ok(Self(None));
        };
        let token = authorization.to_str().ok().and_then(|text| text.strip_prefix("Token "));
        let user = token.and_then(|token| state.tokens.verify(token));
        let user = user.ok_or(ApiError::Unauthorized("token"))?;
        request.extensions.insert(user);
        Ok(Self(Some(user)))
    }
}

/// A user. A request without a good token is refused.
pub struct SignedIn(pub UserId);

impl FromRequestParts<AppState> for SignedIn {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, state: &AppState) -> Result<Self> {
        let Reader(user) = Reader::from_request_parts(request, state).await?;
        user.map(Self).ok_or(ApiError::Unauthorized("token"))
    }
}
