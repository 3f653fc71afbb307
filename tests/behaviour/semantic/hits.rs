//! When a similar prompt is answered from the cache, and what that shows.

use std::time::Duration;

use axum::response::sse::{Event, Sse};
use futures_util::{StreamExt, stream};
use tokio::time::{advance, sleep};
use tower_output_cache::{CacheTags, NoStore, SemanticMatch, SemanticMiss};

use crate::semantic::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn the_exact_key_comes_first_then_a_similar_prompt_and_then_the_handler() {
    let toy = Toy::default();
    let app = echo(&Cache::memory(), policy(toy.semantic()));
    assert_eq!(outcome(&app, SKY).await, STORED);
    assert_eq!((outcome(&app, SKY).await.as_str(), toy.calls()), ("hit; detail=memory", 1));
    for _ in 0..2 {
        let seen = ask(&app, CLOSE).await;
        assert_eq!((seen.outcome(), seen.text(), toy.calls()), (SEMANTIC_HIT, &*body(SKY), 2));
    }
    assert_eq!([outcome(&app, FAR).await, outcome(&app, "why is the sea").await], [STORED; 2]);
    assert_eq!(ask(&app, CLOSE).await.text(), body(FAR), "the closest one answers");
}

#[tokio::test(start_paused = true)]
async fn the_threshold_is_the_least_score_of_a_hit() {
    for (threshold, prompt, is_hit) in
        [(0.92, FAR, true), (0.93, FAR, false), (1.0, CLOSE, false), (1.0, "the sky", true)]
    {
        let app = echo(&Cache::memory(), policy(toy().guard(false).threshold(threshold)));
        ask(&app, SKY).await;
        assert_eq!(ask(&app, prompt).await.is_hit(), is_hit, "{threshold} {prompt}");
    }
}

