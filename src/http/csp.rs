//! Content Security Policy. A nonce protects a page only while nobody else has seen it.

use http::HeaderMap;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY};

const NONCE: &[u8] = b"'nonce-";

/// Whether an HTML page uses or states a nonce. A layer further out may be about to add the header.
pub(crate) fn page_has_nonce(body: &[u8]) -> bool {
    let has_nonce = |tag: &[u8]| {
        let is = |name: &str| starts_with(tag, name.as_bytes());
        let attributes = || tag.split(|&byte| byte == b'>').next().unwrap_or(tag);
        if is("script") || is("style") || is("link") {
            attributes().split(u8::is_ascii_whitespace).any(is_nonce_attribute)
        } else {
            is("meta") && contains(attributes(), NONCE)
        }
    };
    body.split(|&byte| byte == b'<').skip(1).any(has_nonce)
}

/// Templates leave an empty one behind where there is no policy.
fn is_nonce_attribute(attribute: &[u8]) -> bool {
    const NAME: &[u8] = b"nonce=";
    starts_with(attribute, NAME) && attribute[NAME.len()..].iter().any(u8::is_ascii_alphanumeric)
}

pub(crate) fn has_nonce(response: &HeaderMap) -> bool {
    [CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY]
        .into_iter()
        .flat_map(|name| response.get_all(name))
        .any(|policy| contains(policy.as_bytes(), NONCE))
}

fn starts_with(text: &[u8], start: &[u8]) -> bool {
    text.get(..start.len()).is_some_and(|text| text.eq_ignore_ascii_case(start))
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|text| text.eq_ignore_ascii_case(part))
}
