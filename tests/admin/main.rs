//! What operators see: statistics, traces, the admin routes and their page.

mod api;
mod browser;
mod page;
mod stats;
#[path = "../support/mod.rs"]
mod support;
