//! What a mismatch says, and what it never says.

use axum::extract::RawQuery;
use axum::routing::get as get_route;
use tokio::time::advance;
use tower_output_cache::{Cache, CachePolicy, Mismatch, MismatchCause};

use crate::rig::committed;
use crate::support::*;
use crate::trust::{SECOND, hourly, verdicts};

async fn latest(cache: &Cache) -> Mismatch {
    verdicts(cache).await.audited_routes["/{id}"].latest.clone().expect("there is a mismatch")
}

async fn cause(cache: &Cache) -> (MismatchCause, String) {
    let mismatch = latest(cache).await;
    (mismatch.cause, mismatch.headers.join(" "))
}

fn echo(origin: &Origin, header: &'static str) -> axum::routing::MethodRouter {
    origin.respond(move |call| format!("{} {:?}", call.text, call.headers.get(header)))
}

#[tokio::test(start_paused = true)]
async fn a_missing_invalidation_shows_the_age_the_tags_and_the_first_difference() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let app = app_on(
        &cache,
        origin.respond(|call| format!("price: {}", call.text)),
        hourly().tag("item:{id}").audit(1.0),
    );
    get_with(&app, "/7", &[("accept", "text/html"), ("x-request-id", "1")]).await;
    advance(60 * SECOND).await;
    origin.write();
    get_with(
        &app,
        "/7",
        &[("accept", "text/html"), ("x-request-id", "2"), ("cache-control", "no-cache")],
    )
    .await;
    let mismatch = latest(&cache).await;
    assert_eq!(cause(&cache).await, (MismatchCause::MissingInvalidation, String::new()));
    assert_eq!((mismatch.age.as_secs(), mismatch.tags.join(" ")), (61, "tag item:7".to_owned()));
    assert_eq!(
        (mismatch.first_difference, mismatch.cached_length, mismatch.handler_length),
        (Some(8), 9, Some(9))
    );
}

