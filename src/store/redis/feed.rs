//! The first partition's log and members, for near tiers.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::{Cmd, Value};

use super::errors::malformed;
use super::link::Link;
use super::partition::{RedisPartition, millis};
use super::scripts::{FORGET, LEAVE, RENEW};
use crate::Error;
use crate::store::feed::{Feed, MAX_LEASE, Member, Renewal, Roster};
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Position, Reply};

const RECORDS_PER_WAIT: usize = 32;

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

    fn wait(&self, position: Position, limit: Duration) -> Reply<'_, Vec<Vec<Scope>>> {
        Box::pin(async move {
            let mut read = redis::cmd("XREAD");
            read.arg("COUNT").arg(RECORDS_PER_WAIT).arg("BLOCK").arg(millis(limit));
            read.arg("STREAMS")
                .arg(&self.follower.names.log)
                .arg(format!("{}-0", position.sequence));
            Ok(parse_records(&self.follower.command(&read).await?, position.sequence))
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

/// The records in an answer to `XREAD` that follow `sequence`, up to any gap or damage.
fn parse_records(answer: &Value, sequence: u64) -> Vec<Vec<Scope>> {
    let records = match answer {
        Value::Map(streams) => streams.first().map(|(_, records)| records),
        streams => streams.as_sequence().and_then(|streams| streams.first()?.as_sequence()?.get(1)),
    };
    let parse = |(record, sequence): (&Value, u64)| {
        let [Value::BulkString(id), fields] = record.as_sequence()? else { return None };
        let [Value::BulkString(name), Value::BulkString(scopes), ..] = fields.as_sequence()? else {
            return None;
        };
        let is_next = name == b"s" && parse_number(id.strip_suffix(b"-0")?)? == sequence;
        is_next.then(|| Scope::parse_all(scopes))?
    };
    let records = records.and_then(Value::as_sequence).unwrap_or(&[]);
    records.iter().zip(sequence.saturating_add(1)..u64::MAX).map_while(parse).collect()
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
/// A later release may add words.
fn parse_member(id: &[u8], value: &[u8]) -> Option<Member> {
    let mut words = value.split(|&byte| byte == b' ');
    Some(Member {
        id: Token::parse(id)?,
        lease: Duration::from_millis(parse_number(words.next()?)?).min(MAX_LEASE),
        applied: parse_position(words.next(), words.next())?,
        beat: Token::parse(words.nth(1)?)?,
    })
}

fn parse_position(epoch: Option<&[u8]>, sequence: Option<&[u8]>) -> Option<Position> {
    Some(Position { epoch: Token::parse(epoch?)?, sequence: parse_number(sequence?)? })
}

fn parse_number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

#[test]
fn records_are_taken_up_to_a_gap_in_either_protocol() {
    let record = |id: u64| format!("*2\r\n$3\r\n{id}-0\r\n*2\r\n$1\r\ns\r\n$16\r\n{id:016x}\r\n");
    for start in ["*1\r\n*2\r\n", "%1\r\n"] {
        let answer = format!("{start}$3\r\nlog\r\n*3\r\n{}", [4, 5, 7].map(record).concat());
        let answer = redis::parse_redis_value(answer.as_bytes()).unwrap();
        assert_eq!(parse_records(&answer, 3), [[Scope(4)], [Scope(5)]]);
        assert!(parse_records(&answer, 2).is_empty());
    }
    assert!(parse_records(&Value::Nil, 3).is_empty());
}
