//! What a streamed answer says about itself. A language model sends its 200 first, so it reports a
//! failure, and its end, in an event: a server-sent one, or a line of JSON.

use http::HeaderMap;

use super::fields::media_type;
use super::list::{quoted_length, split_once};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// The last word of an event's name or `type`, as in `response.failed`.
const FAILURES: [&str; 4] = ["error", "failed", "failure", "exception"];
/// The names and types of the events that end an answer.
const ENDS: [&str; 9] = [
    "complete",
    "completed",
    "done",
    "end",
    "message-end",
    "message_end",
    "message_stop",
    "response.completed",
    "response.done",
];
/// How much of a stream's end is searched for its last event. That may repeat the whole answer.
const MAX_LAST_EVENT: usize = 1 << 20;

pub(crate) fn is_event_stream(response: &HeaderMap) -> bool {
    media_type(response).eq_ignore_ascii_case(b"text/event-stream")
}

pub(crate) fn is_json_lines(response: &HeaderMap) -> bool {
    let media_type = media_type(response).to_ascii_lowercase();
    ["ndjson", "jsonl", "jsonlines"].iter().any(|name| media_type.ends_with(name.as_bytes()))
}

/// Whether any of the server-sent events reports an error.
pub(crate) fn has_error(stream: &[u8]) -> bool {
    events(stream).iter().any(Event::is_error)
}

/// Whether the last line of JSON reports an error.
pub(crate) fn ends_in_error(lines: &[u8]) -> bool {
    last_line(lines).is_error()
}

/// Whether the stream so far, of either kind, ends with an event that says so.
pub(crate) fn is_finished(stream: &[u8]) -> bool {
    let tail = &stream[stream.len().saturating_sub(MAX_LAST_EVENT)..];
    events(tail).last().is_some_and(Event::is_end) || last_line(tail).is_end()
}

#[derive(Default)]
struct Event<'a> {
    name: &'a [u8],
    data: Vec<u8>,
}

impl Event<'_> {
    fn is_error(&self) -> bool {
        let is_failure = |name: &[u8]| {
            let mut words = name.rsplit(|byte| !byte.is_ascii_alphabetic());
            words.next().is_some_and(|last| is_one_of(&FAILURES, last))
        };
        let is_set = |value: &[u8]| {
            !["null", "false", "\"\"", "0", "{}", "[]"]
                .iter()
                .any(|it| value.starts_with(it.as_bytes()))
        };
        self.names().any(is_failure)
            || self.member("error").is_some_and(is_set)
            || self.data.trim_ascii().starts_with(b"[ERROR]")
    }

    fn is_end(&self) -> bool {
        self.names().any(|name| is_one_of(&ENDS, name))
            || self.member("done").is_some_and(|value| value.starts_with(b"true"))
            || self.data.trim_ascii() == b"[DONE]"
    }

    /// Its name, and the `type` in its data.
    fn names(&self) -> impl Iterator<Item = &[u8]> {
        let text = self.member("type").filter(|value| value.starts_with(b"\""));
        let kind = text.and_then(|text| text.get(1..quoted_length(text)? - 1));
        [self.name].into_iter().chain(kind)
    }

    /// The rest of the data from the value of one member, if the data is a JSON object that has it. What
    /// is nested or quoted is the model's answer, which may well speak of errors.
    fn member(&self, wanted: &str) -> Option<&[u8]> {
        let (mut rest, mut depth) = (self.data.trim_ascii().strip_prefix(b"{")?, 0_usize);
        loop {
            let mut length = 1;
            match rest.first()? {
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth = depth.checked_sub(1)?,
                b'"' => {
                    length = quoted_length(rest)?;
                    let (text, after) = (&rest[1..length - 1], rest[length..].trim_ascii_start());
                    if depth == 0 && text == wanted.as_bytes() && after.starts_with(b":") {
                        return Some(after[1..].trim_ascii_start());
                    }
                }
                _ => {}
            }
            rest = &rest[length..];
        }
    }
}

/// As the HTML standard parses them (§9.2.6), but that an unfinished last one counts.
fn events(stream: &[u8]) -> Vec<Event<'_>> {
    let stream = stream.strip_prefix(BYTE_ORDER_MARK).unwrap_or(stream);
    let lines = stream
        .split(|byte| *byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|byte| *byte == b'\r'));
    let (mut events, mut event) = (Vec::new(), Event::default());
    for line in lines.chain([&[][..]]) {
        match split_once(line, b':') {
            (b"event", Some(name)) => event.name = name.trim_ascii(),
            (b"data", Some(data)) => event.data.extend(data.iter().chain(b"\n")),
            (b"", None) if !event.name.is_empty() || !event.data.is_empty() => {
                events.push(std::mem::take(&mut event));
            }
            _ => {}
        }
    }
    events
}

fn last_line(lines: &[u8]) -> Event<'_> {
    let last = lines.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    Event { name: &[], data: last.to_vec() }
}

fn is_one_of(names: &[&str], name: &[u8]) -> bool {
    names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}
