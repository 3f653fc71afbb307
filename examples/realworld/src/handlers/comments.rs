//! An article's comments.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::named;
use crate::auth::{Reader, SignedIn};
use crate::caching;
use crate::db::Db;
use crate::error::{Result, refuse_blank};
use crate::extract::{JsonBody, Path};

#[derive(Deserialize)]
pub struct CommentBody {
    comment: NewComment,
}

#[derive(Deserialize)]
struct NewComment {
    body: String,
}

pub async fn list(
    State(db): State<Db>,
    Reader(reader): Reader,
    Path(slug): Path<String>,
) -> Result<impl IntoResponse> {
    let article = db.article_id(&slug).await?;
    let comments = db.comments(reader, article).await?;
    Ok((caching::shows_comments(article, &comments), named("comments", comments)))
}

pub async fn add(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(slug): Path<String>,
    JsonBody(CommentBody { comment: new }): JsonBody<CommentBody>,
) -> Result<impl IntoResponse> {
    refuse_blank(&[("body", Some(&new.body))])?;
    let comment = db.add_comment(user, &slug, &new.body).await?;
    Ok((caching::comment_added_or_deleted(&comment), named("comment", comment)))
}

pub async fn delete(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path((slug, id)): Path<(String, i64)>,
) -> Result<impl IntoResponse> {
    let comment = db.delete_comment(user, &slug, id).await?;
    Ok((caching::comment_added_or_deleted(&comment), StatusCode::NO_CONTENT))
}
