//! What an entry is still good for. A front door decides that, and the engine acts on it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    Fresh,
    /// Fresh, and close enough to its end to be refreshed.
    Expiring,
    /// Stale, and may be served while it is refreshed.
    WhileRevalidating,
    /// Stale, which the client says it accepts.
    Tolerated,
    /// The handler has to be asked.
    Expired,
    /// It won't do for this request: the client wants a newer one, or a value lacks a tag or a
    /// namespace that was asked for.
    Declined,
}

/// How a handler call went wrong. A stale entry may stand in for one kind and not the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// A 5xx, or no answer in time.
    BadOrLate,
    /// The service or the loader returned an error: for a proxy, the upstream can't be reached.
    Service,
}
