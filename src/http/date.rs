//! HTTP dates (RFC 9110 §5.6.7).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};

/// The last second of the year 9999, past which a date can't be written.
const LATEST: Duration = Duration::from_secs(253_402_300_799);
const LONGEST_SPELLING: usize = "Wednesday, 06-Nov-94 08:49:37 GMT".len();
const DAYS: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The time in whole seconds, as dates have it.
pub(crate) fn now() -> SystemTime {
    let seconds = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    UNIX_EPOCH + Duration::from_secs(seconds).min(LATEST)
}

pub(crate) fn format(time: SystemTime) -> Option<HeaderValue> {
    HeaderValue::try_from(httpdate::fmt_http_date(time)).ok()
}

/// The date in a field. Repeated lines must agree.
pub(crate) fn of(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let mut dates = headers.get_all(name).into_iter().map(|line| parse(line.as_bytes()));
    let first = dates.next()??;
    dates.all(|date| date == Some(first)).then_some(first)
}

/// Any of the three formats, in any case (RFC 9111 §4.2).
pub(crate) fn parse(text: &[u8]) -> Option<SystemTime> {
    let text = text.trim_ascii();
    if text.len() > LONGEST_SPELLING || !text.is_ascii() {
        return None;
    }
    let mut in_word = false;
    let capitalised = text.iter().map(|byte| {
        let continues = std::mem::replace(&mut in_word, byte.is_ascii_alphabetic());
        char::from(if continues { byte.to_ascii_lowercase() } else { byte.to_ascii_uppercase() })
    });
    let text = capitalised.collect::<String>().replace("Gmt", "GMT");
    httpdate::parse_http_date(&text).ok().or_else(|| parse_on_any_day(&text))
}

/// The name of the day adds nothing to a date, so a wrong one doesn't spoil it.
fn parse_on_any_day(text: &str) -> Option<SystemTime> {
    [DAYS, DAYS.map(|day| &day[..3])].into_iter().find_map(|days| {
        let rest = days.iter().find_map(|day| text.strip_prefix(day))?;
        days.iter().find_map(|day| httpdate::parse_http_date(&format!("{day}{rest}")).ok())
    })
}
