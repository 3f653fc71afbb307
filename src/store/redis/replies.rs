//! Reading tickets, the log's records and the member list out of Redis's answers.

use std::collections::HashMap;
use std::time::Duration;

use redis::Value;

use super::errors::malformed;
use crate::Error;
use crate::store::feed::{MAX_LEASE, Member, Roster, Tally};
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::wire::whole_millis;
use crate::store::{Began, Position, Ticket};

/// The fields of a partition's head.
pub(super) type Head = HashMap<Vec<u8>, Vec<u8>>;

/// Rounded up, and at least 1: Redis refuses a TTL of zero, and reads a timeout of zero as none.
pub(super) fn millis(time: Duration) -> u64 {
    whole_millis(time).max(1)
}

/// What `begin.lua` returns, for a fill with so many `scopes`.
pub(super) fn parse_began(answer: &[u8], scopes: usize) -> Option<Began> {
    let (outcome, rest) = answer.split_first()?;
    let ticket = || {
        let (stamps, position) = rest.split_at_checked(scopes * Token::LEN)?;
        let (epoch, sequence) = position.split_at_checked(Token::LEN)?;
        let position = parse_position(Some(epoch), Some(sequence))?;
        Some(Ticket { stamps: Token::parse_all(stamps)?, position })
    };
    match outcome {
        b'g' => ticket().map(Began::Granted),
        b'u' => ticket().map(Began::Unshareable),
        b'l' => Token::parse(rest).map(Began::Locked),
        b'c' => Some(Began::Changed),
        _ => None,
    }
}

/// The records in an answer to `XREAD` that follow `sequence`, up to any gap or damage.
pub(super) fn parse_stream(answer: &Value, sequence: u64) -> Vec<Vec<Scope>> {
    let records = match answer {
        Value::Map(streams) => streams.first().map(|(_, records)| records),
        streams => streams.as_sequence().and_then(|streams| streams.first()?.as_sequence()?.get(1)),
    };
    records.map_or(Vec::new(), |records| parse_records(records, sequence))
}

/// The same of a plain list of records, such as an answer to `XRANGE`.
pub(super) fn parse_records(records: &Value, sequence: u64) -> Vec<Vec<Scope>> {
    let parse = |(record, sequence): (&Value, u64)| {
        let [Value::BulkString(id), fields] = record.as_sequence()? else { return None };
        let [Value::BulkString(name), Value::BulkString(scopes), ..] = fields.as_sequence()? else {
            return None;
        };
        let is_next = name == b"s" && parse_number(id.strip_suffix(b"-0")?)? == sequence;
        is_next.then(|| Scope::parse_all(scopes))?
    };
    let records = records.as_sequence().unwrap_or(&[]);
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

/// An epoch, a space and a sequence.
pub(super) fn parse_mark(mark: &[u8]) -> Option<Position> {
    let mut words = mark.split(|&byte| byte == b' ');
    parse_position(words.next(), words.next())
}

/// A position as in a mark, and then the acknowledged sequence, the longest lease and the number of
/// members, each after a space.
pub(super) fn parse_tally(tally: &[u8]) -> Option<Tally> {
    let position = parse_mark(tally)?;
    let mut numbers = tally.split(|&byte| byte == b' ').skip(2).map(parse_number);
    let sequence = numbers.next()?.filter(|&sequence| sequence <= position.sequence)?;
    Some(Tally {
        position,
        acknowledged: Position { sequence, ..position },
        longest_lease: Duration::from_millis(numbers.next()??).min(MAX_LEASE),
        members: numbers.next()??.try_into().ok()?,
    })
}

/// The scopes of the records that a renewal has read. A space may follow any record.
pub(super) fn parse_renewed(records: &[u8]) -> Option<Vec<Scope>> {
    let mut scopes = Vec::with_capacity(records.len() / 16);
    for record in records.split(|&byte| byte == b' ') {
        scopes.extend(Scope::parse_all(record)?);
    }
    Some(scopes)
}

fn parse_position(epoch: Option<&[u8]>, sequence: Option<&[u8]>) -> Option<Position> {
    Some(Position { epoch: Token::parse(epoch?)?, sequence: parse_number(sequence?)? })
}

fn parse_number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The fuzzer's target: any bytes as each of these answers.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    if let Some(tally) = parse_tally(input) {
        assert!(tally.position.reaches(tally.acknowledged) && tally.longest_lease <= MAX_LEASE);
    }
    assert!(parse_renewed(input).is_none_or(|scopes| scopes.len() <= input.len() / 16));
    if let Some(Began::Granted(ticket)) = parse_began(input, 2) {
        assert_eq!(ticket.stamps.len(), 2);
    }
    let member = parse_member(b"1000000000000000", input);
    assert!(member.is_none_or(|member| member.lease <= MAX_LEASE));
    if let Ok(answer) = redis::parse_redis_value(input) {
        assert!(parse_stream(&answer, 0).len() <= input.len());
    }
}

#[test]
fn records_are_taken_up_to_a_gap_in_either_protocol() {
    let record = |id: u64| format!("*2\r\n$3\r\n{id}-0\r\n*2\r\n$1\r\ns\r\n$16\r\n{id:016x}\r\n");
    for start in ["*1\r\n*2\r\n", "%1\r\n"] {
        let answer = format!("{start}$3\r\nlog\r\n*3\r\n{}", [4, 5, 7].map(record).concat());
        let answer = redis::parse_redis_value(answer.as_bytes()).unwrap();
        assert_eq!(parse_stream(&answer, 3), [[Scope(4)], [Scope(5)]]);
        assert!(parse_stream(&answer, 2).is_empty());
    }
    assert!(parse_stream(&Value::Nil, 3).is_empty());
}
