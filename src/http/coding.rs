//! Content codings: which ones a client accepts, and reading a body that has one (RFC 9110 §8.4).

use std::borrow::Cow;
use std::io::Read;

use http::HeaderMap;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};

use super::list::{members, split_once};

/// The highest weight. `q` has three decimals.
const FULL_WEIGHT: u16 = 1000;

/// Why a body can't be decoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unreadable {
    /// This build has no decoder for its coding.
    UnknownCoding,
    BrokenOrTooLarge,
}

/// The weight that a request gives to each of `codings`, in thousandths. Zero refuses a coding, and so
/// does leaving it out.
pub(crate) fn weights<const N: usize>(request: &HeaderMap, codings: [&str; N]) -> [u16; N] {
    let (mut named, mut of_the_rest) = ([None; N], None);
    for member in members(request, ACCEPT_ENCODING) {
        let (name, parameter) = split_once(member, b';');
        let name = without_alias(name.trim_ascii());
        let weight = match codings.iter().position(|it| name.eq_ignore_ascii_case(it.as_bytes())) {
            Some(index) => &mut named[index],
            None if name == b"*" => &mut of_the_rest,
            None => continue,
        };
        // If a client names a coding twice, the safe reading is the lower one.
        let stated = parameter.map_or(Some(FULL_WEIGHT), parse_weight).unwrap_or(0);
        *weight = Some(weight.map_or(stated, |earlier: u16| earlier.min(stated)));
    }
    named.map(|weight| weight.or(of_the_rest).unwrap_or(0))
}

pub(crate) fn is_encoded(fields: &HeaderMap) -> bool {
    codings_of(fields).next().is_some()
}

/// A body without the codings that its `fields` name, if that has at most `limit` bytes.
pub(crate) fn decoded<'a>(
    fields: &HeaderMap,
    body: &'a [u8],
    limit: usize,
) -> Result<Cow<'a, [u8]>, Unreadable> {
    let codings: Vec<&[u8]> = codings_of(fields).collect();
    codings.into_iter().rev().try_fold(Cow::Borrowed(body), |body, coding| {
        let mut plain = Vec::new();
        match decoder(coding, &body)?.take(limit as u64 + 1).read_to_end(&mut plain) {
            Ok(length) if length <= limit => Ok(Cow::Owned(plain)),
            _ => Err(Unreadable::BrokenOrTooLarge),
        }
    })
}

fn decoder<'a>(coding: &[u8], body: &'a [u8]) -> Result<Box<dyn Read + 'a>, Unreadable> {
    Ok(match &without_alias(coding).to_ascii_lowercase()[..] {
        b"gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(body)),
        b"deflate" => Box::new(flate2::bufread::ZlibDecoder::new(body)),
        #[cfg(feature = "precompress")]
        b"br" => Box::new(brotli::Decompressor::new(body, 4096)),
        #[cfg(feature = "precompress")]
        b"zstd" => {
            Box::new(zstd::Decoder::with_buffer(body).map_err(|_| Unreadable::BrokenOrTooLarge)?)
        }
        _ => return Err(Unreadable::UnknownCoding),
    })
}

fn codings_of(fields: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    members(fields, CONTENT_ENCODING).filter(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}

/// §8.4.1.3
fn without_alias(coding: &[u8]) -> &[u8] {
    if coding.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { coding }
}

/// `q=0.5` as 500 (§12.4.2).
fn parse_weight(parameter: &[u8]) -> Option<u16> {
    let (name, value) = split_once(parameter, b'=');
    let weight: f32 = str::from_utf8(value?.trim_ascii()).ok()?.parse().ok()?;
    let thousandths = (weight.clamp(0.0, 1.0) * f32::from(FULL_WEIGHT)).round() as u16;
    name.trim_ascii().eq_ignore_ascii_case(b"q").then_some(thousandths)
}
