//! Tags in the response headers that CDNs read.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// Bytes that would end a tag, and the escape itself.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b',').add(b'%');

/// Cloudflare and Fastly take 16 KB of tags, and 1,024 bytes in one. They ignore the rest, so a
/// purge of an ignored tag would miss the response.
pub(crate) const DEFAULT_MAX_HEADER_SIZE: usize = 16_000;
const MAX_TAG_LENGTH: usize = 1024;

/// A response header that lists tags for a CDN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TagHeader {
    /// `Cache-Tag`, separated by commas, as Cloudflare reads it.
    CacheTag,
    /// `Surrogate-Key`, separated by spaces, as Fastly reads it.
    SurrogateKey,
}

impl TagHeader {
    /// A tag as [`send_tags`](crate::CachePolicy::send_tags) spells it, which is how a CDN knows it.
    ///
    /// ```
    /// assert_eq!(tower_output_cache::TagHeader::escape("topic:green tea"), "topic:green%20tea");
    /// ```
    pub fn escape(tag: &str) -> Cow<'_, str> {
        utf8_percent_encode(tag, ESCAPED).into()
    }

    pub(crate) fn name(self) -> HeaderName {
        match self {
            Self::CacheTag => HeaderName::from_static("cache-tag"),
            Self::SurrogateKey => HeaderName::from_static("surrogate-key"),
        }
    }

    fn separator(self) -> &'static str {
        match self {
            Self::CacheTag => ",",
            Self::SurrogateKey => " ",
        }
    }

    fn read(self, response: &HeaderMap) -> impl Iterator<Item = Cow<'_, str>> {
        let separates = move |byte: &u8| match self {
            Self::CacheTag => *byte == b',',
            Self::SurrogateKey => byte.is_ascii_whitespace(),
        };
        let tags = response
            .get_all(self.name())
            .into_iter()
            .flat_map(move |line| line.as_bytes().split(separates));
        tags.map(<[u8]>::trim_ascii).filter(|tag| !tag.is_empty()).map(String::from_utf8_lossy)
    }

    /// Makes this header list `tags` as well as what it lists already, on one line.
    pub(crate) fn write(self, response: &mut HeaderMap, tags: &[String]) {
        let mut listed: Vec<Cow<'_, str>> = self.read(response).collect();
        let mut distinct: std::collections::HashSet<Cow<'_, str>> =
            listed.iter().cloned().collect();
        let added = tags.iter().filter(|tag| !tag.is_empty() && !distinct.contains(tag.as_str()));
        let added: Vec<Cow<'_, str>> = added.map(|tag| Self::escape(tag)).collect();
        listed.extend(added.into_iter().filter(|tag| distinct.insert(tag.clone())));
        if let (false, Ok(value)) =
            (listed.is_empty(), HeaderValue::try_from(listed.join(self.separator())))
        {
            super::fields::set(response, self.name(), value);
        }
    }

    /// Notes in this header, by leaving it empty, that the response has tags whose names are unknown.
    pub(crate) fn mark_incomplete(self, response: &mut HeaderMap) {
        super::fields::set(response, self.name(), HeaderValue::from_static(""));
    }

    /// Whether a CDN would learn every tag of the response from this header.
    pub(crate) fn reaches_a_cdn_whole(self, response: &HeaderMap, max_size: usize) -> bool {
        response.get(self.name()).is_none_or(|line| {
            (1..=max_size).contains(&line.len())
                && (line.len() <= MAX_TAG_LENGTH
                    || self.read(response).all(|tag| tag.len() <= MAX_TAG_LENGTH))
        })
    }
}

/// The tags in either header.
pub(crate) fn declared(response: &HeaderMap) -> impl Iterator<Item = Cow<'_, str>> {
    TagHeader::CacheTag.read(response).chain(TagHeader::SurrogateKey.read(response))
}