#[tokio::test(start_paused = true)]
async fn a_header_that_differs_or_that_only_one_request_has_is_named() {
    let (french, german) = (&[("accept-language", "fr")][..], &[("accept-language", "de")][..]);
    for (filling, audited) in [(french, german), (french, &[]), (&[], german)] {
        let cache = Cache::memory();
        let app = app_on(&cache, echo(&Origin::new(), "accept-language"), hourly().audit(1.0));
        get_with(&app, "/1", filling).await;
        get_with(&app, "/1", audited).await;
        assert_eq!(cause(&cache).await, (MismatchCause::Header, "accept-language".to_owned()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_query_parameter_that_the_key_leaves_out_is_a_cause() {
    let cache = Cache::memory();
    let route = get_route(async |RawQuery(query): RawQuery| query.unwrap());
    let app = app_on(&cache, route, hourly().ignore_query(["page"]).audit(1.0));
    get(&app, "/1?page=1").await;
    get(&app, "/1?page=2").await;
    assert_eq!(cause(&cache).await.0, MismatchCause::Query);
}

#[tokio::test(start_paused = true)]
async fn a_header_that_always_differs_stops_being_blamed_unless_it_is_a_credential() {
    for (name, expected) in [
        ("user-agent", MismatchCause::MissingInvalidation),
        ("authorization", MismatchCause::Header),
    ] {
        let (cache, origin) = (Cache::memory(), Origin::new());
        let app = app_on(&cache, origin.route(), hourly().public().audit(1.0));
        for client in 0..20 {
            get_with(&app, "/1", &[(name, &format!("client {client}"))]).await;
            verdicts(&cache).await;
        }
        origin.write();
        get_with(&app, "/1", &[(name, "another")]).await;
        assert_eq!(cause(&cache).await, (expected, name.to_owned()));
    }
}

#[tokio::test(start_paused = true)]
async fn what_the_key_or_vary_covers_is_not_blamed() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    let route = origin.respond(|call| ([("vary", "accept-encoding")], call.text));
    let app = app_on(&cache, route, hourly().per_user().audit(1.0));
    get_with(&app, "/1", &[("authorization", "ann"), ("accept-encoding", "gzip, br")]).await;
    origin.write();
    get_with(&app, "/1", &[("authorization", "ann"), ("accept-encoding", "br, gzip")]).await;
    assert_eq!(cause(&cache).await, (MismatchCause::MissingInvalidation, String::new()));
}

#[tokio::test(start_paused = true)]
async fn a_credential_is_named_if_per_user_by_takes_two_users_for_one() {
    let cache = Cache::memory();
    let policy = hourly().per_user_by(|_| Some("their company")).audit(1.0);
    let app = app_on(&cache, echo(&Origin::new(), "authorization"), policy);
    get_with(&app, "/1", &[("authorization", "ann")]).await;
    get_with(&app, "/1", &[("authorization", "bob")]).await;
    assert_eq!(cause(&cache).await, (MismatchCause::Header, "authorization".to_owned()));
}

#[tokio::test(start_paused = true)]
async fn in_shadow_mode_only_the_cookies_that_name_a_user_are_always_blamed() {
    for (last, expected) in [
        ("_ga=last; session=ann", MismatchCause::MissingInvalidation),
        ("_ga=last; session=bob", MismatchCause::Header),
    ] {
        let builder = Cache::builder().credential_cookies(["session"]).shadow();
        let (cache, origin) = (builder.connect("memory:").await.unwrap(), Origin::new());
        let app = app_on(&cache, origin.route(), hourly().public());
        for visit in 0..20 {
            get_with(&app, "/1", &[("cookie", &format!("_ga={visit}; session=ann"))]).await;
        }
        origin.write();
        get_with(&app, "/1", &[("cookie", last)]).await;
        assert_eq!(cause(&cache).await, (expected, "cookie".to_owned()));
    }
}

#[tokio::test(start_paused = true)]
async fn turning_audits_on_keeps_the_entries_whose_requests_are_then_unknown() {
    let (cache, origin) = (Cache::memory(), Origin::new());
    get(&app_on(&cache, origin.route(), hourly()), "/1").await;
    origin.write();
    assert!(get(&app_on(&cache, origin.route(), hourly().audit(1.0)), "/1").await.is_hit());
    assert_eq!(cause(&cache).await.0, MismatchCause::Unknown);
}

#[tokio::test]
async fn another_instance_names_the_header_and_no_value_reaches_the_store_or_a_report() {
    let (logs, redis) = (Logs::capture(tracing::Level::DEBUG), Redis::start());
    let connect = || builder().audit_grace(SECOND / 100).connect(redis.url());
    let (filler, auditor) = (connect().await.unwrap(), connect().await.unwrap());
    let route =
        Origin::new().respond(|call| format!("hidden {}", call.headers["authorization"].len()));
    let policy = CachePolicy::ttl(HOUR).public().ignore_query(["key"]).audit(1.0).max_wait(HOUR);
    get_with(
        &app_on(&filler, route.clone(), policy.clone()),
        "/1?key=secret",
        &[("authorization", "secret")],
    )
    .await;
    committed(&redis).await;
    get_with(&app_on(&auditor, route, policy), "/1?key=secret", &[("authorization", "secret too")])
        .await;

    assert_eq!(cause(&auditor).await, (MismatchCause::Header, "authorization".to_owned()));
    let reports = format!("{:?} {}", auditor.stats(), logs.text());
    assert!(
        reports.contains("differs from its handler")
            && !reports.contains("secret")
            && !reports.contains("hidden")
    );
    let record: Vec<u8> = redis.run(&["GET", &redis.run::<Vec<String>>(&["KEYS", "toc:e:*"])[0]]);
    assert!(!String::from_utf8_lossy(&record).contains("secret"));
}

#[tokio::test(start_paused = true)]
async fn each_mismatch_is_in_the_metrics_and_one_a_minute_in_the_log() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let _installed = metrics::set_default_local_recorder(&recorder);
    let (logs, cache, origin) =
        (Logs::capture(tracing::Level::WARN), Cache::memory(), Origin::new());
    let app = app_on(&cache, origin.route(), hourly().tag("a\nb").audit(1.0));
    get(&app, "/1").await;
    origin.write();
    for _ in 0..10 {
        get(&app, "/1").await;
        tokio::time::sleep(10 * SECOND).await;
    }
    assert_eq!(logs.text().lines().count(), 2);
    for part in [
        r#"route="/{id}""#,
        "cause=missing-invalidation",
        "first_difference=1",
        r#"tags=["tag", "a\nb"]"#,
    ] {
        assert_eq!(logs.count(part), 2, "{part} in {}", logs.text());
    }
    let line = r#"output_cache_audits_total{cache="toc",route="/{id}",result="mismatch"} 10"#;
    assert!(recorder.handle().render().contains(line));
}
