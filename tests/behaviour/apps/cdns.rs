//! What browsers and CDNs are told must be as true as what is stored here.

use std::time::Duration;

use axum::body::Body;
use axum::http::StatusCode;
use futures_util::{StreamExt, stream};
use tower_output_cache::{Cache, CachePolicy, CacheTags, TagHeader};

use crate::apps::{hourly, settle};
use crate::support::*;

const PUBLIC: &str = "public, max-age=600";

fn offered() -> CachePolicy {
    hourly().tag("tag").cache_control(PUBLIC)
}

#[tokio::test]
async fn only_a_success_or_a_redirect_gets_the_policys_cache_control() {
    for (code, expected) in [(200, PUBLIC), (301, PUBLIC), (404, ""), (429, ""), (500, "")] {
        let status = StatusCode::from_u16(code).unwrap();
        let app = app(Origin::new().respond(move |_| status), offered().status_ttl(status, HOUR));
        for (method, is_hit) in [("HEAD", false), ("GET", false), ("GET", true), ("HEAD", true)] {
            let seen = send(&app, request(method, "/1", &[])).await;
            assert_eq!(
                (seen.header("cache-control"), seen.is_hit()),
                (expected, is_hit),
                "{method} {code}"
            );
        }
    }
}

#[tokio::test]
async fn a_416_is_not_kept_downstream_and_a_206_is() {
    let stated = Origin::new().respond(|call| ([("cache-control", PUBLIC)], call.text));
    for app in [app(Origin::new().route(), offered()), app(stated, CachePolicy::from_headers())] {
        for _ in ["miss", "hit"] {
            let seen = get_with(&app, "/1", &[("range", "bytes=50-")]).await;
            assert_eq!(seen.status, 416);
            assert!(matches!(seen.header("cache-control"), "" | "no-store"), "{seen:?}");
        }
        let seen = get_with(&app, "/1", &[("range", "bytes=1-")]).await;
        assert_eq!((seen.status.as_u16(), seen.header("cache-control")), (206, PUBLIC));
    }
}

/// The ways in which a response leaves: whole, streamed, too large to store, and as a HEAD's answer.
async fn an_overtaken_response_says_no_store(cache: Cache) {
    let slow_body = || {
        let pause = stream::once(tokio::time::sleep(Duration::from_millis(5)));
        Body::from_stream(pause.map(|()| Ok::<_, std::io::Error>("page")))
    };
    for (id, way) in ["whole", "streamed", "large", "HEAD"].into_iter().enumerate() {
        for tag in ["tag", "declared", "unrelated"] {
            let origin = Origin::gated();
            let route = origin.respond(move |_| {
                let body = if way == "streamed" { slow_body() } else { Body::from("page") };
                (CacheTags::new(["declared"]), body)
            });
            let policy = offered().max_body_size(if way == "large" { 1 } else { 100 });
            let app = app_on(&cache, route, policy);
            let method = if way == "HEAD" { way } else { "GET" };
            let asking = request(method, &format!("/{id}?{tag}"), &[]);
            let (seen, ()) = tokio::join!(send(&app, asking), async {
                origin.called(1).await;
                cache.invalidate_tag(tag).await.unwrap();
                origin.open();
            });
            let expected = if tag == "unrelated" { PUBLIC } else { "no-store" };
            assert_eq!(seen.header("cache-control"), expected, "{way}, {tag}: {}", seen.outcome());
        }
    }
}

