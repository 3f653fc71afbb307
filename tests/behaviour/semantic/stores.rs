//! The index on each store. `scripts/test-other-servers` runs these on Redis 8 too, which has vector sets.

use crate::rig::committed;
use crate::semantic::*;

async fn instance(url: &str, semantic: Semantic) -> (Cache, Router) {
    let cache = builder().connect(url).await.unwrap();
    (cache.clone(), echo(&cache, policy(semantic)))
}

fn index_keys(redis: &Redis) -> Vec<String> {
    redis.run(&["KEYS", "toc:v:*"])
}

/// How many prompts the index's keys hold, and what kinds of key those are.
fn held(redis: &Redis) -> (u64, Vec<String>) {
    let (mut count, mut kinds) = (0, Vec::new());
    for key in index_keys(redis) {
        let kind: String = redis.run(&["TYPE", &key]);
        count += match kind.as_str() {
            "stream" => redis.run(&["XLEN", &key]),
            "vectorset" => redis.run(&["VCARD", &key]),
            _ => 0,
        };
        kinds.push(kind);
    }
    kinds.sort();
    (count, kinds)
}

#[tokio::test]
async fn a_fleet_on_redis_shares_the_index_and_its_invalidations() {
    let redis = Redis::start();
    let ((cache, first), (_, second)) =
        (instance(&redis.url(), toy()).await, instance(&redis.url(), toy()).await);
    ask(&second, "why is the sea").await;
    ask(&first, SKY).await;
    committed(&redis).await;
    for _ in 0..3 {
        let seen = ask(&second, CLOSE).await;
        assert_eq!((seen.outcome(), seen.text()), (SEMANTIC_HIT, &*body(SKY)));
    }
    assert_eq!(outcome(&second, "why is the sky not blue").await, missed_for("guard"));
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(outcome(&second, CLOSE).await, STORED);
    redis.run::<()>(&["FLUSHALL"]);
    eventually("the index starts again", || async {
        ask(&first, "the moon").await;
        ask(&second, "the moon please").await.is_hit()
    })
    .await;
}

#[tokio::test]
#[ignore = "scripts/test-other-servers runs it on Redis 8"]
async fn redis_8_holds_the_index_in_vector_sets() {
    let redis = Redis::start();
    ask(&instance(&redis.url(), toy()).await.1, SKY).await;
    assert_eq!(held(&redis), (1, vec!["vectorset".to_owned(), "zset".to_owned()]));

    let ages = index_keys(&redis).into_iter().find(|key| key.ends_with(":ages")).unwrap();
    redis.run::<()>(&["DEL", &ages]);
    ask(&instance(&redis.url(), toy()).await.1, "the sea").await;
    assert_eq!(held(&redis).0, 1, "a vector that the ages have lost is removed");

    redis.run::<()>(&["FLUSHALL"]);
    let (_, app) = instance(&redis.url(), toy().capacity(2)).await;
    for subject in ["sky", "sea", "sun", "moon"] {
        ask(&app, subject).await;
    }
    assert_eq!((held(&redis).0, ask(&app, "moon please").await.is_hit()), (2, true));
}

#[tokio::test]
async fn a_new_instance_finds_the_first_and_the_last_of_many_prompts() {
    let redis = Redis::start();
    let (_, old) = instance(&redis.url(), toy()).await;
    let numbered = |prompt: &str, number: u32| json!({ "prompt": prompt, "n": number }).to_string();
    for number in 0..300 {
        send_body(&old, &[], &numbered(SKY, number)).await;
    }
    committed(&redis).await;
    let (_, new) = instance(&redis.url(), toy().timeout(PATIENCE)).await;
    for number in [299, 0] {
        assert_eq!(
            send_body(&new, &[], &numbered(CLOSE, number)).await.text(),
            numbered(SKY, number)
        );
    }
}

#[tokio::test]
async fn the_oldest_prompt_leaves_a_full_index_whichever_its_group() {
    let redis = Redis::start();
    for url in ["memory:".to_owned(), redis.url()] {
        let (_, app) = instance(&url, toy().capacity(2)).await;
        let of_model =
            |prompt: &str, model: u32| json!({ "prompt": prompt, "model": model }).to_string();
        for model in 0..3 {
            send_body(&app, &[], &of_model(SKY, model)).await;
        }
        for (model, expected) in [(2, SEMANTIC_HIT), (1, SEMANTIC_HIT), (0, STORED)] {
            assert_eq!(
                send_body(&app, &[], &of_model(CLOSE, model)).await.outcome(),
                expected,
                "{url}"
            );
        }
    }
    assert_eq!(held(&redis).0, 2);
}

