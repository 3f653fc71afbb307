//! What an app sees of the cache, mostly in memory and on a paused clock.

#[path = "../../src/store/kv/example.rs"]
mod example;
#[path = "../rig/mod.rs"]
mod rig;
#[path = "../support/mod.rs"]
mod support;

mod admin;
mod apps;
mod browsers;
mod chromium;
mod examples;
mod http;
mod manual;
mod middleware;
mod overload;
mod semantic;
mod trust;
mod values;
