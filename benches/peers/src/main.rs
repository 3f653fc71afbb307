//! This crate beside its peers. `scripts/bench` runs every section, or those that it is given.

mod chart;
mod codecs;
mod contenders;
mod fleet;
mod in_process;
mod mixed;
mod over_http;
mod redis_server;
mod scale;
mod storm;
mod table;
mod zipf;

use std::process::ExitCode;

const SECTIONS: [(&str, fn()); 10] = [
    ("http", over_http::hot_key),
    ("keys", over_http::many_keys),
    ("process", in_process::hit),
    ("threads", in_process::two_threads),
    ("mixed", mixed::run),
    ("invalidation", scale::invalidation),
    ("memory", scale::memory),
    ("fleet", fleet::run),
    ("codecs", codecs::run),
    ("storm", storm::run),
];

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if let ["fill", url, count] = arguments[..] {
        scale::fill_and_print_growth(url, count.parse().expect("a count"));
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
