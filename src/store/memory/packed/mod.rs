//! The parts of a local entry whose lengths vary, in one allocation. The layout never leaves this
//! process, so it is no part of the stored format.

mod headers;

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;

use super::stamps::StampNumber;
use crate::store::entry::{Entry, LONG_BODY, Lifetime};
use crate::store::extra::Extra;
use crate::store::labels::Labels;
use crate::store::scope::Scope;
use crate::store::wire::{number, put_number, put_text, text, whole_millis};

/// What `Bytes` allocates for its reference count.
const REFERENCE_COUNT_BYTES: usize = allocated(3 * size_of::<usize>());

const MADE_ETAG: u8 = 1;
const IS_PURGED: u8 = 2;

/// In their order, which has first what a hit needs. Each is preceded by its length. The body follows.
#[derive(Clone, Copy)]
enum Part {
    Stamps,
    /// A byte of flags, the lifetime in milliseconds, and the length of the body.
    Terms,
    Headers,
    Scopes,
    Labels,
    Extra,
}

#[derive(Clone)]
pub(super) struct Packed {
    parts: Bytes,
    long_body: Option<Box<LongBody>>,
}

/// It stays in the record that it came in. A copy would save next to nothing, and a fill would hold
/// the body twice.
#[derive(Clone)]
struct LongBody {
    body: Bytes,
    /// The length of the record that `body` keeps alive.
    record_size: usize,
}

impl Packed {
    pub(super) fn new(entry: &Entry, stamps: &[StampNumber]) -> Self {
        let content = &entry.content;
        let long_body = entry.size.filter(|_| content.body.len() > LONG_BODY);
        let long_body = long_body
            .map(|record_size| Box::new(LongBody { body: content.body.clone(), record_size }));
        let body: &[u8] = if long_body.is_some() { &[] } else { &content.body };

        let mut head = Vec::with_capacity(256);
        put_number(&mut head, size_of_val(stamps) as u64);
        head.extend(stamps.iter().flat_map(|stamp| stamp.to_ne_bytes()));
        put_text(&mut head, &terms(entry, body.len()));
        put_text(&mut head, &headers::pack(&content.headers));
        put_number(&mut head, size_of_val(&*entry.scopes) as u64);
        head.extend(entry.scopes.iter().flat_map(|scope| scope.0.to_ne_bytes()));
        put_text(&mut head, &content.labels.0);
        put_text(&mut head, &content.extra.0);
        Self { parts: [&head, body].concat().into(), long_body }
    }

    #[inline]
    fn part(&self, part: Part) -> &[u8] {
        let mut rest = &self.parts[..];
        std::iter::from_fn(|| text(&mut rest)).nth(part as usize).unwrap_or_default()
    }

    #[inline]
    pub(super) fn stamps(&self) -> impl ExactSizeIterator<Item = StampNumber> {
        self.part(Part::Stamps).as_chunks().0.iter().copied().map(StampNumber::from_ne_bytes)
    }

    #[inline]
    pub(super) fn scopes(&self) -> impl ExactSizeIterator<Item = Scope> + Clone {
        self.part(Part::Scopes).as_chunks().0.iter().map(|scope| Scope(u64::from_ne_bytes(*scope)))
    }

    pub(super) fn lifetime(&self, fresh: Duration) -> Lifetime {
        take_lifetime(&mut self.part(Part::Terms), fresh)
    }

    /// What a hit needs, in one pass: the lifetime, the headers with `room` for more, and the body.
    #[inline]
    pub(super) fn open(&self, fresh: Duration, room: usize) -> (Lifetime, HeaderMap, Bytes) {
        let mut rest = &self.parts[..];
        let [_stamps, mut terms, headers] = [(); 3].map(|()| text(&mut rest).unwrap_or_default());
        let lifetime = take_lifetime(&mut terms, fresh);
        let headers = headers::unpack(&self.parts, headers, room).unwrap_or_default();
        (lifetime, headers, self.body_after(terms))
    }

    #[cfg(feature = "values")]
    pub(super) fn body(&self) -> Bytes {
        let mut terms = self.part(Part::Terms);
        take_lifetime(&mut terms, Duration::ZERO);
        self.body_after(terms)
    }

    /// `terms` is what follows the lifetime.
    #[inline]
    fn body_after(&self, mut terms: &[u8]) -> Bytes {
        match (&self.long_body, number(&mut terms).unwrap_or(0) as usize) {
            (Some(long), _) => long.body.clone(),
            (None, length) => self.parts.slice(self.parts.len() - length..),
        }
    }

    pub(super) fn made_etag(&self) -> bool {
        self.has_flag(MADE_ETAG)
    }

    /// Whether a soft purge had covered the entry before it was packed.
    pub(super) fn is_purged(&self) -> bool {
        self.has_flag(IS_PURGED)
    }

    fn has_flag(&self, flag: u8) -> bool {
        self.part(Part::Terms).first().is_some_and(|flags| flags & flag != 0)
    }

    pub(super) fn labels(&self) -> Labels {
        Labels(self.parts.slice_ref(self.part(Part::Labels)))
    }

    pub(super) fn extra(&self) -> Extra {
        Extra(self.parts.slice_ref(self.part(Part::Extra)))
    }

    pub(super) fn header_lines(&self) -> usize {
        headers::lines(self.part(Part::Headers))
    }

    /// The length of the bytes that it keeps alive.
    pub(super) fn size(&self) -> usize {
        self.parts.len() + self.long_body.as_ref().map_or(0, |long| long.record_size)
    }

    /// What the allocator gives out for it.
    pub(super) fn weight(&self) -> usize {
        let shared = |length: usize| allocated(length) + REFERENCE_COUNT_BYTES;
        let long_body = |long: &LongBody| allocated(size_of_val(long)) + shared(long.record_size);
        shared(self.parts.len()) + self.long_body.as_deref().map_or(0, long_body)
    }
}

fn terms(entry: &Entry, body_length: usize) -> Vec<u8> {
    let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
    let mut terms = Vec::with_capacity(24);
    terms.push(flag(MADE_ETAG, entry.content.made_etag) | flag(IS_PURGED, entry.is_purged));
    let Lifetime { fresh, while_revalidating, if_error, keep, initial_age, idle } = entry.lifetime;
    let windows = [while_revalidating, if_error, keep].map(|end| end.saturating_sub(fresh));
    for time in windows.into_iter().chain([initial_age, idle]) {
        put_number(&mut terms, whole_millis(time));
    }
    put_number(&mut terms, body_length as u64);
    terms
}

/// Takes the flags and the lifetime from `terms`. The stale windows open after `fresh`.
#[inline]
fn take_lifetime(terms: &mut &[u8], fresh: Duration) -> Lifetime {
    *terms = terms.get(1..).unwrap_or_default();
    let mut time = || match number(terms) {
        None | Some(0) => Duration::ZERO,
        Some(millis) => Duration::from_millis(millis),
    };
    Lifetime {
        fresh,
        while_revalidating: fresh + time(),
        if_error: fresh + time(),
        keep: fresh + time(),
        initial_age: time(),
        idle: time(),
    }
}

/// What glibc takes for an allocation: a word for its size, and steps of 16 bytes.
pub(super) const fn allocated(size: usize) -> usize {
    (size + size_of::<usize>()).next_multiple_of(16)
}

/// [`allocated`] with an `Arc`'s two counts.
pub(super) const fn allocated_in_arc(size: usize) -> usize {
    allocated(size + 2 * size_of::<usize>())
}
