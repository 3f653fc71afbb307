//! Lists of articles, the feed, and the list of topics.

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use serde::Deserialize;

use super::named;
use crate::auth::{Reader, SignedIn};
use crate::caching;
use crate::db::{ArticleList, Db, Filter, Paging};
use crate::error::Result;
use crate::extract::Query;

#[derive(Deserialize)]
pub struct Search {
    tag: Option<String>,
    author: Option<String>,
    favorited: Option<String>,
}

pub async fn articles(
    State(db): State<Db>,
    Reader(reader): Reader,
    Query(search): Query<Search>,
    Query(paging): Query<Paging>,
) -> Result<impl IntoResponse> {
    let Some(filter) = look_up_users(&db, search).await? else {
        return Ok(Json(ArticleList::default()).into_response());
    };
    let list = db.articles(reader, &filter, paging).await?;
    Ok((caching::shows_search(&filter, &list), Json(list)).into_response())
}

pub async fn feed(
    State(db): State<Db>,
    SignedIn(user): SignedIn,
    Query(paging): Query<Paging>,
) -> Result<impl IntoResponse> {
    let filter = Filter { authors: Some(db.followed_by(user).await?), ..Filter::default() };
    let list = db.articles(Some(user), &filter, paging).await?;
    Ok((caching::shows_feed(&filter, &list), Json(list)))
}

pub async fn topics(State(db): State<Db>) -> Result<impl IntoResponse> {
    Ok(named("tags", db.topics().await?))
}

/// Turns the search's usernames into ids. `None` if it names a user who doesn't exist.
async fn look_up_users(db: &Db, search: Search) -> Result<Option<Filter>> {
    let mut filter = Filter { topic: search.tag, ..Filter::default() };
    if let Some(username) = search.author {
        let Some(author) = db.user_id(&username).await? else { return Ok(None) };
        filter.authors = Some(vec![author]);
    }
    if let Some(username) = search.favorited {
        let Some(user) = db.user_id(&username).await? else { return Ok(None) };
        filter.favorited_by = Some(user);
    }
    Ok(Some(filter))
}
