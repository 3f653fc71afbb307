//! Where entries live: in this process ([`memory`]) or in a store that a fleet shares.
//!
//! A shared store is a set of [`Partition`]s. Each is whole in itself, with its own entries,
//! stamps, locks and log, so a hit or a fill touches one of them and an invalidation all.
//!
//! A scope is something that can be invalidated, such as a tag. Its stamp is a random token, which an
//! invalidation deletes. An entry is valid while the stamps that it was made under still match. The log
//! lists the invalidated scopes, for near tiers and for the tags that a handler declares during its fill.

#[cfg(feature = "values")]
pub(crate) mod codec;
pub(crate) mod compression;
mod edition;
pub(crate) mod entry;
pub(crate) mod expiries;
pub(crate) mod extra;
pub(crate) mod feed;
pub(crate) mod format;
pub(crate) mod key;
pub(crate) mod kv;
pub(crate) mod labels;
#[cfg(feature = "memcached")]
pub(crate) mod memcached;
pub(crate) mod memory;
mod names;
#[cfg(any(feature = "redis", feature = "memcached"))]
pub(crate) mod net;
pub(crate) mod outdated;
#[cfg(feature = "redis")]
pub(crate) mod redis;
pub(crate) mod reuse;
pub(crate) mod scope;
pub(crate) mod script;
pub(crate) mod token;
pub(crate) mod url;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use self::entry::Edition;
use self::feed::{Feed, Receipt};
use self::key::Key;
use self::outdated::Ending;
use self::scope::Scope;
use self::token::Token;
use crate::Error;
use crate::util::BoxFuture;

/// How long a fill may take, and still be sure to be stored.
pub(crate) const FILL_WINDOW: Duration = Duration::from_secs(600);
/// How long the stamps that a fill takes outlive the last sign of it. It is short, so that
/// responses which are never stored leave nothing behind.
pub(crate) const FILL_STAMP_TTL: Duration = Duration::from_secs(20);
/// How long a lock outlives the last sign of its owner.
pub(crate) const LOCK_TTL: Duration = Duration::from_secs(3);
/// How long a key is remembered as unshareable.
pub(crate) const UNSHAREABLE_TTL: Duration = Duration::from_secs(5);
/// The most scopes in one record of the log.
pub(crate) const RECORD_SCOPES: usize = 256;

/// The most records of the log that a commit reads by itself.
pub(crate) const COMMIT_RECORDS: u64 = 64;

pub(crate) type StoreFuture<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// A store that several instances share.
pub(crate) struct SharedStore {
    pub(crate) partitions: Vec<Arc<dyn Partition>>,
    /// The index of the partition that holds a key and all its variants.
    pub(crate) locate: Box<dyn Fn(&Key) -> usize + Send + Sync>,
    /// The log of partition 0 as near tiers follow it, if the store has room for them.
    pub(crate) feed: Option<Arc<dyn Feed>>,
    /// The store's own background work. Each ends by itself once the partitions are dropped.
    pub(crate) upkeep: Vec<BoxFuture<'static, ()>>,
    /// How many calls a partition takes at once without making them wait for each other.
    pub(crate) max_calls: usize,
    /// How many round trips an ordinary miss has to make within one deadline.
    pub(crate) round_trips: u32,
    /// Whether each of a partition's calls is one atomic step, and they run in the order sent.
    pub(crate) has_atomic_steps: bool,
    /// Whether it is the user's code, which may rely on the user's runtime and clock.
    pub(crate) is_users_own: bool,
}

/// One part of a shared store. The engine puts a deadline on every call.
pub(crate) trait Partition: Send + Sync {
    /// Replaces the connection with a new one.
    fn reconnect(&self) -> StoreFuture<'_, ()>;

    /// Asks for a small answer, on a connection that no other call is using.
    fn ping(&self) -> StoreFuture<'_, ()>;

