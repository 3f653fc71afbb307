//! What happened: the outcome of each request, the reasons for not caching, the counters, and
//! the mistakes that are logged. Everything else may report here, and this knows none of it.

mod audits;
mod counters;
mod findings;
mod histogram;
pub(crate) mod invalidations;
#[cfg(feature = "metrics")]
mod metrics;
pub(crate) mod mistakes;
mod outcome;
mod reason;
mod routes;
#[cfg(feature = "semantic")]
mod semantic;
#[cfg(feature = "metrics")]
pub(crate) mod series;
mod stats;
#[cfg(all(feature = "write-behind", feature = "metrics"))]
mod write_metrics;
#[cfg(feature = "write-behind")]
mod write_queues;

pub use self::audits::{Audits, Mismatch, MismatchCause};
pub(crate) use self::counters::Counters;
pub(crate) use self::findings::{AuditResult, RequestDifference, UNSTABLE_ANSWERS};
pub(crate) use self::outcome::{Outcome, Staleness, Storing, Tier};
pub use self::reason::Reason;
pub(crate) use self::routes::RouteId;
#[cfg(feature = "semantic")]
pub(crate) use self::semantic::SemanticOutcome;
#[cfg(feature = "semantic")]
pub use self::semantic::{SemanticHits, SemanticMiss};
#[cfg(feature = "postgres")]
pub use self::stats::PostgresStats;
pub use self::stats::{FillQueue, Latency, Requests, Stats};
#[cfg(feature = "write-behind")]
pub use self::write_queues::WriteQueue;
#[cfg(feature = "write-behind")]
pub(crate) use self::write_queues::{QueuePlace, WriteCounters, WriteEvent};
