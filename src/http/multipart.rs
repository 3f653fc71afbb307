//! A multipart body without its boundary, which clients draw anew for each request (RFC 2046 §5.1.1).

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::list::split_once;

const MAX_BOUNDARY_LENGTH: usize = 70;

pub(crate) struct Multipart<'a> {
    /// The media type and its parameters, but for the boundary.
    pub(crate) content_type: Vec<&'a [u8]>,
    /// All that is between the delimiters, and before and after them.
    pub(crate) pieces: Vec<&'a [u8]>,
}

/// `None` unless every parser would split it at these places and no others.
pub(crate) fn split<'a>(headers: &'a HeaderMap, body: &'a [u8]) -> Option<Multipart<'a>> {
    let mut lines = headers.get_all(CONTENT_TYPE).into_iter();
    let (Some(line), None) = (lines.next(), lines.next()) else { return None };
    let is_multipart = line.as_bytes().get(..10)?.eq_ignore_ascii_case(b"multipart/");
    if !is_multipart || headers.contains_key(CONTENT_ENCODING) {
        return None;
    }
    let parameters = line.as_bytes().split(|byte| *byte == b';').map(<[u8]>::trim_ascii);
    let is_boundary = |text: &&[u8]| split_once(text, b'=').0.eq_ignore_ascii_case(b"boundary");
    let (boundaries, content_type): (Vec<&[u8]>, Vec<&[u8]>) = parameters.partition(is_boundary);
    let [boundary] = boundaries[..] else { return None };
    // What looks like a boundary could be a part of another parameter's quoted text.
    let has_open_quote = |text: &&[u8]| text.iter().filter(|byte| **byte == b'"').count() % 2 == 1;
    let boundary = split_once(boundary, b'=').1?;
    let boundary = match boundary {
        [b'"', quoted @ .., b'"'] => quoted,
        plain => plain,
    };
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\');
    let is_clear = (1..=MAX_BOUNDARY_LENGTH).contains(&boundary.len())
        && boundary.iter().all(is_plain)
        && !content_type.iter().any(has_open_quote);
    let pieces = is_clear.then(|| pieces(body, &[b"--", boundary].concat()))??;
    Some(Multipart { content_type, pieces })
}

fn pieces<'a>(body: &'a [u8], delimiter: &[u8]) -> Option<Vec<&'a [u8]>> {
    let (mut pieces, mut rest) = (Vec::new(), body);
    while let Some(at) = rest.windows(delimiter.len()).position(|text| text == delimiter) {
        let (piece, after) = (&rest[..at], &rest[at + delimiter.len()..]);
        let starts_line = piece.ends_with(b"\r\n") || (piece.is_empty() && pieces.is_empty());
        // Anywhere else it is content, or is to some parsers.
        if !starts_line || !(after.starts_with(b"\r\n") || matches!(after, b"--" | b"--\r\n")) {
            return None;
        }
        pieces.push(piece);
        rest = after;
    }
    pieces.push(rest);
    (pieces.len() > 1).then_some(pieces)
}
