//! `POST /pause`, `POST /resume` and `POST /ttl`

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use serde::Deserialize;
use serde_json::{Value, json};

use super::json::{Json, Problem, read_json};
use crate::engine::Change;
use crate::{Cache, Stats, route};

const TARGET: &str = "a JSON object with `route` (a pattern) or `all` (true)";
const TTL: &str =
    "a JSON object with `route` (a pattern) and `seconds` (a number, or null for its own TTL)";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Target {
    route: Option<String>,
    all: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ttl {
    route: String,
    /// It has to be given, if only as null.
    #[serde(deserialize_with = "Option::deserialize")]
    seconds: Option<f64>,
}

pub(super) async fn pause(State(cache): State<Cache>, body: Body) -> Result<Json, Problem> {
    let route = target(body).await?;
    let warning = route.as_deref().and_then(|route| warning(&cache, route));
    change(&cache, Change::Pause(route.as_deref()), warning).await
}

pub(super) async fn resume(State(cache): State<Cache>, body: Body) -> Result<Json, Problem> {
    let route = target(body).await?;
    let warning = "everything is paused, so the route stays paused until everything is resumed";
    let warning = (route.is_some() && cache.stats().is_paused).then(|| warning.to_owned());
    change(&cache, Change::Resume(route.as_deref()), warning).await
}

pub(super) async fn ttl(State(cache): State<Cache>, body: Body) -> Result<Json, Problem> {
    let Ttl { route, seconds } = read_json(body, TTL).await?;
    let ttl = seconds.map(Duration::try_from_secs_f64).transpose();
    let ttl =
        ttl.map_err(|_| Problem::bad_request("`seconds` must be zero or more").coded("seconds"))?;
    change(&cache, Change::Ttl(&route, ttl), ttl.and_then(|_| warning(&cache, &route))).await
}

/// What is on, for the answer of each of these and of `GET /stats`.
pub(super) fn describe(stats: &Stats, answer: &mut Value) {
    answer["is_paused"] = json!(stats.is_paused);
    answer["paused_routes"] = json!(stats.paused_routes);
    answer["ttl_overrides"] =
        stats.ttl_overrides.iter().map(|(route, ttl)| (route, ttl.as_secs_f64())).collect();
}

/// `None` is everything.
async fn target(body: Body) -> Result<Option<String>, Problem> {
    let Target { route, all } = read_json(body, TARGET).await?;
    let is_clear = route.is_some() != (all == Some(true));
    is_clear
        .then_some(route)
        .ok_or_else(|| Problem::bad_request(format!("send {TARGET}, and not both")))
}

async fn change(
    cache: &Cache,
    change: Change<'_>,
    warning: Option<String>,
) -> Result<Json, Problem> {
    cache.engine().controls().change(change).await.map_err(Problem::of_control)?;
    let mut answer = warning.map_or(json!({}), |warning| json!({ "warning": warning }));
    describe(&cache.stats(), &mut answer);
    Ok(Json(answer))
}

fn warning(cache: &Cache, route: &str) -> Option<String> {
    if let Some(pattern) = cache.pattern_of_path(route) {
        return Some(format!(
            "that looks like one path of the route {pattern}, and only a whole route can be named"
        ));
    }
    let is_known =
        cache.stats().routes.keys().any(|pattern| route::are_same(pattern, route.trim()));
    (!is_known)
        .then(|| "this instance has had no request for a cached route of that name".to_owned())
}
