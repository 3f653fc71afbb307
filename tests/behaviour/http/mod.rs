//! HTTP semantics: validators, ranges, stale serving, POST, other layers, and RFC 9111.

mod background;
mod downstream;
mod freshness;
mod layers;
mod post;
mod proxy;
mod ranges;
mod revalidation;
mod sessions;
mod site;
mod stale;
mod storing;
mod validators;
mod variants;
