//! How often the embedder is called, and what its failures cost.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::semantic::*;

/// The toy, but for prompts that name a way to fail.
fn unreliable(toy: &Toy) -> Semantic {
    let calls = toy.0.clone();
    let embed = move |prompt: String| {
        calls.fetch_add(1, SeqCst);
        async move {
            sleep(Duration::from_millis(10)).await;
            match prompt.split(' ').next().unwrap() {
                "fail" => return Err("no credit left"),
                "panic" => panic!("a mistake"),
                "hang" => sleep(HOUR).await,
                "nan" => return Ok(vec![1.0, f32::NAN, 0.0, 0.0, 0.0]),
                "infinite" => return Ok(vec![f32::INFINITY, 0.0, 0.0, 0.0, 0.0]),
                "zeros" => return Ok(vec![0.0; 5]),
                "empty" => return Ok(Vec::new()),
                "huge" => return Ok(vec![1.0; 8193]),
                "longer" => return Ok([vector(&prompt), vec![0.0]].concat()),
                _ => {}
            }
            Ok(vector(&prompt))
        }
    };
    Semantic::new(embed).json_pointer("/prompt").guard(false)
}

#[tokio::test(start_paused = true)]
async fn each_way_to_fail_costs_one_miss_with_its_reason() {
    let logs = Logs::capture(tracing::Level::WARN);
    let app = echo(&Cache::memory(), policy(unreliable(&Toy::default())));
    ask(&app, SKY).await;
    for (way, reason) in [
        ("fail", "embedder-error"),
        ("panic", "embedder-error"),
        ("hang", "embedder-timeout"),
        ("nan", "bad-vector"),
        ("infinite", "bad-vector"),
        ("zeros", "bad-vector"),
        ("empty", "bad-vector"),
        ("huge", "bad-vector"),
        ("longer", "vector-length"),
    ] {
        let (prompt, started) = (format!("{way} sky secret"), Instant::now());
        let seen = ask(&app, &prompt).await;
        assert_eq!((seen.outcome(), seen.text()), (&*missed_for(reason), &*body(&prompt)));
        assert!(started.elapsed() <= Duration::from_secs(2));
        assert_eq!(outcome(&app, &prompt).await, "hit; detail=memory");
        assert_eq!(outcome(&app, &format!("{CLOSE} {way}")).await, SEMANTIC_HIT);
    }
    assert_eq!((logs.text().lines().count(), logs.count("no credit left")), (1, 1));
    assert_eq!(logs.count("secret"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_one_prompt_calls_it_once_whatever_comes_of_it() {
    let (toy, cache) = (Toy::default(), Cache::memory());
    let route = post(async |body: String| (sleep(Duration::from_millis(100)).await, body).1);
    let app = app_on(&cache, route, policy(unreliable(&toy)));
    for (prompt, calls, misses) in [(SKY, 1, 1), (CLOSE, 2, 1), ("fail", 3, 2), ("hang", 4, 3)] {
        join_all((0..50).map(|_| ask(&app, prompt))).await;
        assert_eq!((toy.calls(), cache.stats().total.misses), (calls, misses), "{prompt}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_request_calls_it_if_the_first_hangs_up() {
    let app = echo(&Cache::memory(), policy(unreliable(&Toy::default())));
    ask(&app, SKY).await;
    let impatient = tokio::time::timeout(Duration::from_millis(5), ask(&app, CLOSE));
    let (first, second) = tokio::join!(biased; impatient, outcome(&app, CLOSE));
    assert_eq!((first.is_err(), second.as_str()), (true, SEMANTIC_HIT));
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_not_remembered_for_long() {
    let (toy, cache) = (Toy::default(), Cache::memory());
    let app = echo(&cache, policy(unreliable(&toy)));
    for calls in [1, 2] {
        ask(&app, "fail").await;
        assert_eq!(toy.calls(), calls);
        cache.clear().await.unwrap();
        sleep(Duration::from_secs(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_length_is_taken_up_after_three_vectors_and_meets_none_of_the_old() {
    let app = echo(&Cache::memory(), policy(unreliable(&Toy::default())));
    ask(&app, SKY).await;
    for number in [1, 2] {
        assert_eq!(
            outcome(&app, &format!("longer sky {number}")).await,
            missed_for("vector-length")
        );
    }
    assert_eq!(outcome(&app, "longer sky").await, STORED);
    assert_eq!(ask(&app, "longer sky please").await.text(), body("longer sky"));
}

#[tokio::test(start_paused = true)]
async fn vectors_of_two_models_never_meet_and_exact_entries_are_shared() {
    let unnamed = unreliable(&Toy::default()).guard(true);
    for (old, new) in [(toy().model("one"), toy().model("two")), (toy(), unnamed)] {
        let cache = Cache::memory();
        let (old, new) = (echo(&cache, policy(old)), echo(&cache, policy(new)));
        ask(&old, SKY).await;
        assert_eq!(outcome(&new, SKY).await, "hit; detail=memory");
        assert_eq!(outcome(&new, CLOSE).await, STORED);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_holds_no_permit_of_an_inner_limit_while_it_is_embedded() {
    let limited =
        (policy(unreliable(&Toy::default())), tower::limit::GlobalConcurrencyLimitLayer::new(1));
    let app = Router::new()
        .route("/{id}", post(async |body: String| body).route_layer(limited))
        .layer(tower_output_cache::CacheLayer::new(Cache::memory()));
    let started = Instant::now();
    let quick = async { (ask(&app, SKY).await, started.elapsed()).1 };
    let (_, took) = tokio::join!(biased; ask(&app, "hang"), quick);
    assert!(took < Duration::from_secs(1));
}
