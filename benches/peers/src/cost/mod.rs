//! What a request costs off the hot hit, beside a middleware that sends GET, SETEX and DEL.
//!
//! Two instances serve real HTTP at a steady rate. Nothing is saturated, so the processor time
//! includes the waking of threads, as it does in production.

mod app;
mod instance;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

pub use self::app::serve;
use self::instance::{Instance, Usage};
use crate::redis_server::Redis;
use crate::table::{Series, heading};
use crate::trace::Trace;

const REQUESTS_A_SECOND: usize = 2000;
const WARMING_REQUESTS: usize = 4 * REQUESTS_A_SECOND;
const MEASURED_REQUESTS: usize = 5 * REQUESTS_A_SECOND;
const FAR: Duration = Duration::from_millis(1);

/// Each with its description, and how far away Redis is.
const WORK: [(&str, &str, Option<Duration>); 6] = [
    ("miss", "Every request a miss", None),
    ("shop", "The trace, with 2% writes", None),
    ("shop", "The same, with Redis 1 ms away", Some(FAR)),
    ("lists", "The trace, with 20 more tags on each page", None),
    ("write", "Only invalidations", None),
    ("write", "The same, with Redis 1 ms away", Some(FAR)),
];

/// Each is for one request.
struct Cost {
    app_micros: f64,
    redis_micros: f64,
    /// The mean time of a read, or the median of a write if the work is writes.
    answer_micros: f64,
    commands: f64,
    context_switches: f64,
    handler_calls: f64,
}

pub fn run() {
    let (trace, runtime) = (Trace::chosen(), crate::runtime());
    let chosen = std::env::var("COST").unwrap_or_default();
    heading(
        &format!("A request's cost on {}: this crate's, theirs, and the ratio", trace.name),
        &["Work", "Apps, µs", "Redis, µs", "Answer, µs", "Commands", "Switches", "Handler calls"],
    );
    for (work, name, distance) in WORK {
        let label = format!("{work}{}", if distance.is_some() { "-far" } else { "" });
        if !chosen.is_empty() && !chosen.split(' ').any(|word| word == label) {
            continue;
        }
        let requests = requests(work, &trace);
        let round =
            |_| ["ours", "plain"].map(|cache| measure(&runtime, cache, work, distance, &requests));
        let rounds: Vec<[Cost; 2]> = (0..crate::rounds(3)).map(round).collect();
        let cell = |figure: fn(&Cost) -> f64, decimals: usize| {
            let [ours, theirs] = [0, 1]
                .map(|cache| Series(rounds.iter().map(|both| figure(&both[cache])).collect()));
            let ratio = ours.ratio_to(&theirs);
            format!("{:.decimals$} / {:.decimals$} = {ratio:.2}", ours.median(), theirs.median())
        };
        let cells = [
            cell(|cost| cost.app_micros, 0),
            cell(|cost| cost.redis_micros, 0),
            cell(|cost| cost.answer_micros, 0),
            cell(|cost| cost.commands, 1),
            cell(|cost| cost.context_switches, 1),
            cell(|cost| cost.handler_calls, 2),
        ];
        println!("| {name} | {} |", cells.join(" | "));
    }
}

/// Whether each one writes, and its page.
fn requests(work: &str, trace: &Trace) -> Vec<(bool, u64)> {
    let request = |index: usize| match work {
        "miss" => (false, index as u64),
        // A few reads keep both near tiers in use.
        "write" => (index % 101 > 1, index as u64),
        _ => (index.is_multiple_of(51), trace.page(index)),
    };
    (0..WARMING_REQUESTS + MEASURED_REQUESTS).map(request).collect()
}

fn measure(
    runtime: &tokio::runtime::Runtime,
    cache: &str,
    work: &str,
    distance: Option<Duration>,
    requests: &[(bool, u64)],
) -> Cost {
    let redis = Redis::start();
    let url = distance.map_or(redis.url.clone(), |time| crate::relay::start(redis.port, time));
    let apps = Arc::new([(); 2].map(|()| Instance::start(cache, work, &url)));
    let totals = async || {
        let [one, other] = apps.each_ref().map(Instance::usage);
        let calls = apps[0].handler_calls().await + apps[1].handler_calls().await;
        let (micros, switches) = (one.micros + other.micros, one.switches + other.switches);
        [micros, Usage::of(redis.process_id()).micros, redis.commands(), switches, calls]
    };
    runtime.block_on(async {
        let (warming, measured) = requests.split_at(WARMING_REQUESTS);
        send(&apps, warming).await;
        let before = totals().await;
        let [reads, writes] = send(&apps, measured).await;
        let after = totals().await;
        let [app_micros, redis_micros, commands, context_switches, handler_calls] =
            std::array::from_fn(|at| (after[at] - before[at]) / MEASURED_REQUESTS as f64);
        let answer_micros = match work {
            "write" => writes.median(),
            _ => reads.0.iter().sum::<f64>() / reads.0.len() as f64,
        };
        Cost { app_micros, redis_micros, answer_micros, commands, context_switches, handler_calls }
    })
}

/// Sends each request when it is due, whether or not the earlier ones were answered. Returns the
/// times of the reads and of the writes, in microseconds.
async fn send(apps: &Arc<[Instance; 2]>, requests: &[(bool, u64)]) -> [Series; 2] {
    let (start, mut answers) = (tokio::time::Instant::now(), JoinSet::new());
    for (index, &(is_write, page)) in requests.iter().enumerate() {
        let due = Duration::from_secs(index as u64) / REQUESTS_A_SECOND as u32;
        tokio::time::sleep_until(start + due).await;
        let apps = Arc::clone(apps);
        answers.spawn(async move {
            let sent = Instant::now();
            apps[index % 2].ask(if is_write { "PUT" } else { "GET" }, &format!("/p/{page}")).await;
            (is_write, sent.elapsed().as_micros() as f64)
        });
    }
    let mut times = [Series::default(), Series::default()];
    for (is_write, time) in answers.join_all().await {
        times[usize::from(is_write)].0.push(time);
    }
    times
}
