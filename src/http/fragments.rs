//! Requests for a part of a page, which htmx and its kin send to the page's own URL.

use http::header::{ACCEPT, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{fields, vary};

/// For each library, the request fields by which a handler chooses what to render. Those that only say
/// where the user is, or name one request, are left out: `HX-Current-URL`, `X-Turbo-Request-Id`.
/// Keys depend on these names and their order.
const LIBRARIES: [&[&str]; 5] = [
    &[
        "hx-request",
        "hx-boosted",
        "hx-history-restore-request",
        "hx-prompt",
        "hx-request-type",
        "hx-source",
        "hx-target",
        "hx-trigger",
        "hx-trigger-name",
    ],
    // `Accept` counts only if it asks for a Turbo Stream.
    &["turbo-frame", "accept"],
    &[
        "x-inertia",
        "x-inertia-error-bag",
        "x-inertia-except-once-props",
        "x-inertia-infinite-scroll-merge-intent",
        "x-inertia-partial-component",
        "x-inertia-partial-data",
        "x-inertia-partial-except",
        "x-inertia-reset",
        "x-inertia-version",
    ],
    &[
        "x-up-context",
        "x-up-fail-context",
        "x-up-fail-mode",
        "x-up-fail-target",
        "x-up-mode",
        "x-up-origin-mode",
        "x-up-target",
        "x-up-validate",
        "x-up-version",
    ],
    &["datastar-request"],
];

/// Each library sends one of these with every request for a fragment.
pub(crate) const PAGE_VARY: &str =
    "hx-request, turbo-frame, x-inertia, x-up-target, x-up-version, datastar-request";
const TURBO: u8 = 1 << 1;
const TURBO_STREAM: &str = "text/vnd.turbo-stream.html";

/// The libraries whose fields a request has, as bits. Most requests have none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Fragment(u8);

impl Fragment {
    pub(crate) fn of(request: &HeaderMap) -> Self {
        let libraries = request.iter().filter_map(|(name, value)| library_of(name, value));
        Self(libraries.fold(0, |bits, library| bits | 1 << library))
    }

    #[inline]
    pub(crate) fn is_asked_for(self) -> bool {
        self.0 != 0
    }

    /// A request for a Turbo Stream has none of the fields that every page varies by. `Accept` would
    /// split a CDN's copies by browser, so only a policy that has met Turbo adds it to its pages.
    pub(crate) fn with_turbo_if(self, has_met_turbo: bool) -> Self {
        Self(self.0 | if has_met_turbo { TURBO } else { 0 })
    }

    pub(crate) fn is_turbo(self) -> bool {
        self.0 & TURBO != 0
    }

    /// Each line of the request that chooses the fragment, in a fixed order.
    pub(crate) fn lines(self, request: &HeaderMap) -> impl Iterator<Item = (&str, &[u8])> {
        self.names().flat_map(|name| {
            request.get_all(name).iter().filter_map(move |value| match name {
                "accept" => accepts_stream(value).then_some((name, TURBO_STREAM.as_bytes())),
                _ => Some((name, value.as_bytes())),
            })
        })
    }

    /// Keeps browsers and CDNs from taking this response for another part of its page, or for the whole.
    pub(crate) fn add_vary(self, response: &mut HeaderMap) {
        if self.is_asked_for() || response.contains_key(VARY) {
            vary::add(response, PAGE_VARY.split(", ").chain(self.names()));
        } else {
            fields::set(response, VARY, const { HeaderValue::from_static(PAGE_VARY) });
        }
    }

    fn names<'a>(self) -> impl Iterator<Item = &'a str> {
        let used = (0..LIBRARIES.len()).filter(move |library| self.0 & 1 << library != 0);
        used.flat_map(|library| LIBRARIES[library].iter().copied())
    }
}

/// Whether a request with this line asks for a fragment.
#[inline]
pub(crate) fn is_chosen_by(name: &HeaderName, value: &HeaderValue) -> bool {
    library_of(name, value).is_some()
}

#[inline]
fn library_of(name: &HeaderName, value: &HeaderValue) -> Option<usize> {
    let may_be_listed = match name.as_str().as_bytes() {
        [b'h', b'x', ..] | [b't', b'u', ..] | [b'd', b'a', ..] => true,
        [b'x', b'-', b'i' | b'u', ..] => true,
        _ => name == ACCEPT && accepts_stream(value),
    };
    may_be_listed.then(|| LIBRARIES.iter().position(|names| names.contains(&name.as_str())))?
}

fn accepts_stream(accept: &HeaderValue) -> bool {
    str::from_utf8(accept.as_bytes()).is_ok_and(|accept| accept.contains(TURBO_STREAM))
}
