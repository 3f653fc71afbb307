use http::HeaderValue;

use super::header_name;
use crate::store::entry::LARGEST_BODY;
use crate::{CachePolicy, TagHeader};

/// # Responses
impl CachePolicy {
    /// The largest body that is stored: 4 MiB by default, and at most 256 MiB. A larger one
    /// streams through.
    pub fn max_body_size(self, bytes: usize) -> Self {
        self.with(|rules| rules.max_body_size = bytes.min(LARGEST_BODY))
    }

    /// Stores `text/event-stream` responses that end, such as a model's streamed answer. A hit
    /// replays all the events at once.
    ///
    /// axum's `Sse` says `Cache-Control: no-cache`, which the handler has to replace.
    pub fn event_streams(self) -> Self {
        self.part_of_key("event_streams", "", |rules| rules.event_streams = true)
    }

    /// Leaves a response header out of the entry, beside the usual request ids, trace context
    /// and rate limits. The request that ran the handler still gets it.
    pub fn omit_header(self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref().to_ascii_lowercase();
        self.parsed("omit_header", &name, header_name(&name), |rules, name| {
            rules.omitted_headers.push(name)
        })
    }

    /// The `Cache-Control` that browsers and CDNs see on cacheable responses, whatever the TTL
    /// here. They count a hit's `Age` against its `max-age`, and no invalidation reaches them.
    pub fn cache_control(self, value: impl AsRef<str>) -> Self {
        let value = value.as_ref();
        let parsed =
            HeaderValue::try_from(value).map_err(|_| format!("{value:?} is not a header value"));
        self.parsed("cache_control", value, parsed, |rules, value| {
            rules.cache_control = Some(value)
        })
    }

    /// Lists each response's tags in a header for a CDN. Spaces, commas, `%` and anything that
    /// isn't ASCII are percent-encoded.
    pub fn send_tags(self, header: TagHeader) -> Self {
        self.part_of_key("send_tags", header.name(), |rules| rules.tag_headers.push(header))
    }
}
