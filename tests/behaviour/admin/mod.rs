//! What operators see: statistics, traces, the admin routes and their page.

mod api;
mod incidents;
mod page;
mod stats;