#[tokio::test(start_paused = true)]
async fn users_routes_and_varied_headers_never_mix() {
    let cache = Cache::memory();
    let route = post(async |body: String| ([("vary", "accept-language")], body));
    let app = app_on(&cache, route, policy(toy()).per_user());
    let ann = [("authorization", "ann"), ("accept-language", "en")];
    send_body(&app, &ann, &body(SKY)).await;
    assert_eq!(send_body(&app, &ann, &body(CLOSE)).await.outcome(), SEMANTIC_HIT);
    for other in [[("authorization", "bob"), ann[1]], [ann[0], ("accept-language", "fr")]] {
        assert_eq!(send_body(&app, &other, &body(CLOSE)).await.text(), body(CLOSE));
    }
    let headers = [ann[0], ann[1], ("content-type", "application/json")];
    let elsewhere = request("POST", "/2", &headers).map(|_| Body::from(body(CLOSE)));
    assert!(!send(&app, elsewhere).await.is_hit());
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_has_ended_or_is_stale_answers_no_similar_prompt() {
    for ending in ["tag", "declared", "path", "clear", "soft purge", "ttl"] {
        let cache = Cache::memory();
        let route = post(async |body: String| (CacheTags::new(["declared"]), body));
        let app = app_on(&cache, route, policy(toy()).stale_while_revalidate(HOUR));
        ask(&app, SKY).await;
        assert!(ask(&app, CLOSE).await.is_hit());
        match ending {
            "path" => cache.invalidate_path("/1").await.unwrap(),
            "clear" => cache.clear().await.unwrap(),
            "soft purge" => cache.expire_tag("tag").await.unwrap(),
            "ttl" => advance(HOUR).await,
            tag => cache.invalidate_tag(tag).await.unwrap(),
        }
        assert_eq!(ask(&app, CLOSE).await.text(), body(CLOSE), "{ending}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_hit_near_the_end_of_a_ttl_does_not_refresh_the_other_prompts_entry() {
    let app = echo(&Cache::memory(), policy(toy()).refresh_ahead(HOUR / 2));
    ask(&app, SKY).await;
    advance(HOUR - 10 * SECOND).await;
    assert_eq!(outcome(&app, CLOSE).await, SEMANTIC_HIT);
    sleep(SECOND).await;
    assert_eq!(ask(&app, SKY).await.text(), body(SKY));
}

#[tokio::test(start_paused = true)]
async fn a_response_that_is_not_stored_is_not_found() {
    let route = post(async |body: String| (NoStore, body));
    let app = app(route, policy(toy()));
    ask(&app, SKY).await;
    assert_eq!(ask(&app, CLOSE).await.text(), body(CLOSE));
}

#[tokio::test(start_paused = true)]
async fn a_streamed_answer_is_replayed_whole() {
    let route = post(async || {
        let events = stream::iter(["one", "two"]).then(async |word| {
            sleep(SECOND / 10).await;
            Ok::<_, std::convert::Infallible>(Event::default().data(word))
        });
        ([("cache-control", "public")], Sse::new(events))
    });
    let app = app(route, policy(toy()).event_streams());
    assert_eq!(outcome(&app, SKY).await, "fwd=miss; detail=streaming");
    let seen = ask(&app, CLOSE).await;
    assert_eq!(
        (seen.outcome(), seen.text(), seen.header("content-type")),
        (SEMANTIC_HIT, "data: one\n\ndata: two\n\n", "text/event-stream")
    );
}

#[tokio::test(start_paused = true)]
async fn a_client_can_refuse_semantic_hits_and_so_put_a_wrong_one_right() {
    let toy = Toy::default();
    let app = echo(&Cache::memory(), policy(toy.semantic()));
    ask(&app, SKY).await;
    let seen = send_body(&app, &[("cache-control", "max-age=5, Exact-Match")], &body(CLOSE)).await;
    assert_eq!((seen.outcome(), toy.calls()), (&*missed_for("exact-only"), 1));
    assert_eq!(ask(&app, CLOSE).await.text(), body(CLOSE));
}

#[tokio::test(start_paused = true)]
async fn a_verifier_that_refuses_panics_hangs_or_is_overtaken_costs_a_miss() {
    for conduct in ["accepts", "refuses", "panics", "hangs", "invalidates"] {
        let cache = Cache::memory();
        let own = cache.clone();
        let semantic = toy().verify(move |found: SemanticMatch| {
            let cache = own.clone();
            async move {
                match conduct {
                    "panics" => panic!("a mistake"),
                    "hangs" => sleep(HOUR / 2).await,
                    "invalidates" => cache.invalidate_tag("tag").await.unwrap(),
                    _ => {}
                }
                let is_whole =
                    found.prompt == CLOSE && found.answer == body(SKY) && found.score > 0.98;
                is_whole && conduct != "refuses"
            }
        });
        let app = echo(&cache, policy(semantic));
        ask(&app, SKY).await;
        let expected = match conduct {
            "accepts" => SEMANTIC_HIT.to_owned(),
            "invalidates" => STORED.to_owned(),
            _ => missed_for("verifier"),
        };
        assert_eq!(outcome(&app, CLOSE).await, expected, "{conduct}");
    }
}

#[tokio::test(start_paused = true)]
async fn audits_check_only_exact_hits_and_shadow_mode_calls_no_embedder() {
    let cache = Cache::memory();
    let app = echo(&cache, policy(toy()).audit(1.0));
    for (prompt, expected) in [(SKY, STORED), (CLOSE, SEMANTIC_HIT), (SKY, "hit; detail=memory")] {
        assert_eq!(outcome(&app, prompt).await, expected);
    }
    sleep(10 * SECOND).await;
    assert_eq!((cache.stats().audits, cache.stats().audit_mismatches), (1, 0));

    let toy = Toy::default();
    let app = echo(&cache, policy(toy.semantic()).shadow());
    assert_eq!((ask(&app, CLOSE).await.text(), toy.calls()), (&*body(CLOSE), 0));
}

#[tokio::test(start_paused = true)]
async fn stats_and_metrics_have_the_scores_the_time_saved_and_the_reasons() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let semantic = Semantic::new(async |prompt: String| {
        sleep(SECOND).await;
        Ok::<_, String>(vector(&prompt))
    });
    let (cache, route) = (Cache::memory(), post(async || sleep(5 * SECOND).await));
    let app = app_on(&cache, route, policy(semantic.json_pointer("/prompt")));
    for prompt in [SKY, CLOSE, "why is the sky so blue", ""] {
        ask(&app, prompt).await;
    }
    let stats = cache.stats();
    let hits = &stats.semantic_routes["/{id}"];
    assert_eq!((stats.semantic_hits, stats.total.hits, stats.total.misses), (2, 2, 2));
    assert_eq!([hits.time_saved, stats.total.time_saved], [8 * SECOND; 2]);
    assert_eq!(
        format!("{:.3} {:.3?} {:.3?}", hits.mean_score, hits.lowest_score, hits.latest_score),
        "0.990 Some(0.981) Some(1.000)"
    );
    assert_eq!(
        hits.misses,
        [(SemanticMiss::NothingSimilar, 1), (SemanticMiss::NoPrompt, 1)].into()
    );
    let metrics = recorder.handle().render();
    for line in [
        r#"output_cache_semantic_searches_total{cache="toc",route="/{id}",result="hit"} 2"#,
        r#"output_cache_semantic_searches_total{cache="toc",route="/{id}",result="no-prompt"} 1"#,
        r#"output_cache_semantic_score_count{cache="toc",route="/{id}"} 2"#,
    ] {
        assert!(metrics.contains(line), "{line} in {metrics}");
    }
}

#[tokio::test]
async fn a_setting_that_cannot_work_is_named_and_the_route_goes_uncached() {
    for (semantic, words) in [
        (toy().threshold(95.0), "threshold(95)"),
        (toy().threshold(f32::NAN), "threshold(NaN)"),
        (toy().capacity(0), "capacity(0)"),
        (toy().max_tokens(usize::MAX), "max_tokens"),
        (toy().timeout(Duration::ZERO), "timeout"),
        (toy().json_pointer("prompt"), "slash"),
    ] {
        let logs = Logs::capture(tracing::Level::ERROR);
        let app = echo(&Cache::memory(), policy(semantic));
        assert_eq!(outcome(&app, SKY).await, "fwd=bypass; detail=misconfigured");
        assert_eq!(logs.count(words), 1);
    }
}