#[tokio::test]
async fn an_overtaken_response_says_no_store_on_each_store() {
    let (redis, memcached) = (Redis::start(), [Memcached::start()]);
    for url in ["memory:".to_owned(), redis.url(), Memcached::url(&memcached)] {
        an_overtaken_response_says_no_store(builder().connect(url).await.unwrap()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_gets_an_overtaken_response_does_not_offer_it() {
    let (cache, origin) = (Cache::memory(), Origin::gated());
    let own = origin
        .respond(|call| ([("cache-control", PUBLIC), ("cdn-cache-control", PUBLIC)], call.text));
    let app = app_on(&cache, own, CachePolicy::from_headers().tag("tag"));
    let requests = start_many(&app, "/1", 3);
    settle().await;
    origin.write();
    cache.invalidate_tag("tag").await.unwrap();
    origin.open();
    let old: Vec<Seen> =
        finish(requests).await.into_iter().filter(|seen| seen.text() == "v1").collect();
    assert!(!old.is_empty());
    for seen in old {
        assert_eq!(
            (seen.header("cache-control"), seen.header("cdn-cache-control")),
            ("no-store", "")
        );
    }
}

#[tokio::test]
async fn vary_names_whatever_is_keyed_beside_the_handlers_own() {
    let route = Origin::new().respond(|call| ([("vary", "Accept-Language, origin")], call.text));
    let policy = offered().public().key_header("accept-language").key_header("x-tenant");
    let app = app(route, policy.key_cookie("theme"));
    let expected = "Accept-Language, origin, x-tenant, cookie";
    let first = get(&app, "/1").await;
    let hit = get(&app, "/1").await;
    let not_modified = get_with(&app, "/1", &[("if-none-match", hit.header("etag"))]).await;
    assert_eq!((hit.is_hit(), not_modified.status.as_u16()), (true, 304));
    for seen in [first, hit, not_modified, send(&app, request("HEAD", "/2", &[])).await] {
        let lines: Vec<&str> =
            seen.headers.get_all("vary").iter().map(|line| line.to_str().unwrap()).collect();
        assert_eq!(lines.join(", "), expected);
    }
}

#[tokio::test]
async fn a_response_with_more_tags_than_a_cdn_takes_is_private_and_cached_here() {
    // With its separator, each short tag takes ten bytes.
    let many = |count: usize| (0..count).map(|id| format!("tag:{id:05}")).collect::<Vec<_>>();
    let cases = [
        (many(1600), true),
        (many(1601), false),
        (vec!["x".repeat(1024)], true),
        (vec!["x".repeat(1025)], false),
    ];
    for (tags, fits) in cases {
        let (cache, listed) = (Cache::memory(), tags.clone());
        let route = Origin::new().respond(move |_| (CacheTags::new(&listed), "a list"));
        let policy = hourly().cache_control(PUBLIC).send_tags(TagHeader::CacheTag);
        let app = app_on(&cache, route, policy);
        for is_hit in [false, true] {
            let seen = get(&app, "/1").await;
            assert_eq!(seen.is_hit(), is_hit);
            assert_eq!(seen.header("cache-tag"), if fits { tags.join(",") } else { String::new() });
            assert_eq!(seen.header("cache-control").contains("private"), !fits);
        }
        cache.invalidate_tag(tags.last().unwrap()).await.unwrap();
        assert!(!get(&app, "/1").await.is_hit());
    }
}

#[tokio::test]
async fn variants_that_vary_by_different_headers_stay_side_by_side() {
    let redis = Redis::start();
    for url in ["memory:".to_owned(), redis.url()] {
        let (cache, origin) = (builder().connect(url).await.unwrap(), Origin::new());
        let route = origin.respond(|call| {
            let header = |name: &str| call.headers[name].to_str().unwrap().to_owned();
            match header("accept").as_str() {
                "html" => {
                    ([("vary", "accept, x-language")], format!("html {}", header("x-language")))
                }
                "csv" => ([("vary", "accept, x-units")], format!("csv {}", header("x-units"))),
                other => ([("vary", "accept")], other.to_owned()),
            }
        });
        let app = app_on(&cache, route, hourly());
        let cases = [
            ("json", "en", "json"),
            ("html", "en", "html en"),
            ("html", "fr", "html fr"),
            ("csv", "en", "csv metric"),
        ];
        for round in 0..4 {
            for (accept, language, expected) in cases {
                let headers = [("accept", accept), ("x-language", language), ("x-units", "metric")];
                let seen = get_with(&app, "/1", &headers).await;
                assert_eq!(seen.text(), expected);
                assert!(
                    seen.is_hit() || round < 2,
                    "{accept} in round {round}: {}",
                    seen.outcome()
                );
            }
        }
    }
}

#[tokio::test]
async fn an_overtaken_answer_to_a_head_or_a_range_loses_its_own_lifetime() {
    let overtaken = async |cache: Cache| {
        cache.invalidate_tag("tag").await.unwrap();
        ([("cache-control", PUBLIC)], "too large")
    };
    for policy in [hourly(), CachePolicy::from_headers()] {
        let app = app(axum::routing::get(overtaken), policy.tag("tag").max_body_size(4));
        let headers = [("range", "bytes=0-"), ("if-none-match", "\"old\"")];
        for (method, headers) in [("HEAD", &[][..]), ("GET", &headers[..1]), ("GET", &headers[1..])]
        {
            let seen = send(&app, request(method, "/1", headers)).await;
            assert_eq!(seen.header("cache-control"), "no-store", "{method} {headers:?}");
        }
    }
}
