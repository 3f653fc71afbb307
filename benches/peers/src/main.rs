//! This crate beside its peers. `scripts/bench` runs every section, or those that it is given.

mod behaviour;
mod browser;
mod chart;
mod codecs;
mod contenders;
mod cost;
mod fleet;
mod hit_ratio;
mod in_process;
mod mixed;
mod over_http;
mod postgres;
mod redis_server;
mod relay;
mod scale;
mod storm;
mod table;
mod trace;
mod zipf;

use std::process::ExitCode;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const SECTIONS: [(&str, fn()); 16] = [
    ("http", over_http::hot_key),
    ("browser", browser::run),
    ("keys", over_http::many_keys),
    ("process", in_process::hit),
    ("threads", in_process::two_threads),
    ("cost", cost::run),
    ("trace", hit_ratio::run),
    ("relay", relay::run),
    ("mixed", mixed::run),
    ("invalidation", scale::invalidation),
    ("memory", scale::memory),
    ("fleet", fleet::run),
    ("postgres", postgres::run),
    ("codecs", codecs::run),
    ("behaviour", behaviour::run),
    ("storm", storm::run),
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if let ["fill", url, count] = arguments[..] {
        scale::fill_and_print_growth(url, count.parse().expect("a count"));
        return ExitCode::SUCCESS;
    }
    if let ["weigh", cache, body] = arguments[..] {
        hit_ratio::print_entry_size(cache, body.parse().expect("a length"));
        return ExitCode::SUCCESS;
    }
    if let ["serve-cost", cache, work, url] = arguments[..] {
        runtime().block_on(cost::serve(cache, work, url));
        return ExitCode::SUCCESS;
    }
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = arguments.iter().find(|argument| !names.contains(argument)) {
        eprintln!("there is no section {unknown:?}; there are {names:?}");
        return ExitCode::FAILURE;
    }
    for (name, run) in SECTIONS {
        if arguments.is_empty() || arguments.contains(&name) {
            run();
        }
    }
    ExitCode::SUCCESS
}

/// Every server and load generator here has one thread.
fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime")
}

/// How many rounds to run: `usual`, unless `ROUNDS` says otherwise.
fn rounds(usual: usize) -> usize {
    std::env::var("ROUNDS").map_or(usual, |rounds| rounds.parse().expect("ROUNDS is a number"))
}

/// A size from `/proc/self/status`, such as `VmRSS:`, in bytes.
fn process_size(name: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this section needs Linux");
    let kib = status.lines().find_map(|line| {
        line.strip_prefix(name)?.trim_end_matches("kB").trim().parse::<u64>().ok()
    });
    kib.expect("a size") * 1024
}

/// Runs this program again, for a figure that needs a process to itself.
fn figure_from_child(arguments: &[&str]) -> f64 {
    let program = std::env::current_exe().expect("its own path");
    let output = std::process::Command::new(program).args(arguments).output().expect("it runs");
    String::from_utf8_lossy(&output.stdout).trim().parse().expect("a figure")
}

fn allow_open_files(needed: u64) {
    let limit = getrlimit(Resource::Nofile);
    // Where there is no hard limit, the system may still refuse an unlimited soft one.
    let allowed = limit.maximum.unwrap_or(needed);
    assert!(allowed >= needed, "this needs {needed} open files, and `ulimit -Hn` is {allowed}");
    setrlimit(Resource::Nofile, Rlimit { current: Some(allowed), ..limit })
        .expect("the limit on open files can be raised");
}
