//! The many spellings of a path or an id that applications take for one.
//!
//! They have entries of their own, since an application may also tell them apart. But they are
//! invalidated together: if it does, that costs a miss and nothing else.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

const UUID_DIGITS: usize = 32;

/// The plain spelling of a path, percent-decoded and in lower case. It has no empty or dot
/// segments, no `;parameters`, no sign or leading zeros on a number, and no final `index.html`.
pub(crate) fn plain(path: &str) -> String {
    let path = percent_decode_str(path).decode_utf8_lossy().to_lowercase();
    let mut segments: Vec<&str> = Vec::new();
    for segment in path.split('/') {
        match segment.split(';').next().unwrap_or(segment) {
            "" | "." => {}
            ".." => _ = segments.pop(),
            segment => segments.push(without_padding(segment)),
        }
    }
    while segments.pop_if(|last| *last == "index.html").is_some() {}
    format!("/{}", segments.join("/"))
}

/// An integer or a UUID as programs and databases print it. Any other text stays as it is.
pub(crate) fn plain_id(text: &str) -> Cow<'_, str> {
    if let Ok(number) = text.parse::<i128>()
        && text.len() != UUID_DIGITS
    {
        let is_padded = text.starts_with('+') || text.trim_start_matches('-').starts_with('0');
        return if is_padded { number.to_string().into() } else { text.into() };
    }
    let braced = text.strip_prefix('{').and_then(|text| text.strip_suffix('}'));
    let bare = braced.or(text.strip_prefix("urn:uuid:")).unwrap_or(text);
    let digits = || bare.chars().filter(|sign| *sign != '-');
    if !(UUID_DIGITS..=UUID_DIGITS + 4).contains(&bare.len())
        || digits().count() != UUID_DIGITS
        || !digits().all(|digit| digit.is_ascii_hexdigit())
    {
        return text.into();
    }
    let mut uuid: String = digits().map(|digit| digit.to_ascii_lowercase()).collect();
    for at in [8, 13, 18, 23] {
        uuid.insert(at, '-');
    }
    uuid.into()
}

/// `7` for `007` and `+7`, which parse to the same integer.
fn without_padding(segment: &str) -> &str {
    let digits = segment.strip_prefix('+').unwrap_or(segment);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return segment;
    }
    Some(digits.trim_start_matches('0')).filter(|digits| !digits.is_empty()).unwrap_or("0")
}
