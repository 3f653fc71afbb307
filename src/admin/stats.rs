//! `GET /stats`

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use serde_json::{Map, Value, json};
use tokio::time::timeout;

use super::json::Json;
use super::{controls, cures};
use crate::telemetry::invalidations::Seen;
use crate::{Audits, Cache, FillQueue, Latency, Mismatch, Reason, Requests};

/// How many of the latest invalidations are listed, and how many of the most frequent.
const LISTED: usize = 10;
/// The figures must come even while the store doesn't answer.
const CONTROLS_WAIT: Duration = Duration::from_millis(300);

pub(super) async fn stats(State(cache): State<Cache>) -> Json {
    let engine = Arc::clone(cache.engine());
    let _ = timeout(CONTROLS_WAIT, tokio::spawn(async move { engine.known_standing(None).await }))
        .await;
    let (stats, counters) = (cache.stats(), cache.engine().counters());
    let route = |pattern: &str, route: &Requests| {
        let since = |reason: &Reason| {
            (reason.as_str(), counters.time_since(pattern, *reason).as_secs_f64())
        };
        let mut route_answer = requests(route);
        route_answer["seconds_since_reasons"] = route.reasons.keys().map(since).collect();
        route_answer
    };
    let mut answer = requests(&stats.total);
    answer["routes"] =
        stats.routes.iter().map(|(pattern, counts)| (pattern, route(pattern, counts))).collect();
    answer["explanations"] =
        stats.total.reasons.keys().map(|reason| (reason.as_str(), reason.explanation())).collect();
    answer["cures"] =
        stats.total.reasons.keys().filter_map(|it| Some((it.as_str(), cures::of(*it)?))).collect();
    controls::describe(&stats, &mut answer);
    let [latest, frequent] = counters.latest_and_most_frequent_invalidations(LISTED);
    answer["latest_invalidations"] = latest.iter().map(invalidation).collect();
    answer["frequent_invalidations"] = frequent.iter().map(invalidation).collect();
    answer["prefix"] = json!(counters.name());
    answer["invalidations"] = json!(stats.invalidations);
    answer["failed_invalidations"] = json!(stats.failed_invalidations);
    answer["local_bytes"] = json!(stats.local_bytes);
    answer["waiters"] = json!(stats.waiters);
    answer["store_available"] = json!(stats.store_available);
    answer["store_errors"] = json!(stats.store_errors);
    answer["store_latency"] = latency(&stats.store_latency);
    answer["queued_fills"] = json!(stats.queued_fills);
    answer["fill_queues"] =
        stats.fill_queues.iter().map(|(pattern, queue)| (pattern, fill_queue(queue))).collect();
    answer["purges"] = json!(stats.purges);
    answer["failed_purges"] = json!(stats.failed_purges);
    answer["audits"] = json!(stats.audits);
    answer["audit_mismatches"] = json!(stats.audit_mismatches);
    answer["pending_audits"] = json!(stats.pending_audits);
    answer["audited_routes"] =
        stats.audited_routes.iter().map(|(pattern, route)| (pattern, audits(route))).collect();
    #[cfg(feature = "semantic")]
    {
        answer["semantic_hits"] = json!(stats.semantic_hits);
        answer["semantic_routes"] =
            stats.semantic_routes.iter().map(|(pattern, hits)| (pattern, semantic(hits))).collect();
    }
    #[cfg(feature = "write-behind")]
    {
        answer["write_queues"] =
            stats.write_queues.iter().map(|(name, queue)| (name, write_queue(queue))).collect();
    }
    #[cfg(feature = "postgres")]
    if let Some(postgres) = &stats.postgres {
        answer["postgres"] = json!({
            "lag_seconds": postgres.lag.as_secs_f64(),
            "standby_lag_seconds": postgres.standby_lag.as_secs_f64(),
            "problems": postgres.problems,
        });
    }
    Json(answer)
}

#[cfg(feature = "write-behind")]
fn write_queue(queue: &crate::WriteQueue) -> Value {
    json!({
        "depth": queue.depth,
        "oldest_age_seconds": queue.oldest_age.as_secs_f64(),
        "figures_age_seconds": queue.figures_age.as_secs_f64(),
        "set_aside": queue.set_aside,
        "bytes": queue.bytes,
        "accepted": queue.accepted,
        "refused": queue.refused,
        "written": queue.written,
        "failures": queue.failures,
        "unknown_fields": queue.unknown_fields,
        "is_durable": queue.is_durable,
    })
}

#[cfg(feature = "semantic")]
fn semantic(hits: &crate::SemanticHits) -> Value {
    let misses: Value =
        hits.misses.iter().map(|(reason, count)| (reason.as_str(), *count)).collect();
    json!({
        "count": hits.count,
        "mean_score": hits.mean_score,
        "lowest_score": hits.lowest_score,
        "latest_score": hits.latest_score,
        "time_saved_seconds": hits.time_saved.as_secs_f64(),
        "misses": misses,
    })
}

fn invalidation(seen: &Seen) -> Value {
    json!({
        "kind": seen.kind,
        "name": seen.name,
        "route": seen.route,
        "is_soft": seen.is_soft,
        "count": seen.count,
        "seconds_since": seen.last_at.elapsed().as_secs_f64(),
    })
}

fn audits(audits: &Audits) -> Value {
    json!({
        "count": audits.count,
        "mismatches": audits.mismatches,
        "inconclusive": audits.inconclusive,
        "skipped": audits.skipped,
        "is_unstable": audits.is_unstable,
        "latest": audits.latest.as_ref().map(mismatch),
    })
}

fn mismatch(mismatch: &Mismatch) -> Value {
    json!({
        "cause": mismatch.cause.as_str(),
        "advice": mismatch.cause.advice(),
        "headers": mismatch.headers,
        "age_seconds": mismatch.age.as_secs_f64(),
        "tags": mismatch.tags,
        "cached_status": mismatch.cached_status.as_u16(),
        "handler_status": mismatch.handler_status.as_u16(),
        "cached_length": mismatch.cached_length,
        "handler_length": mismatch.handler_length,
        "first_difference": mismatch.first_difference,
    })
}

fn fill_queue(queue: &FillQueue) -> Value {
    json!({ "length": queue.length, "limit": queue.limit, "waits": latency(&queue.waits) })
}

fn latency(latency: &Latency) -> Value {
    json!({
        "count": latency.count,
        "total_seconds": latency.total.as_secs_f64(),
        "p50_seconds": latency.p50.as_secs_f64(),
        "p99_seconds": latency.p99.as_secs_f64(),
    })
}

fn requests(requests: &Requests) -> Value {
    let reasons: Map<String, Value> =
        requests.reasons.iter().map(|(reason, count)| (reason.to_string(), json!(count))).collect();
    json!({
        "requests": requests.count(),
        "hit_ratio": requests.hit_ratio(),
        "hits": requests.hits,
        "local_hits": requests.local_hits,
        "shared_hits": requests.shared_hits,
        "stale": requests.stale,
        "coalesced": requests.coalesced,
        "misses": requests.misses,
        "bypasses": requests.bypasses,
        "shadowed": requests.shadowed,
        "reasons": reasons,
        "time_saved_seconds": requests.time_saved.as_secs_f64(),
    })
}