    /// Reads records and stamps in one round trip.
    fn read<'a>(&'a self, keys: &'a [Key], scopes: &'a [Scope]) -> StoreFuture<'a, Read>;

    /// Starts a fill: takes the lock, the stamps and the log position.
    fn begin<'a>(&'a self, begin: Begin<'a>) -> StoreFuture<'a, Began>;

    /// Ends a fill and frees its lock. Stores the entry only if the ticket's
    /// stamps still hold and the log names none of the declared scopes since the ticket.
    fn commit<'a>(&'a self, commit: Commit<'a>) -> StoreFuture<'a, Committed>;

    /// The scopes of the `count` records of the log that follow `sequence`. The list stops short
    /// at a record that is missing or damaged.
    fn read_log(&self, sequence: u64, count: u64) -> StoreFuture<'_, Vec<Vec<Scope>>>;

    /// Sets how much longer an entry is kept.
    fn touch<'a>(&'a self, key: &'a Key, ttl: Duration) -> StoreFuture<'a, ()>;

    /// The owner of a key's lock.
    fn lock_owner<'a>(&'a self, key: &'a Key) -> StoreFuture<'a, Option<Token>>;

    /// Changes a lock if `owner` holds it.
    fn update_lock<'a>(
        &'a self,
        key: &'a Key,
        owner: Token,
        update: LockUpdate,
    ) -> StoreFuture<'a, ()>;

    /// Removes an entry if it is still this edition.
    fn discard<'a>(&'a self, key: &'a Key, edition: Edition) -> StoreFuture<'a, ()>;

    /// Logs at most [`RECORD_SCOPES`] distinct scopes, and deletes their stamps or notes their
    /// [`expiries`]. A store with a feed returns a receipt, by which to wait for its members.
    fn invalidate<'a>(
        &'a self,
        scopes: &'a [Scope],
        ending: Ending,
    ) -> StoreFuture<'a, Option<Receipt>>;

    /// Runs an addition's script. Only a store with a [`Feed`] can, which is Redis.
    fn run_script(&self, _: script::ScriptCall) -> StoreFuture<'_, Vec<Vec<u8>>> {
        Box::pin(async { Err(Error::invalid("this store runs no scripts")) })
    }
}

/// The answer to [`Partition::read`], in the order asked.
pub(crate) struct Read {
    /// Each is an encoded entry followed by the stamps it was made under.
    pub(crate) records: Vec<Option<Bytes>>,
    pub(crate) stamps: Vec<Option<Token>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Begin<'a> {
    pub(crate) key: &'a Key,
    pub(crate) scopes: &'a [Scope],
    /// With `None`, the fill starts whatever the key holds and whoever has its lock.
    pub(crate) conditions: Option<Conditions>,
    /// Set if the entry is being read in the same round trip, with the stamps of these scopes. An
    /// entry that was made under other stamps then doesn't count as [`Began::Changed`].
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis has atomic steps"))]
    pub(crate) likely_scopes: Option<&'a [Scope]>,
}

/// What must hold for a fill to start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Conditions {
    /// What the look-up found. Any other record at the key means [`Began::Changed`].
    pub(crate) seen: Option<Edition>,
    /// Who takes the lock, if the policy wants one.
    pub(crate) owner: Option<Token>,
    /// An owner that has had long enough, and loses the lock.
    pub(crate) overdue: Option<Token>,
    /// It takes no lock, but wants [`Began::Locked`] if another has it. Only Redis is asked for that.
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "no other store has a lease"))]
    pub(crate) heeds_lock: bool,
}

pub(crate) enum Began {
    /// The fill may start, and holds the lock if it asked for it.
    Granted(Ticket),
    /// The fill may start without the lock: the key was just found unshareable.
    Unshareable(Ticket),
    /// Another instance is filling.
    Locked(Token),
    /// Something was stored since the look-up.
    Changed,
}

/// What a fill took before its handler began.
#[derive(Clone)]
pub(crate) struct Ticket {
    pub(crate) stamps: Vec<Token>,
    pub(crate) position: Position,
}

/// A place in a log. The epoch tells a log from one that was lost and made again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) epoch: Token,
    pub(crate) sequence: u64,
}

impl Position {
    /// Whether this is `other`, or later in the same log.
    pub(crate) fn reaches(self, other: Self) -> bool {
        self.epoch == other.epoch && self.sequence >= other.sequence
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Commit<'a> {
    pub(crate) key: &'a Key,
    pub(crate) encoded: &'a [u8],
    /// How long the entry is kept unless it is touched, and how long at most.
    pub(crate) ttl: Duration,
    pub(crate) keep: Duration,
    /// The entry's scopes: first those of the ticket, then those that the fill declared or inherited.
    pub(crate) scopes: &'a [Scope],
    pub(crate) ticket: &'a Ticket,
    /// The directory that leads to this entry, if it is a variant.
    pub(crate) directory: Option<(&'a Key, &'a [u8])>,
    /// The key that the fill began under, and the owner of its lock if it holds that.
    pub(crate) lock: (&'a Key, Option<Token>),
    /// Waiters may have this entry, which ends a [`LockUpdate::MarkUnshareable`].
    pub(crate) shareable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Committed {
    Stored,
    Invalidated,
    /// The store takes nothing so large.
    TooLarge,
    /// Nothing was done, and the lock is still held: the log has grown too far, to this
    /// sequence. The caller checks those records itself, and tries again from there.
    LogTooLong(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LockUpdate {
    Renew,
    Release,
    /// Release, and tell other instances not to wait for this lock for [`UNSHAREABLE_TTL`].
    MarkUnshareable,
}
