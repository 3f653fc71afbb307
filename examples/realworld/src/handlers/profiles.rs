//! Profiles and follows.

use axum::extract::State;
use axum::response::IntoResponse;

use super::named;
use crate::auth::{Reader, SignedIn};
use crate::caching;
use crate::db::Db;
use crate::error::Result;
use crate::extract::Path;

pub async fn show(
    State(db): State<Db>,
    Reader(reader): Reader,
    Path(username): Path<String>,
) -> Result<impl IntoResponse> {
    let profile = db.profile(reader, &username).await?;
    Ok((caching::shows_profile(&profile), named("profile", profile)))
}

pub async fn follow(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(username): Path<String>,
) -> Result<impl IntoResponse> {
    let profile = db.set_following(user, &username, true).await?;
    Ok((caching::follow_changed(user), named("profile", profile)))
}

pub async fn unfollow(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(username): Path<String>,
) -> Result<impl IntoResponse> {
    let profile = db.set_following(user, &username, false).await?;
    Ok((caching::follow_changed(user), named("profile", profile)))
}
