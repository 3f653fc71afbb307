//! What a shared store offers to near tiers: a log to follow and a list of members.

use std::time::Duration;

use super::scope::Scope;
use super::token::Token;
use super::{Position, StoreFuture};

/// The longest lease that an instance may take, and so the longest an invalidation waits.
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(60);

/// From this many members, an invalidation asks for their tally and not for each one's position, and
/// each member spaces out its acknowledgements.
pub(crate) const LARGE_FLEET: usize = 16;

pub(crate) const RECORDS_PER_WAIT: usize = 32;

/// The least time between one member's renewals in a large fleet. Each takes the store about 60 µs,
/// so together they leave it a third of its time, however many invalidations there are.
pub(crate) fn renewal_spacing(members: usize, lease: Duration) -> Duration {
    Duration::from_micros(100_u64.saturating_mul(members as u64)).min(lease / 10)
}

pub(crate) trait Feed: Send + Sync {
    /// In one atomic step: joins or renews membership, acknowledges `applied`, and reads the log
    /// after it. `None` says that the member serves nothing, and acknowledges the whole log.
    fn renew(
        &self,
        id: Token,
        lease: Duration,
        applied: Option<Position>,
    ) -> StoreFuture<'_, Renewal>;

    /// Notes that a member has applied the log up to `applied`, in less time than a renewal takes.
    /// It renews no lease.
    fn acknowledge(&self, id: Token, applied: Position) -> StoreFuture<'_, ()>;

    /// Returns when the log grows past `position`, or after about `limit`. With it come the scopes
    /// of up to [`RECORDS_PER_WAIT`] of the next records, without a gap. They may be another epoch's,
    /// in which case an acknowledgement of them counts for nothing.
    fn wait(&self, position: Position, limit: Duration) -> StoreFuture<'_, Vec<Vec<Scope>>>;

    /// How many members there were when they were last counted.
    fn size(&self) -> usize;

    /// Drops the connection that `renew`, `acknowledge` and `wait` use.
    fn disconnect(&self);

    fn roster(&self) -> StoreFuture<'_, Roster>;

    /// `None` if the log is lost. It may be a few milliseconds old. Unlike a roster, it costs the
    /// same for any number of members.
    fn tally(&self) -> StoreFuture<'_, Option<Tally>>;

    /// Removes those of `members` that have not renewed since they were listed.
    fn forget<'a>(&'a self, members: &'a [Member]) -> StoreFuture<'a, ()>;

    fn leave(&self, id: Token) -> StoreFuture<'_, ()>;
}

pub(crate) struct Renewal {
    /// The end of the log.
    pub(crate) position: Position,
    /// Everything invalidated since `applied`, or `None` if the log can't say.
    pub(crate) scopes: Option<Vec<Scope>>,
}

/// What an invalidation learns as its record is appended.
pub(crate) struct Receipt {
    pub(crate) record: Position,
    /// The members at that moment, unless there are too many to list them for each record.
    pub(crate) members: Option<Vec<Member>>,
}

/// The members at one moment.
pub(crate) struct Roster {
    pub(crate) position: Position,
    pub(crate) members: Vec<Member>,
}

/// What an invalidation needs to know of a roster.
#[derive(Clone, Copy)]
pub(crate) struct Tally {
    /// The end of the log when it was counted.
    pub(crate) position: Position,
    /// What every member had acknowledged then.
    pub(crate) acknowledged: Position,
    /// The longest lease of a member that was behind `position`.
    pub(crate) longest_lease: Duration,
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis has members"))]
    pub(crate) members: usize,
}

#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) id: Token,
    pub(crate) lease: Duration,
    pub(crate) applied: Position,
    /// Differs after each renewal.
    pub(crate) beat: Token,
}
