//! What operators see: statistics, traces, the admin routes and their page.

mod api;
mod page;
mod stats;
