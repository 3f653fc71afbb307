//! The parts that few entries have. They stay encoded until they are needed, and a reader skips
//! those of a kind that it doesn't know.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;

use super::edition::Edition;
use super::key::Key;
use super::wire::{fields, number, put_fields, put_number, put_text, text};

const TRAILERS: u64 = 1;
const EXTENSION: u64 = 2;
const SOURCE: u64 = 3;
const REQUEST_FIELD: u64 = 4;
const BINDING: u64 = 5;
const OWN_TTL: u64 = 6;

/// Any number of parts, each with its kind and its length.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Extra(pub(super) Bytes);

/// An entry that another was built from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Source {
    pub(crate) key: Key,
    /// `key`, or the variant of it that was read.
    pub(crate) slot: Key,
    pub(crate) edition: Edition,
}

impl Extra {
    pub(crate) fn add_trailers(&mut self, trailers: &HeaderMap) {
        let mut part = Vec::new();
        put_fields(&mut part, trailers);
        self.add(TRAILERS, [part]);
    }

    pub(crate) fn trailers(&self) -> Option<HeaderMap> {
        fields(&self.0, &mut self.parts(TRAILERS).next()?)
    }

    /// `index` is the extension's place among those that the policy keeps.
    pub(crate) fn add_extension(&mut self, index: usize, encoded: &[u8]) {
        let mut part = Vec::new();
        put_number(&mut part, index as u64);
        part.extend_from_slice(encoded);
        self.add(EXTENSION, [part]);
    }

    pub(crate) fn has_extensions(&self) -> bool {
        self.parts(EXTENSION).next().is_some()
    }

    pub(crate) fn extension(&self, index: usize) -> Option<&[u8]> {
        self.parts(EXTENSION)
            .find_map(|mut part| (number(&mut part)? == index as u64).then_some(part))
    }

    pub(crate) fn add_sources(&mut self, sources: impl Iterator<Item = Source>) {
        let encode = |Source { key, slot, edition }: Source| {
            let variant: &[u8] = if slot == key { &[] } else { slot.as_bytes() };
            [&edition.0, &key.as_bytes()[..], variant].concat()
        };
        self.add(SOURCE, sources.map(encode));
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = Source> {
        self.parts(SOURCE).filter_map(|part| {
            let (edition, rest) = part.split_first_chunk()?;
            let (key, variant) = rest.split_first_chunk()?;
            let (key, slot) = (Key::from_bytes(*key), variant.first_chunk().unwrap_or(key));
            Some(Source { key, slot: Key::from_bytes(*slot), edition: Edition(*edition) })
        })
    }

    /// Notes, for audits, the name and a short hash of each field of the filling request.
    pub(crate) fn add_request_fields(&mut self, fields: &[(String, u16)]) {
        let encode = |(name, hash): &(String, u16)| [&hash.to_be_bytes(), name.as_bytes()].concat();
        self.add(REQUEST_FIELD, fields.iter().map(encode));
    }

    pub(crate) fn request_fields(&self) -> impl Iterator<Item = (&str, u16)> {
        self.parts(REQUEST_FIELD).filter_map(|part| {
            let (hash, name) = part.split_first_chunk()?;
            Some((str::from_utf8(name).ok()?, u16::from_be_bytes(*hash)))
        })
    }

    /// Notes that whatever is built from the entry has to end with it.
    pub(crate) fn mark_binding(&mut self) {
        if !self.is_binding() {
            self.add(BINDING, [Vec::new()]);
        }
    }

    pub(crate) fn is_binding(&self) -> bool {
        self.parts(BINDING).next().is_some()
    }

    /// Notes how long it would have been fresh, had its TTL not been overridden.
    pub(crate) fn add_own_ttl(&mut self, ttl: Duration) {
        let mut part = Vec::new();
        put_number(&mut part, ttl.as_millis() as u64);
        self.add(OWN_TTL, [part]);
    }

    pub(crate) fn own_ttl(&self) -> Option<Duration> {
        number(&mut self.parts(OWN_TTL).next()?).map(Duration::from_millis)
    }

    fn add(&mut self, kind: u64, parts: impl IntoIterator<Item = Vec<u8>>) {
        let mut bytes = self.0.to_vec();
        for part in parts {
            put_number(&mut bytes, kind);
            put_text(&mut bytes, &part);
        }
        self.0 = bytes.into();
    }

    fn parts(&self, kind: u64) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.0[..];
        let parts = std::iter::from_fn(move || number(&mut rest).zip(text(&mut rest)));
        parts.filter(move |(found, _)| *found == kind).map(|(_, part)| part)
    }
}