#[tokio::test]
async fn closer_prompts_whose_entries_have_ended_do_not_hide_a_live_one() {
    let redis = Redis::start();
    for url in ["memory:".to_owned(), redis.url()] {
        let (cache, app) = instance(&url, toy().guard(false)).await;
        for number in 0..40 {
            assert_eq!(outcome(&app, &format!("sky {number}")).await, STORED);
            cache.invalidate_tag("tag").await.unwrap();
        }
        ask(&app, CLOSE).await;
        assert_eq!(outcome(&app, SKY).await, SEMANTIC_HIT, "{url}");
    }
}

#[tokio::test]
async fn no_prompt_is_in_redis_as_text_and_every_key_expires() {
    let redis = Redis::with(&["--rdbcompression", "no"]);
    let cache = builder().connect(redis.url()).await.unwrap();
    ask(&app_on(&cache, post(async || "an answer"), policy(toy())), "sky Rumpelstiltskin 8675309")
        .await;
    committed(&redis).await;
    assert_eq!(held(&redis).0, 1);
    assert!(index_keys(&redis).iter().all(|key| redis.run::<i64>(&["TTL", key]) > 3600));
    redis.run::<()>(&["SAVE"]);
    let saved = std::fs::read(redis.server.directory().join("dump.rdb")).unwrap();
    let saved = String::from_utf8_lossy(&saved).to_lowercase();
    assert!(saved.contains("an answer") && !saved.contains("rumpel") && !saved.contains("8675309"));
}

#[tokio::test]
async fn an_index_that_is_forbidden_or_overwritten_costs_misses_and_leaves_the_store_up() {
    for mishap in ["forbidden", "overwritten"] {
        let redis = Redis::start();
        let (cache, app) = instance(&redis.url(), toy()).await;
        ask(&app, SKY).await;
        if mishap == "forbidden" {
            let command = if held(&redis).1 == ["stream"] { "-xrange" } else { "-zscore" };
            redis.run::<()>(&["ACL", "SETUSER", "default", command]);
        } else {
            index_keys(&redis).iter().for_each(|key| redis.run::<()>(&["SET", key, "text"]));
        }
        let seen = ask(&app, CLOSE).await;
        assert_eq!((seen.outcome(), seen.text()), (&*missed_for("index-error"), &*body(CLOSE)));
        assert!(ask(&app, SKY).await.is_hit() && cache.stats().store_available, "{mishap}");
    }
}

#[tokio::test]
async fn damaged_items_in_the_stream_are_passed_over() {
    let redis = Redis::start();
    // A user who may not run the commands of vector sets gets the stream on Redis 8 too.
    let _ = redis::cmd("ACL").arg(&["SETUSER", "default", "-vcard"]).exec(&mut redis.connection());
    let (_, app) = instance(&redis.url(), toy()).await;
    ask(&app, "the sea").await;
    let stream = index_keys(&redis).remove(0);
    for length in 0..80 {
        redis.run::<String>(&["XADD", &stream, "*", "i", &"\u{7f}".repeat(length)]);
    }
    ask(&app, SKY).await;
    assert_eq!(outcome(&app, CLOSE).await, SEMANTIC_HIT);
}

#[tokio::test]
async fn a_store_that_is_down_costs_no_answer_and_no_call_of_the_embedder() {
    let (mut redis, toy) = (Redis::start(), Toy::default());
    let (_, app) = instance(&redis.url(), toy.semantic()).await;
    redis.server.kill();
    let seen = ask(&app, SKY).await;
    assert_eq!(
        (seen.outcome(), seen.text(), toy.calls()),
        ("fwd=miss; detail=store-error; semantic=index-error", &*body(SKY), 0)
    );
}

#[tokio::test]
async fn on_memcached_each_instance_has_an_index_of_its_own() {
    let servers = [Memcached::start()];
    let url = Memcached::url(&servers);
    let ((_, first), (cache, second)) = (instance(&url, toy()).await, instance(&url, toy()).await);
    ask(&first, SKY).await;
    assert_eq!(outcome(&first, CLOSE).await, SEMANTIC_HIT);
    assert_eq!(outcome(&second, SKY).await, "hit; detail=shared");
    assert_eq!(outcome(&second, "why is the sky so blue").await, STORED);
    cache.invalidate_tag("tag").await.unwrap();
    assert_eq!(outcome(&first, CLOSE).await, STORED);
}

#[tokio::test]
async fn refills_of_one_prompt_push_no_other_out() {
    for forbidden in ["-debug", "-xdel"] {
        let redis = Redis::start();
        redis.run::<()>(&["ACL", "SETUSER", "default", forbidden]);
        let (cache, app) = instance(&redis.url(), toy().capacity(5)).await;
        ask(&app, SKY).await;
        for _ in 0..10 {
            assert_eq!(outcome(&app, "the moon").await, STORED);
            cache.clear().await.unwrap();
        }
        assert_eq!(held(&redis).0, 2);
    }
}
