//! The examples, run as their readers would.

use crate::support::*;

const HOST: (&str, &str) = ("host", "shop.test");
const JSON: (&str, &str) = ("content-type", "application/json");

fn shop(url: &str, directory: &tempfile::TempDir) -> Example {
    let db = directory.path().join("shop.db");
    Example::start(
        "shop",
        &[],
        &[("PORT", "0"), ("CACHE_URL", url), ("SHOP_DB", db.to_str().unwrap())],
    )
}

#[tokio::test]
async fn the_shop_shows_a_miss_a_hit_and_an_invalidation() {
    let directory = tempfile::tempdir().unwrap();
    let shop = shop("memory:", &directory);
    let ann = [("authorization", "Bearer ann")];
    shop.send("PUT", "/favourites/1", &ann, "").await;
    let pages = [
        ("/products/1", &[][..]),
        ("/products", &[]),
        ("/search?q=TEA", &[]),
        ("/favourites", &ann),
    ];
    for (price, hit) in [("2400", false), ("2400", true), ("1000", false), ("900", false)] {
        match price {
            "1000" => {
                _ = shop
                    .send("PUT", "/products/1", &[JSON], r#"{"name":"Teapot","cents":1000}"#)
                    .await
            }
            "900" => _ = shop.send("POST", "/sale", &[], "").await,
            _ => {}
        }
        for (path, headers) in pages {
            let seen = shop.send("GET", path, headers, "").await;
            assert!(
                seen.text().contains(&format!("\"cents\":{price}}}")) && seen.is_hit() == hit,
                "{path}: {seen:?}"
            );
        }
    }
    assert_eq!(
        shop.send("GET", "/favourites", &[("authorization", "Bearer bob")], "").await.text(),
        "[]"
    );
}

#[tokio::test]
#[ignore = "needs Chromium: scripts/test --all"]
async fn a_browser_loads_the_shop_compressed_and_revalidates_it() {
    let directory = tempfile::tempdir().unwrap();
    let shop = shop("memory:", &directory);
    let mut browser = crate::chromium::Browser::open(&shop.base).await;
    browser.shows("24.00").await;
    let timing = "performance.getEntriesByType('navigation')[0]";
    browser.until(&format!("{timing}.encodedBodySize > 0")).await;
    browser.until(&format!("{timing}.encodedBodySize < {timing}.decodedBodySize")).await;

    let fetch = "window.seen = ''; fetch('/').then(async r => seen = \
                 [r.headers.get('content-encoding'), r.headers.get('cache-status'), await r.text()].join())";
    browser.evaluate(fetch).await;
    browser.until("seen.startsWith('br,tower-output-cache; hit') && seen.includes('24.00')").await;
    // A 304 transfers no body.
    browser.until("performance.getEntriesByType('resource')[0]?.transferSize == 300").await;

    shop.send("PUT", "/products/1", &[JSON], r#"{"name":"<b>Pot","cents":1000}"#).await;
    browser.evaluate("location.reload()").await;
    browser.shows("<b>Pot").await;
    browser.close().await;
}

#[tokio::test]
async fn two_copies_of_the_shop_share_one_cache() {
    let (redis, directory) = (Redis::start(), tempfile::tempdir().unwrap());
    let [first, second] = [(); 2].map(|()| shop(&redis.url(), &directory));
    eventually("one copy stores the page", || async {
        first.send("GET", "/products/2", &[HOST], "").await.is_hit()
    })
    .await;
    assert!(second.send("GET", "/products/2", &[HOST], "").await.is_hit());
    first.send("DELETE", "/products/2", &[HOST], "").await;
    assert_eq!(second.send("GET", "/products/2", &[HOST], "").await.status, 404);
}

#[tokio::test]
async fn copies_of_the_shop_count_views_together_hits_included() {
    let (redis, directory) = (Redis::start(), tempfile::tempdir().unwrap());
    let evicts = Redis::with(&["--maxmemory-policy", "allkeys-lru"]);
    let shops = [&redis, &redis, &evicts].map(|redis| shop(&redis.url(), &directory));
    for shop in &shops {
        shop.send("GET", "/products/99", &[HOST], "").await;
    }
    let mut views = 0;
    // A total that a busy machine didn't queue in time is made up for by the next round's.
    loop {
        for shop in shops.iter().cycle().take(9) {
            shop.send("GET", "/products/1", &[HOST], "").await;
            views += 1;
        }
        let all_are_counted = async {
            while shops[0].send("GET", "/products/1/views", &[], "").await.text()
                != views.to_string()
            {
                tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            }
        };
        if tokio::time::timeout(PATIENCE / 3, all_are_counted).await.is_ok() {
            break;
        }
        assert!(views < 50, "the database never has all the views");
    }
    assert_eq!(shops[0].send("GET", "/products/99/views", &[], "").await.text(), "0");
}

#[tokio::test]
async fn the_hyper_example_caches_until_it_is_told_not_to() {
    let clock = Example::start("hyper", &["127.0.0.1:0"], &[]);
    let first = clock.send("GET", "/", &[], "").await;
    assert_eq!(clock.send("GET", "/", &[], "").await.body, first.body);
    clock.send("POST", "/", &[], "").await;
    assert_ne!(clock.send("GET", "/", &[], "").await.body, first.body);
}

#[tokio::test]
async fn the_chat_replays_an_answer_only_for_the_same_user_model_parameters_and_conversation() {
    let chat = Example::start("chat", &["127.0.0.1:0"], &[]);
    let ask = async |user, body: &str| {
        chat.send("POST", "/chat", &[JSON, ("authorization", user)], body).await
    };
    let question = r#"{"model":"m","messages":[{"content":"Why?"}],"temperature":0}"#;
    let first = ask("ann", question).await;
    assert_eq!(first.outcome(), "fwd=miss; detail=streaming");
    assert!(first.text().ends_with("data: Why?\n\ndata: [DONE]\n\n"));
    let replay =
        ask("ann", r#"{ "temperature": 0, "messages": [{ "content": "Why?" }], "model": "m" }"#)
            .await;
    assert!(
        replay.is_hit()
            && replay.body == first.body
            && replay.header("content-type") == "text/event-stream"
    );

    let changes =
        [("\"m\"", "\"n\""), (":0", ":1"), ("Why", "How"), ("[", r#"[{"content":"Hi"},"#)];
    let others = changes.map(|(old, new)| ("ann", question.replace(old, new)));
    let others = others.iter().map(|(user, body)| ask(user, body)).chain([ask("bob", question)]);
    assert!(
        futures_util::future::join_all(others)
            .await
            .iter()
            .all(|seen| seen.status == 200 && !seen.is_hit())
    );
    chat.send("DELETE", "/models/m/answers", &[], "").await;
    assert!(!ask("ann", question).await.is_hit());
}

#[tokio::test]
async fn the_chat_answers_a_similar_prompt_with_the_help_of_an_embedding_api() {
    use axum::Json;
    use serde_json::{Value, json};

    let embed = async |headers: http::HeaderMap, Json(question): Json<Value>| {
        assert_eq!(
            (&question["model"], &headers["authorization"]),
            (&json!("small"), &"Bearer key".parse().unwrap())
        );
        match question["input"].as_str().unwrap() {
            "Sky?" | "The sky?" => Ok(Json(json!({ "data": [{ "embedding": [3, 4.0] }] }))),
            "Garbled?" => Ok(Json(json!({ "data": [] }))),
            _ => Err(http::StatusCode::TOO_MANY_REQUESTS),
        }
    };
    let api = listen(axum::Router::new().route("/v1/embeddings", axum::routing::post(embed))).await;
    let url = format!("http://{api}/v1/embeddings");
    let settings =
        [("EMBEDDINGS_URL", &*url), ("EMBEDDINGS_MODEL", "small"), ("EMBEDDINGS_KEY", "key")];
    let chat = Example::start("chat", &["127.0.0.1:0"], &settings);
    let ask = async |prompt: &str| {
        let body = json!({ "model": "m", "messages": [{ "role": "user", "content": prompt }] });
        chat.send("POST", "/chat", &[JSON, ("authorization", "ann")], &body.to_string()).await
    };
    let (first, similar) = (ask("Sky?").await, ask("The sky?").await);
    assert_eq!(
        (similar.outcome(), similar.text()),
        ("hit; detail=semantic; score=1.000", first.text())
    );
    for prompt in ["Garbled?", "Refused?"] {
        let seen = ask(prompt).await;
        assert!(
            seen.outcome().ends_with("semantic=embedder-error") && seen.text().contains(prompt)
        );
    }
}

#[tokio::test]
async fn the_prometheus_example_exports_the_counts() {
    let redis = Redis::start();
    let app = Example::start("prometheus", &["127.0.0.1:0"], &[("CACHE_URL", &redis.url())]);
    eventually("a hit in this process", || async {
        app.send("GET", "/products/1", &[], "").await.outcome() == "hit; detail=near"
    })
    .await;
    app.send("GET", "/products/2", &[("cookie", "a=1")], "").await;
    let scraped = app.send("GET", "/metrics", &[], "").await;
    for line in [
        r#"output_cache_requests_total{cache="toc",route="/products/{id}",outcome="local_hit"} 1"#,
        r#"output_cache_requests_total{cache="toc",route="/products/{id}",outcome="bypass"} 1"#,
        r#"output_cache_uncached_total{cache="toc",route="/products/{id}",reason="credentials"} 1"#,
        r#"output_cache_saved_seconds_total{cache="toc",route="/products/{id}"} "#,
        r#"output_cache_invalidations_total{cache="toc",result="failed"} 0"#,
        r#"output_cache_store_errors_total{cache="toc"} "#,
        r#"output_cache_store_up{cache="toc"} 1"#,
        r#"output_cache_local_bytes{cache="toc"} "#,
        r#"output_cache_store_duration_seconds_bucket{cache="toc",le="0.25"} "#,
        "# HELP output_cache_requests_total Requests",
    ] {
        assert!(scraped.text().contains(line), "{line}\n{}", scraped.text());
    }
}
