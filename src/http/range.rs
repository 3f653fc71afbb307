//! Byte ranges (RFC 9110 §14).

use std::ops::Range;

use http::HeaderMap;
use http::header::RANGE;

use super::list::{number, split, split_once};

/// Which part of a body a request wants.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// No range, a malformed one, or several, which a server may answer with the whole body.
    Whole,
    /// Never empty, and within the body.
    Part(Range<usize>),
    Unsatisfiable,
}

pub(crate) fn wanted(request: &HeaderMap, length: usize) -> Wanted {
    let mut lines = request.get_all(RANGE).into_iter();
    match (lines.next(), lines.next()) {
        (Some(line), None) => parse(line.as_bytes(), length as u64).unwrap_or(Wanted::Whole),
        _ => Wanted::Whole,
    }
}

fn parse(line: &[u8], length: u64) -> Option<Wanted> {
    let (unit, ranges) = split_once(line, b'=');
    let mut ranges = split(ranges?);
    let (first, last) = split_once(ranges.next()?, b'-');
    if !unit.trim_ascii().eq_ignore_ascii_case(b"bytes") || ranges.next().is_some() {
        return None;
    }
    let (start, end) = match (first.trim_ascii(), last?.trim_ascii()) {
        // The end of an empty body is that body.
        (b"", suffix) if length == 0 && number(suffix)? > 0 => return None,
        (b"", suffix) => (length.saturating_sub(number(suffix)?), length),
        (first, b"") => (number(first)?, length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first, (first <= last).then_some(last)?.saturating_add(1).min(length))
        }
    };
    Some(if start < end {
        Wanted::Part(start as usize..end as usize)
    } else {
        Wanted::Unsatisfiable
    })
}
