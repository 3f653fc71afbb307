//! The first partition's log and members, for near tiers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::Cmd;

use super::errors::malformed;
use super::journal::Journal;
use super::link::Link;
use super::partition::RedisPartition;
use super::replies::{millis, parse_renewed, parse_roster, parse_stream, parse_tally};
use super::scripts::{ACKNOWLEDGE, FORGET, LEAVE, RENEW, TALLY};
use crate::store::feed::{Feed, Member, RECORDS_PER_WAIT, Renewal, Roster, Tally};
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Position, StoreFuture};

/// What `renew.lua` returns: the epoch, the sequence, the scopes and the tally.
type Renewed = (Vec<u8>, u64, Option<Vec<u8>>, Option<Vec<u8>>);

pub(super) struct RedisFeed {
    partition: Arc<RedisPartition>,
    /// Its own connection, so that it can block, and no large entry delays a renewal.
    follower: Link,
    /// How often this instance has left. A request that it gave up on can still arrive, and must
    /// neither remove it nor acknowledge for it once it holds a lease again.
    term: AtomicU64,
    /// Each partition's journal, in order, if there are any.
    journals: Vec<Arc<Journal>>,
}

impl RedisFeed {
    pub(super) fn new(
        partition: Arc<RedisPartition>,
        follower: Link,
        journals: Vec<Arc<Journal>>,
    ) -> Self {
        Self { partition, follower, term: AtomicU64::new(0), journals }
    }

    /// Notes a record before it is acknowledged, so that an invalidation that has returned is
    /// known here even if Redis dies the next moment. Every partition gets each invalidation.
    fn note(&self, scopes: &[Scope], logged_by: Position) {
        self.partition.reads.note_heard(logged_by);
        for (index, journal) in self.journals.iter().enumerate() {
            journal.note(scopes, (index == 0).then_some(logged_by));
        }
    }

    /// Parses a tally, and notes how many members it has counted.
    fn note_tally(&self, tally: Option<Vec<u8>>) -> Option<Tally> {
        let tally = parse_tally(&tally?)?;
        self.partition.members.store(tally.members, Ordering::Relaxed);
        Some(tally)
    }
}

impl Feed for RedisFeed {
    fn renew(
        &self,
        id: Token,
        lease: Duration,
        applied: Option<Position>,
    ) -> StoreFuture<'_, Renewal> {
        Box::pin(async move {
            self.partition.activity.note_membership(true);
            let term = self.term.load(Ordering::Relaxed);
            let arguments = |command: &mut Cmd| {
                command.arg(id.as_bytes()).arg(millis(lease));
                match applied {
                    Some(applied) => command.arg(applied.epoch.as_bytes()).arg(applied.sequence),
                    None => command.arg("").arg(""),
                };
                command.arg(term);
            };
            let names = &self.follower.names;
            let keys = [names.tail.clone(), names.tally.clone(), names.mark.clone()];
            let (epoch, sequence, scopes, tally): Renewed =
                self.follower.logged_script(&RENEW, &keys, arguments).await?;
            let epoch = Token::parse(&epoch).ok_or_else(|| malformed("epoch"))?;
            let scopes = scopes.and_then(|scopes| parse_renewed(&scopes));
            let position = Position { epoch, sequence };
            self.note(scopes.as_deref().unwrap_or(&[]), position);
            self.note_tally(tally);
            Ok(Renewal { position, scopes })
        })
    }

    fn acknowledge(&self, id: Token, applied: Position) -> StoreFuture<'_, ()> {
        let term = self.term.load(Ordering::Relaxed);
        Box::pin(self.follower.script(&ACKNOWLEDGE, &[], move |command| {
            let applied = format!("{:?} {}", applied.epoch, applied.sequence);
            command.arg(id.as_bytes()).arg(term).arg(applied);
        }))
    }

    fn wait(&self, position: Position, limit: Duration) -> StoreFuture<'_, Vec<Vec<Scope>>> {
        Box::pin(async move {
            let mut read = redis::cmd("XREAD");
            read.arg("COUNT").arg(RECORDS_PER_WAIT).arg("BLOCK").arg(millis(limit));
            read.arg("STREAMS")
                .arg(&self.follower.names.log)
                .arg(format!("{}-0", position.sequence));
            let records = parse_stream(&self.follower.command(&read).await?, position.sequence);
            for (scopes, step) in records.iter().zip(1..) {
                self.note(scopes, Position { sequence: position.sequence + step, ..position });
            }
            Ok(records)
        })
    }

    fn size(&self) -> usize {
        self.partition.members.load(Ordering::Relaxed)
    }

    fn disconnect(&self) {
        self.follower.disconnect();
    }

    fn roster(&self) -> StoreFuture<'_, Roster> {
        let link = &self.partition.link;
        Box::pin(async move {
            let head = link.command(redis::cmd("HGETALL").arg(&link.names.head)).await?;
            let roster = parse_roster(&head)?;
            self.partition.members.store(roster.members.len(), Ordering::Relaxed);
            Ok(roster)
        })
    }

    fn tally(&self) -> StoreFuture<'_, Option<Tally>> {
        let link = &self.partition.link;
        Box::pin(async move {
            let keys = std::slice::from_ref(&link.names.tally);
            let tally: Option<Vec<u8>> = link.logged_script(&TALLY, keys, |_| {}).await?;
            Ok(self.note_tally(tally))
        })
    }

    fn forget<'a>(&'a self, members: &'a [Member]) -> StoreFuture<'a, ()> {
        let link = &self.partition.link;
        Box::pin(link.script(&FORGET, &[], move |command| {
            for member in members {
                command.arg(member.id.as_bytes()).arg(member.beat.as_bytes());
            }
        }))
    }

    fn leave(&self, id: Token) -> StoreFuture<'_, ()> {
        self.partition.activity.note_membership(false);
        let (link, term) = (&self.partition.link, self.term.fetch_add(1, Ordering::Relaxed));
        Box::pin(link.script(&LEAVE, &[], move |command| {
            command.arg(id.as_bytes()).arg(term);
        }))
    }
}
