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

    /// Returns when the log grows past `position`, or after about `limit`. With it come the
    /// scopes of any number of the next records, without a gap. They may be another epoch's, in
    /// which case an acknowledgement of them counts for nothing.
    fn wait(&self, position: Position, limit: Duration) -> StoreFuture<'_, Vec<Vec<Scope>>>;

    /// Drops the connection that `renew` and `wait` use.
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
    /// How many members there were when they were last counted.
    pub(crate) members: usize,
}

/// What an invalidation learns as its record is appended.
#[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis has members"))]
pub(crate) enum Receipt {
    /// The members at that moment.
    SmallFleet(Roster),
    /// The record's position, and about how many members there are. Listing so many for each
    /// record would cost too much.
    LargeFleet { record: Position, members: usize },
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
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis has members"))]
    pub(crate) beat: Token,
}
