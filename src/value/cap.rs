//! Whether a value has `max_concurrent_fills`, which changes the errors that loading it can give.

use crate::{Error, ErrorKind};

/// Any number of loaders may run, so the only errors are the loader's own.
#[derive(Debug)]
pub enum Uncapped {}

/// [`max_concurrent_fills`](crate::CachedValue::max_concurrent_fills) is set, so a read can be refused.
#[derive(Debug)]
pub enum Capped {}

/// Says that a loader's error `E` will do: any for [`Uncapped`], and for [`Capped`] one that can
/// be made from this crate's [`Error`].
#[diagnostic::on_unimplemented(
    message = "under `max_concurrent_fills`, the loader's error `{E}` must implement `From<tower_output_cache::Error>`",
    note = "a read that gets no turn returns that error; `get_or_insert_with` has none, and loads anyway"
)]
pub trait LoadError<E>: sealed::Refuses<E> {}

impl<E> LoadError<E> for Uncapped {}

impl<E: From<Error>> LoadError<E> for Capped {}

pub(super) mod sealed {
    pub trait Refuses<E> {
        fn refusal() -> Option<E>;
    }
}

impl<E> sealed::Refuses<E> for Uncapped {
    fn refusal() -> Option<E> {
        None
    }
}

impl<E: From<Error>> sealed::Refuses<E> for Capped {
    fn refusal() -> Option<E> {
        let message = "the value waited `max_wait` for a place under `max_concurrent_fills`";
        Some(Error::new(ErrorKind::Overloaded, message).into())
    }
}
