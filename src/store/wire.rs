//! The numbers, texts and header lines that records are made of.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};

/// The most header lines in an entry.
pub(crate) const MAX_HEADERS: usize = 1024;

/// Rounded up.
pub(super) fn whole_millis(time: Duration) -> u64 {
    u64::try_from(time.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

pub(super) fn put_number(output: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        output.push(number as u8 | 0x80);
        number >>= 7;
    }
    output.push(number as u8);
}

pub(super) fn put_text(output: &mut Vec<u8>, text: &[u8]) {
    put_number(output, text.len() as u64);
    output.put_slice(text);
}

#[inline]
pub(super) fn number(input: &mut &[u8]) -> Option<u64> {
    if let [byte @ ..0x80, rest @ ..] = *input {
        *input = rest;
        return Some((*byte).into());
    }
    long_number(input)
}

/// Kept apart, so that the common case of one byte is small enough to inline.
#[inline(never)]
fn long_number(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..63).step_by(7) {
        let byte = input.try_get_u8().ok()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
pub(super) fn count(input: &mut &[u8], limit: usize) -> Option<usize> {
    usize::try_from(number(input)?).ok().filter(|&count| count <= limit)
}

#[inline]
pub(super) fn text<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = count(input, usize::MAX)?;
    input.split_off(..length)
}

pub(super) fn put_fields(output: &mut Vec<u8>, fields: &HeaderMap) {
    put_number(output, fields.len() as u64);
    for (name, value) in fields {
        put_text(output, name.as_ref());
        put_text(output, value.as_ref());
    }
}

/// `input` is a part of `source`, which the fields keep.
pub(super) fn fields(source: &Bytes, input: &mut &[u8]) -> Option<HeaderMap> {
    let lines = count(input, MAX_HEADERS)?;
    let mut fields = HeaderMap::try_with_capacity(lines).ok()?;
    for _ in 0..lines {
        let name = HeaderName::from_bytes(text(input)?).ok()?;
        let value = HeaderValue::from_maybe_shared(source.slice_ref(text(input)?)).ok()?;
        fields.try_append(name, value).ok()?;
    }
    Some(fields)
}
