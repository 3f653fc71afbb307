//! All of the caching: how each route is cached, what each page shows, and what each write changes.
//!
//! A page is tagged with everything that it shows, and a write invalidates the tags of what it has
//! changed.
//!
//! | Tag | Stands for |
//! | --- | --- |
//! | `user:7` | That user's name, bio and image |
//! | `follows-of:7` | Whom that user follows |
//! | `favorites-of:7` | Which articles that user has favorited |
//! | `articles-by:7` | Which articles that user has written |
//! | `article:3` | That article's slug, text and favorites |
//! | `comments-on:3` | That article's comments |
//! | `topic:tea` | Which articles have that topic |
//! | `topic:` | Which articles there are at all |
//! | `username:ann`, `slug:my-title` | Who or what has that name, if anything |
//!
//! Most tags hold ids, so a rename needn't know the old name. A page that found nothing has no id
//! to go by, so the policies add the name that was asked for.

use std::time::Duration;

use axum::http::StatusCode;
use tower_output_cache::{Cache, CachePolicy, CacheTags, InvalidateTags};

use crate::db::{Article, ArticleId, ArticleList, Comment, Filter, Profile, User, UserId};

const TTL: Duration = Duration::from_secs(600);
const NOT_FOUND_TTL: Duration = Duration::from_secs(60);

// How each route is cached.

/// An entry for each user whom the `Reader` extractor has verified, and one for anonymous readers.
pub fn per_reader() -> CachePolicy {
    CachePolicy::ttl(TTL)
        .status_ttl(StatusCode::NOT_FOUND, NOT_FOUND_TTL)
        .per_user_by(|request| request.extensions.get::<UserId>().copied())
        .share_anonymous()
}

pub fn by_username() -> CachePolicy {
    per_reader().tag("username:{username}")
}

pub fn by_slug() -> CachePolicy {
    per_reader().tag("slug:{slug}")
}

/// A list without `?tag=` gets `topic:`, which every new or deleted article invalidates.
pub fn by_search() -> CachePolicy {
    per_reader().tag("topic:{?tag}").tag("username:{?author}").tag("username:{?favorited}")
}

pub fn for_everyone() -> CachePolicy {
    CachePolicy::ttl(TTL).public().tag("topic:")
}

// What each page shows.

/// Every profile on a page says whether its reader follows it. The `Reader` extractor calls this.
pub fn is_read_by(cache: &Cache, reader: UserId) {
    cache.depends_on(format!("follows-of:{reader}"));
}

pub fn shows_profile(profile: &Profile) -> CacheTags {
    CacheTags::new(format!("user:{}", profile.id))
}

pub fn shows_article(article: &Article) -> CacheTags {
    CacheTags::new(article_tags(article))
}

pub fn shows_comments(on: ArticleId, comments: &[Comment]) -> CacheTags {
    let authors = comments.iter().map(|comment| format!("user:{}", comment.author.id));
    CacheTags::new(authors.chain([format!("comments-on:{on}")]))
}

pub fn shows_search(filter: &Filter, list: &ArticleList) -> CacheTags {
    let mut tags = CacheTags::new(list.articles.iter().flat_map(article_tags));
    // The search named these users, so it finds nothing once they are renamed.
    let named = filter.authors.iter().flatten().chain(&filter.favorited_by);
    tags.extend(named.map(|user| format!("user:{user}")));
    tags.extend(filter.favorited_by.map(|user| format!("favorites-of:{user}")));
    tags
}

pub fn shows_feed(filter: &Filter, list: &ArticleList) -> CacheTags {
    let followed = filter.authors.iter().flatten().map(|user| format!("articles-by:{user}"));
    CacheTags::new(list.articles.iter().flat_map(article_tags).chain(followed))
}

fn article_tags(article: &Article) -> [String; 2] {
    [format!("article:{}", article.id), format!("user:{}", article.author.id)]
}

// What each write changes.

pub fn user_saved(user: &User) -> InvalidateTags {
    InvalidateTags::new([format!("user:{}", user.id), format!("username:{}", user.username)])
}

pub fn follow_changed(follower: UserId) -> InvalidateTags {
    InvalidateTags::new(format!("follows-of:{follower}"))
}

pub fn favorite_changed(user: UserId, article: &Article) -> InvalidateTags {
    InvalidateTags::new([format!("article:{}", article.id), format!("favorites-of:{user}")])
}

pub fn comment_added_or_deleted(comment: &Comment) -> InvalidateTags {
    InvalidateTags::new(format!("comments-on:{}", comment.article))
}

/// Its comments are found by its slug, so they move when that changes.
pub fn article_edited(Article { id, slug, .. }: &Article) -> InvalidateTags {
    InvalidateTags::new([
        format!("article:{id}"),
        format!("comments-on:{id}"),
        format!("slug:{slug}"),
    ])
}

/// Every page of a list that holds the article changes, since the pages shift and carry a count.
pub fn article_added_or_deleted(article: &Article) -> InvalidateTags {
    let mut tags = InvalidateTags::new(article.topics.iter().map(|topic| format!("topic:{topic}")));
    tags.extend(["topic:".to_owned(), format!("articles-by:{}", article.author.id)]);
    tags.extend([format!("slug:{}", article.slug)]);
    tags
}
