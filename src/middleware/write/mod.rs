//! Writes, and the invalidations that follow them.

mod invalidates;
mod running;
mod tags;
mod unheeded;

pub use self::invalidates::{Invalidates, InvalidatesFuture, InvalidatesService};
pub(super) use self::running::Write;
#[cfg(feature = "axum")]
pub(super) use self::tags::promise;
pub(super) use self::tags::{invalidate_after_read, invalidate_after_write, invalidate_unseen};
