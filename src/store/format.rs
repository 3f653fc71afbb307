//! The bytes of an entry. Anything damaged, misplaced or of another version decodes to `None`.
//! docs/contributing/format.md gives the layout. The store appends the stamps.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut, Bytes};
use http::StatusCode;
use tokio::time::Instant;

use super::compression;
use super::edition::{Edition, VERSION};
use super::entry::{Content, Entry, Item, Lifetime};
use super::extra::Extra;
use super::key::Key;
use super::labels::Labels;
use super::scope::{MAX_SCOPES, Scope};
use super::token::Token;
pub(crate) use super::wire::MAX_HEADERS;
use super::wire::{count, fields, number, put_fields, put_number, put_text, text, whole_millis};

/// The edition and the checksum.
const HEADER_LENGTH: usize = 12;
const USUAL_HEAD_LENGTH: usize = 256;
const ENTRY: u8 = 0;
const DIRECTORY: u8 = 1;
const COMPRESSED: u8 = 2;
const MADE_ETAG: u64 = 1;
/// A release that can't send trailers doesn't know this flag, and so takes the entry for a miss.
const HAS_TRAILERS: u64 = 2;

/// Encodes an entry that has just been made. A long body is from then on a part of the record, so
/// that it isn't held twice.
pub(crate) fn encode_entry(key: &Key, entry: &mut Entry) -> Bytes {
    let (Entry { content, lifetime, scopes, .. }, now) = (&*entry, wall_clock());
    let mut head = Vec::with_capacity(USUAL_HEAD_LENGTH);
    head.push(ENTRY);
    let Lifetime { fresh, while_revalidating, if_error, keep, initial_age, idle } = *lifetime;
    let [while_revalidating, if_error, keep] =
        [while_revalidating, if_error, keep].map(|end| end.saturating_sub(fresh));
    for time in [now, fresh, while_revalidating, if_error, keep, initial_age, idle] {
        put_number(&mut head, whole_millis(time));
    }
    put_number(&mut head, content.cost.as_micros() as u64);
    let scopes = scopes.strip_prefix(&[Scope::ALL]).unwrap_or(scopes);
    put_number(&mut head, scopes.len() as u64);
    scopes.iter().for_each(|scope| head.put_u64(scope.0));
    put_text(&mut head, &content.labels.0);
    put_text(&mut head, &content.extra.0);
    let flag = |flag: u64, is_set: bool| if is_set { flag } else { 0 };
    let has_trailers = content.extra.trailers().is_some();
    put_number(&mut head, flag(MADE_ETAG, content.made_etag) | flag(HAS_TRAILERS, has_trailers));
    put_number(&mut head, content.status.as_u16().into());
    put_fields(&mut head, &content.headers);
    let record = frame(key, entry.edition, &head, &content.body);
    entry.keep_body_in(&record);
    record
}

pub(crate) fn encode_directory(key: &Key, names: &[String]) -> Bytes {
    let mut payload = vec![DIRECTORY];
    put_number(&mut payload, names.len() as u64);
    names.iter().for_each(|name| put_text(&mut payload, name.as_bytes()));
    frame(key, Edition::new(), &payload, &[])
}

/// The same edition of an encoded entry in fewer bytes, if it compresses well.
pub(crate) fn compress(key: &Key, record: &Bytes) -> Option<Bytes> {
    let payload = payload_of(record)?;
    let compressed = compression::compress(payload)?;
    let mut head = vec![COMPRESSED];
    put_number(&mut head, payload.len() as u64);
    Some(frame(key, Edition::of(record)?, &head, &compressed))
}

/// Decodes a record into its item and the stamps that it was made under.
pub(crate) fn decode(key: &Key, record: &Bytes) -> Option<(Item, Vec<Token>)> {
    let edition = Edition::of(record).filter(|edition| edition.0[0] == VERSION)?;
    let mut rest = &record[edition.0.len()..];
    let expected = rest.try_get_u32().ok()?;
    let mut payload = text(&mut rest)?;
    if checksum(key, payload, &[]) != expected {
        return None;
    }
    let stamps = Token::unpack_all(rest)?;
    let decompressed: Bytes;
    let mut source = record;
    if let [COMPRESSED, rest @ ..] = payload {
        payload = rest;
        let length = count(&mut payload, compression::MAX_LENGTH)?;
        decompressed = compression::decompress(payload, length)?.into();
        (source, payload) = (&decompressed, &decompressed);
    }
    let item = match payload.try_get_u8().ok()? {
        ENTRY => {
            let entry = read_entry(source, payload, edition, wall_clock())?;
            (entry.scopes.len() == stamps.len()).then(|| Item::Entry(Arc::new(entry)))?
        }
        DIRECTORY => {
            let names = 0..count(&mut payload, MAX_HEADERS)?;
            let names = names.map(|_| str::from_utf8(text(&mut payload)?).ok().map(String::from));
            Item::Directory(names.collect::<Option<_>>()?)
        }
        _ => return None,
    };
    Some((item, stamps))
}

fn payload_of(record: &[u8]) -> Option<&[u8]> {
    text(&mut record.get(HEADER_LENGTH..)?)
}

/// `payload` is a part of `source`, which the entry keeps.
fn read_entry(
    source: &Bytes,
    mut payload: &[u8],
    edition: Edition,
    now: Duration,
) -> Option<Entry> {
    let input = &mut payload;
    let mut time = || number(input).map(Duration::from_millis);
    let (stored_at, fresh) = (time()?, time()?);
    let lifetime = Lifetime {
        fresh,
        while_revalidating: fresh + time()?,
        if_error: fresh + time()?,
        keep: fresh + time()?,
        initial_age: time()?,
        idle: time()?,
    };
    let cost = Duration::from_micros(number(input)?);
    let scopes = count(input, MAX_SCOPES)?;
    let (scopes, _) = input.split_off(..scopes * size_of::<Scope>())?.as_chunks();
    let scopes = scopes.iter().map(|scope| Scope(u64::from_be_bytes(*scope)));
    let scopes = [Scope::ALL].into_iter().chain(scopes).collect();
    let labels = Labels(source.slice_ref(text(input)?));
    let extra = Extra(source.slice_ref(text(input)?));
    let flags = number(input).filter(|flags| flags & !(MADE_ETAG | HAS_TRAILERS) == 0)?;
    if flags & HAS_TRAILERS != 0 {
        extra.trailers()?;
    }
    let status = StatusCode::from_u16(number(input)?.try_into().ok()?).ok()?;
    let headers = fields(source, input)?;
    Some(Entry {
        edition,
        content: Content {
            status,
            headers,
            body: source.slice_ref(payload),
            made_etag: flags & MADE_ETAG != 0,
            cost,
            labels,
            extra,
        },
        lifetime,
        scopes,
        size: Some(source.len()),
        loaded: (Instant::now(), now.saturating_sub(stored_at)),
        renewed: AtomicU64::new(0),
        is_purged: false,
    })
}

pub(crate) fn frame(key: &Key, edition: Edition, head: &[u8], body: &[u8]) -> Bytes {
    let length = head.len() + body.len();
    let mut record = Vec::with_capacity(length + 16);
    record.put_slice(&edition.0);
    record.put_u32(checksum(key, head, body));
    put_number(&mut record, length as u64);
    record.put_slice(head);
    record.put_slice(body);
    record.into()
}

fn checksum(key: &Key, head: &[u8], body: &[u8]) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    [key.as_bytes(), head, body].into_iter().for_each(|part| crc.update(part));
    crc.finalize()
}

pub(crate) fn wall_clock() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
