//! One article: reading, writing and favoriting it.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::named;
use crate::auth::{Reader, SignedIn};
use crate::caching;
use crate::db::{ArticleChanges, Db, NewArticle};
use crate::error::{Result, refuse_blank};
use crate::extract::{JsonBody, Path};

#[derive(Deserialize)]
pub struct ArticleBody<T> {
    article: T,
}

pub async fn show(
    State(db): State<Db>,
    Reader(reader): Reader,
    Path(slug): Path<String>,
) -> Result<impl IntoResponse> {
    let article = db.article(reader, &slug).await?;
    Ok((caching::shows_article(&article), named("article", article)))
}

pub async fn publish(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    JsonBody(ArticleBody { article: new }): JsonBody<ArticleBody<NewArticle>>,
) -> Result<impl IntoResponse> {
    refuse_blank(&[
        ("title", Some(&new.title)),
        ("description", Some(&new.description)),
        ("body", Some(&new.body)),
    ])?;
    for topic in &new.topics {
        refuse_blank(&[("tagList", Some(topic))])?;
    }
    let article = db.publish_article(user, new).await?;
    Ok((
        StatusCode::CREATED,
        caching::article_added_or_deleted(&article),
        named("article", article),
    ))
}

pub async fn edit(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(slug): Path<String>,
    JsonBody(ArticleBody { article: changes }): JsonBody<ArticleBody<ArticleChanges>>,
) -> Result<impl IntoResponse> {
    refuse_blank(&[
        ("title", changes.title.as_ref()),
        ("description", changes.description.as_ref()),
        ("body", changes.body.as_ref()),
    ])?;
    let article = db.edit_article(user, &slug, changes).await?;
    Ok((caching::article_edited(&article), named("article", article)))
}

pub async fn delete(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(slug): Path<String>,
) -> Result<impl IntoResponse> {
    let article = db.delete_article(user, &slug).await?;
    Ok((caching::article_added_or_deleted(&article), StatusCode::NO_CONTENT))
}

pub async fn favorite(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(slug): Path<String>,
) -> Result<impl IntoResponse> {
    let article = db.set_favorite(user, &slug, true).await?;
    Ok((caching::favorite_changed(user, &article), named("article", article)))
}

pub async fn unfavorite(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Path(slug): Path<String>,
) -> Result<impl IntoResponse> {
    let article = db.set_favorite(user, &slug, false).await?;
    Ok((caching::favorite_changed(user, &article), named("article", article)))
}
