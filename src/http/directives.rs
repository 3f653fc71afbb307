//! `Cache-Control` (RFC 9111 §5.2, RFC 5861) and `CDN-Cache-Control` (RFC 9213).

use std::time::Duration;

use http::header::{CACHE_CONTROL, PRAGMA};
use http::{HeaderMap, HeaderName};

use super::list::{members, number, quoted_length, split_once};

pub(crate) const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

/// Larger numbers of seconds mean this one (RFC 9111 §1.2.2).
const MAX_SECONDS: u64 = 1 << 31;

/// The directives of a request or a response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Directives {
    pub(crate) no_store: bool,
    /// With or without field names: the whole response is treated alike.
    pub(crate) no_cache: bool,
    /// With or without field names.
    pub(crate) private: bool,
    pub(crate) public: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) must_understand: bool,
    pub(crate) only_if_cached: bool,
    pub(crate) max_age: Option<Duration>,
    pub(crate) s_maxage: Option<Duration>,
    pub(crate) stale_while_revalidate: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    pub(crate) max_stale: Option<Duration>,
    pub(crate) min_fresh: Option<Duration>,
}

impl Directives {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for member in members(headers, CACHE_CONTROL) {
            // Some servers separate directives with semicolons.
            let quoted = member.contains(&b'"');
            for directive in member.split(|&byte| byte == b';' && !quoted) {
                let (name, value) = split_once(directive, b'=');
                directives.set(name.trim_ascii(), value.map(|value| unquote(value.trim_ascii())));
            }
            // A word against sharing counts even where the comma before or after it is missing.
            let mut pieces = member.split(|&byte| byte == b'"');
            for unquoted in pieces.next().into_iter().chain(pieces.next_back()) {
                let words = unquoted.split(|&byte| byte == b';' || byte.is_ascii_whitespace());
                words.for_each(|word| directives.restrict(word));
            }
        }
        directives
    }

    /// `Pragma: no-cache` counts where there is no `Cache-Control` (RFC 9111 §5.4).
    pub(crate) fn of_request(headers: &HeaderMap) -> Self {
        let pragma = !headers.contains_key(CACHE_CONTROL)
            && members(headers, PRAGMA).any(|member| member.eq_ignore_ascii_case(b"no-cache"));
        let directives = Self::of(headers);
        Self { no_cache: directives.no_cache || pragma, ..directives }
    }

    /// `None` if the field is absent, empty, or not a valid dictionary (RFC 9213 §2.2).
    pub(crate) fn targeted(headers: &HeaderMap) -> Option<Self> {
        let mut directives = None::<Self>;
        for member in members(headers, CDN_CACHE_CONTROL) {
            let (name, value) = split_once(split_once(member, b';').0, b'=');
            let is_key = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-.*".contains(byte);
            if !name.first()?.is_ascii_alphabetic() || !name.iter().all(is_key) {
                return None;
            }
            let directives = directives.get_or_insert_default();
            if let Some(earlier) = directives.duration(name) {
                number(value?)?;
                // In a dictionary, the last of a repeated key counts.
                *earlier = None;
            }
            if value != Some(b"?0") {
                directives.set(name, value);
            }
        }
        directives
    }

    fn restrict(&mut self, name: &[u8]) {
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        self.no_store |= is("no-store");
        self.no_cache |= is("no-cache");
        self.private |= is("private");
    }

    fn set(&mut self, name: &[u8], value: Option<&[u8]>) {
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        self.restrict(name);
        self.public |= is("public");
        self.must_revalidate |= is("must-revalidate");
        self.proxy_revalidate |= is("proxy-revalidate");
        self.must_understand |= is("must-understand");
        self.only_if_cached |= is("only-if-cached");
        // The first of a repeated directive counts, and a malformed one means zero (§4.2.1).
        let given = match value {
            None if is("max-stale") => Duration::MAX,
            value => value.and_then(seconds).unwrap_or_default(),
        };
        if let Some(duration) = self.duration(name) {
            duration.get_or_insert(given);
        }
    }

    fn duration(&mut self, name: &[u8]) -> Option<&mut Option<Duration>> {
        let durations = [
            ("max-age", &mut self.max_age),
            ("s-maxage", &mut self.s_maxage),
            ("stale-while-revalidate", &mut self.stale_while_revalidate),
            ("stale-if-error", &mut self.stale_if_error),
            ("max-stale", &mut self.max_stale),
            ("min-fresh", &mut self.min_fresh),
        ];
        durations.into_iter().find_map(|(known, duration)| {
            name.eq_ignore_ascii_case(known.as_bytes()).then_some(duration)
        })
    }
}

pub(crate) fn seconds(digits: &[u8]) -> Option<Duration> {
    number(digits).map(|seconds| Duration::from_secs(seconds.min(MAX_SECONDS)))
}

fn unquote(value: &[u8]) -> &[u8] {
    let quoted = value.starts_with(b"\"") && quoted_length(value) == Some(value.len());
    if quoted { &value[1..value.len() - 1] } else { value }
}
