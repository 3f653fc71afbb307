//! The first partition's log and members, for near tiers.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::Cmd;

use super::errors::malformed;
use super::link::Link;
use super::partition::{RedisPartition, millis};
use super::scripts::{FORGET, LEAVE, RENEW};
use crate::Error;
use crate::store::feed::{Feed, MAX_LEASE, Member, Renewal, Roster};
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Position, Reply};

/// The fields of a partition's head.
pub(super) type Head = HashMap<Vec<u8>, Vec<u8>>;

pub(super) struct RedisFeed {
    partition: Arc<RedisPartition>,
    /// Its own connection, so that it can block, and no large entry delays a renewal.
    follower: Link,
    /// How often this instance has left. A request that it gave up on can still arrive, and must
    /// neither remove it nor acknowledge for it once it holds a lease again.
    term: AtomicU64,
}

impl RedisFeed {
    pub(super) fn new(partition: Arc<RedisPartition>, follower: Link) -> Self {
        Self { partition, follower, term: AtomicU64::new(0) }
    }
}

impl Feed for RedisFeed {
    fn renew(&self, id: Token, lease: Duration, applied: Option<Position>) -> Reply<'_, Renewal> {
        Box::pin(async move {
            let term = self.term.load(Ordering::Relaxed);
            let arguments = |command: &mut Cmd| {
                command.arg(id.as_bytes()).arg(millis(lease));
                match applied {
                    Some(applied) => command.arg(applied.epoch.as_bytes()).arg(applied.sequence),
                    None => command.arg("").arg(""),
                };
                command.arg(term);
            };
            let (epoch, sequence, scopes): (Vec<u8>, u64, Option<Vec<u8>>) =
                self.follower.logged_script(&RENEW, &[], arguments).await?;
            let epoch = Token::parse(&epoch).ok_or_else(|| malformed("epoch"))?;
            let scopes = scopes.and_then(|scopes| Scope::parse_all(&scopes));
            Ok(Renewal { position: Position { epoch, sequence }, scopes })
        })
    }

    fn wait(&self, position: Position, limit: Duration) -> Reply<'_, ()> {
        Box::pin(async move {
            let mut read = redis::cmd("XREAD");
            read.arg("COUNT").arg(1).arg("BLOCK").arg(millis(limit));
            read.arg("STREAMS")
                .arg(&self.follower.names.log)
                .arg(format!("{}-0", position.sequence));
            self.follower.command(&read).await
        })
    }

    fn disconnect(&self) {
        self.follower.disconnect();
    }

    fn roster(&self) -> Reply<'_, Roster> {
        let link = &self.partition.link;
        Box::pin(async move {
            parse_roster(&link.command(redis::cmd("HGETALL").arg(&link.names.head)).await?)
        })
    }

    fn forget<'a>(&'a self, members: &'a [Member]) -> Reply<'a, ()> {
        let link = &self.partition.link;
        Box::pin(link.script(&FORGET, &link.names.head, move |command| {
            for member in members {
                command.arg(member.id.as_bytes()).arg(member.beat.as_bytes());
            }
        }))
    }

    fn leave(&self, id: Token) -> Reply<'_, ()> {
        let (link, term) = (&self.partition.link, self.term.fetch_add(1, Ordering::Relaxed));
        Box::pin(link.script(&LEAVE, &link.names.head, move |command| {
            command.arg(id.as_bytes()).arg(term);
        }))
    }
}

pub(super) fn parse_roster(head: &Head) -> Result<Roster, Error> {
    let field = |name: &str| head.get(name.as_bytes()).map(Vec::as_slice);
    let position = parse_position(field("epoch"), field("sequence"))
        .ok_or_else(|| malformed("log position"))?;
    let members =
        head.iter().filter_map(|(name, value)| parse_member(name.strip_prefix(b"m:")?, value));
    Ok(Roster { position, members: members.collect() })
}

/// A member is its lease, the epoch and sequence that it has applied, its term and its beat.
fn parse_member(id: &[u8], value: &[u8]) -> Option<Member> {
    let mut words = value.split(|&byte| byte == b' ');
    Some(Member {
        id: Token::parse(id)?,
        lease: Duration::from_millis(parse_number(words.next()?)?).min(MAX_LEASE),
        applied: parse_position(words.next(), words.next())?,
        beat: Token::parse(words.next_back()?)?,
    })
}

fn parse_position(epoch: Option<&[u8]>, sequence: Option<&[u8]>) -> Option<Position> {
    Some(Position { epoch: Token::parse(epoch?)?, sequence: parse_number(sequence?)? })
}

fn parse_number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}
