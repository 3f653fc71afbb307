//! What happened: the outcome of each request, the reasons for not caching, the counters, and
//! the mistakes that are logged. Everything else may report here, and this knows none of it.

mod counters;
mod histogram;
#[cfg(feature = "metrics")]
mod metrics;
pub(crate) mod mistakes;
mod outcome;
mod reason;
mod routes;
mod stats;

pub(crate) use self::counters::Counters;
pub(crate) use self::outcome::{Outcome, Staleness, Storing, Tier};
pub use self::reason::Reason;
pub(crate) use self::routes::RouteId;
pub use self::stats::{FillQueue, Latency, Requests, Stats};
