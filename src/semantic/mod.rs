//! Finding an earlier request whose prompt means the same as this one's.
//!
//! A [`Search`] only suggests exact keys. `middleware/similar.rs` looks each up as usual, so an
//! entry's stamps and TTL decide whether it is served, and nothing here has to hear of invalidations.

mod embedder;
#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(crate) mod fuzz;
mod guard;
mod index;
mod options;
mod prompt;
mod search;
mod user_code;
mod vector;
mod verifier;

pub(crate) use self::embedder::Failure;
pub use self::options::Semantic;
pub(crate) use self::search::{Asked, Search};
pub use self::verifier::SemanticMatch;
