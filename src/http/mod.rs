//! The rules of HTTP caching, as functions that do no I/O.

pub(crate) mod coding;
pub(crate) mod conditional;
pub(crate) mod cookie;
pub(crate) mod csp;
pub(crate) mod date;
pub(crate) mod directives;
pub(crate) mod events;
pub(crate) mod fields;
pub(crate) mod fragments;
pub(crate) mod freshness;
pub(crate) mod grpc;
#[cfg(feature = "json")]
pub(crate) mod json;
pub(crate) mod lifetimes;
pub(crate) mod list;
pub(crate) mod multipart;
pub(crate) mod prepared;
pub(crate) mod query;
pub(crate) mod range;
pub(crate) mod spelling;
pub(crate) mod tags;
pub(crate) mod target;
pub(crate) mod vary;
