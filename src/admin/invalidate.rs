//! `POST /invalidate` and `POST /expire`

use axum::body::Body;
use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::json::{Json, Problem, read_json};
use crate::Cache;
use crate::cache::parse_path;
use crate::store::outdated::{Ending, Outdated};
use crate::telemetry::mistakes::{NO_WILDCARDS, looks_like_a_pattern, looks_like_a_template};

const MAX_NAMES: usize = 10_000;
const SHAPE: &str =
    "a JSON object with any of `tags`, `namespaces`, `paths` (lists of strings) and `all` (true)";

/// `null` is taken for absent, as some languages write an empty list that way.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Targets {
    tags: Option<Vec<String>>,
    namespaces: Option<Vec<String>>,
    paths: Option<Vec<String>>,
    all: Option<bool>,
}

pub(super) async fn invalidate(State(cache): State<Cache>, body: Body) -> Result<Json, Problem> {
    end(&cache, body, Ending::Invalidated).await
}

pub(super) async fn expire(State(cache): State<Cache>, body: Body) -> Result<Json, Problem> {
    end(&cache, body, Ending::Expired).await
}

async fn end(cache: &Cache, body: Body, ending: Ending) -> Result<Json, Problem> {
    let Targets { tags, namespaces, paths, all } = read_json(body, SHAPE).await?;
    let ([tags, namespaces, paths], all) =
        ([tags, namespaces, paths].map(Option::unwrap_or_default), all == Some(true));

    let count = tags.len() + namespaces.len() + paths.len();
    if count == 0 && !all {
        return Err(Problem::bad_request(format!("the request is empty; send {SHAPE}")));
    } else if count > MAX_NAMES {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the request names {count} things, and the limit is {MAX_NAMES}"),
        ));
    } else if tags.iter().chain(&namespaces).any(String::is_empty) {
        return Err(Problem::bad_request("a tag or namespace is an empty string").coded("name"));
    }
    let mut outdated = Vec::from_iter(all.then(Outdated::all));
    outdated.extend(tags.iter().map(|tag| Outdated::tag(tag)));
    outdated.extend(namespaces.iter().map(|namespace| Outdated::namespace(namespace)));
    for (index, path) in paths.iter().enumerate() {
        outdated.push(parse_path(path).map_err(|error| {
            Problem::bad_request(format!("paths[{index}]: {error}")).coded("path")
        })?);
    }

    let outdated = outdated.into_iter().map(|outdated| outdated.ending(ending)).collect();
    cache.engine().invalidate(outdated).await.map_err(Problem::unconfirmed)?;
    let warning = warning(&tags, &namespaces, &paths);
    let (tags, namespaces, paths) = (tags.len(), namespaces.len(), paths.len());
    let soft = ending == Ending::Expired;
    tracing::info!(tags, namespaces, paths, all, soft, "invalidated through the admin route");
    let mut answer = json!({ "tags": tags, "namespaces": namespaces, "paths": paths, "all": all });
    if let Some(warning) = warning {
        answer["warning"] = json!(warning);
    }
    Ok(Json(answer))
}

/// Why a name will probably match nothing. It is invalidated all the same, since it may be meant.
fn warning(tags: &[String], namespaces: &[String], paths: &[String]) -> Option<&'static str> {
    let names = || tags.iter().chain(namespaces);
    if names().chain(paths).any(|name| looks_like_a_pattern(name)) {
        Some(NO_WILDCARDS)
    } else if names().chain(paths).any(|name| looks_like_a_template(name)) {
        Some(
            "a name with `{braces}` matches only itself; put the value in their place, as in `product:7`",
        )
    } else if names().any(|name| name.starts_with('/') || name.contains("://")) {
        Some(
            "that looks like a path, and a tag or a namespace of that name doesn't cover the page; send it as a path",
        )
    } else if names().any(|name| name.contains([',', ';', '\n']))
        || paths.iter().any(|path| path.contains([' ', '\n']) || path.contains(",/"))
    {
        Some("that looks like a list, and was taken for one name; send each by itself")
    } else if names().any(|name| name.trim_matches([' ', '"', '\'', '`']) != name) {
        Some("the spaces or quotes around the name were taken for a part of it")
    } else {
        None
    }
}
