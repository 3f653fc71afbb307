use http::header::CACHE_CONTROL;
use http::{HeaderName, HeaderValue};

use super::header_name;
use crate::http::directives::CDN_CACHE_CONTROL;
use crate::http::lifetimes::SURROGATE_CONTROL;
use crate::store::entry::LARGEST_BODY;
use crate::{CachePolicy, TagHeader};

/// # What is stored
impl CachePolicy {
    /// The largest body that is stored: 4 MiB by default, and at most 256 MiB. A larger one
    /// streams through.
    pub fn max_body_size(self, bytes: usize) -> Self {
        self.with(|rules| rules.max_body_size = bytes.min(LARGEST_BODY))
    }

    /// Stores `text/event-stream` responses that end, such as a model's streamed answer. A hit
    /// replays all the events at once. A stream with an error event is not stored.
    ///
    /// axum's `Sse` says `Cache-Control: no-cache`, which the handler has to replace.
    ///
    /// An error event is one whose name or `type` ends in `error`, `failed`, `failure` or `exception`, or whose
    /// JSON has an `error` at its top level. In a POST's lines of JSON, only the last line counts. For any other
    /// sign of failure, use [`store_if`](Self::store_if).
    ///
    /// If a client leaves after a last event such as `[DONE]`, `message_stop` or `response.completed`, the body
    /// has 2 s to end, and is stored.
    #[doc(alias("sse", "llm"))]
    pub fn event_streams(self) -> Self {
        self.part_of_key("event_streams", "", |rules| rules.event_streams = true)
    }

    /// Stores responses with a nonce in their `Content-Security-Policy` or their HTML. **Everyone who gets
    /// the entry then knows the nonce, so it no longer protects the page.** A policy of hashes needs none.
    pub fn replay_csp_nonces(self) -> Self {
        self.part_of_key("replay_csp_nonces", "", |rules| rules.replay_csp_nonces = true)
    }

    /// Stores the response's extension of type `T` with the entry, and puts it on each hit, for a
    /// layer further out to read. It is encoded as a [value](crate::Cache::value) is, in up to 1 MiB.
    ///
    /// A hit has no other extension. So a response with an empty body and any other is not stored,
    /// since a layer may be about to render it. For that reason too, the cache makes no `ETag`, no
    /// `Content-Length` and no range for a response with a kept extension.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// #[derive(Clone, serde::Serialize, serde::Deserialize)]
    /// struct View { title: String }
    ///
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).keep_extension::<View>();
    /// ```
    #[cfg(feature = "values")]
    pub fn keep_extension<T>(self) -> Self
    where
        T: serde::Serialize + serde::de::DeserializeOwned + Clone + Send + Sync + 'static,
    {
        let name = format!("{} {}", std::any::type_name::<T>(), size_of::<T>());
        self.part_of_key("keep_extension", name, |rules| rules.extensions.keep::<T>())
    }

    /// Stores a response with an empty body even if it has extensions that a hit will lack.
    pub fn ignore_extensions(self) -> Self {
        self.part_of_key("ignore_extensions", "", |rules| rules.extensions.ignore_others())
    }

    /// Leaves a response header out of the entry, beside the usual request ids, trace context
    /// and rate limits. The request that ran the handler still gets it.
    pub fn omit_header(self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref().to_ascii_lowercase();
        self.parsed("omit_header", &name, header_name(&name), |rules, name| {
            rules.omitted_headers.push(name)
        })
    }
}

/// # What browsers and CDNs are told
impl CachePolicy {
    /// The `Cache-Control` that browsers and CDNs see on cacheable responses, whatever the TTL
    /// here. They count a hit's `Age` against its `max-age`, and no invalidation reaches a browser. An
    /// `s-maxage` is raised by that age, so a CDN has all of it.
    ///
    /// A 4xx or a 5xx doesn't get it. A response that an invalidation overtook says `no-store`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// // Browsers ask each time, and get a 304 while the page is unchanged.
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).cache_control("no-cache");
    /// ```
    pub fn cache_control(self, value: impl AsRef<str>) -> Self {
        self.downstream_field("cache_control", CACHE_CONTROL, value.as_ref())
    }

    /// [`cache_control`](Self::cache_control) for CDNs alone, in `CDN-Cache-Control` (RFC 9213). A CDN
    /// that is [purged](crate::CacheBuilder::purge_with) can then keep a page longer than browsers do.
    /// Its `max-age` is raised by a hit's `Age`, so it counts from when the CDN fetches the page.
    /// A response that is marked `private` or `no-store` here doesn't get this value.
    pub fn cdn_cache_control(self, value: impl AsRef<str>) -> Self {
        self.downstream_field("cdn_cache_control", CDN_CACHE_CONTROL, value.as_ref())
    }

    /// [`cdn_cache_control`](Self::cdn_cache_control) for the CDNs that read `Surrogate-Control`, such
    /// as Fastly.
    pub fn surrogate_control(self, value: impl AsRef<str>) -> Self {
        self.downstream_field("surrogate_control", SURROGATE_CONTROL, value.as_ref())
    }

    fn downstream_field(self, setter: &str, name: HeaderName, value: &str) -> Self {
        let parsed =
            HeaderValue::try_from(value).map_err(|_| format!("{value:?} is not a header value"));
        self.parsed(setter, value, parsed, |rules, value| {
            rules.downstream_fields.push((name, value))
        })
    }

    /// Lists each response's tags in a header for a CDN. Spaces, commas, `%` and anything that
    /// isn't ASCII are percent-encoded.
    ///
    /// A response with more than [`max_tag_header_size`](Self::max_tag_header_size), or with a tag of over
    /// 1,024 bytes, is sent without the header and marked `private`, since a purge could miss it. It is
    /// still cached here.
    ///
    /// Purge [`TagHeader::escape`] of each of a batch's [`tags`](crate::Purge::tags). Its namespaces, paths and
    /// `is_all()` are then yours to handle, and a value that is set or removed has no name. So prefer
    /// [`send_purge_keys`](Self::send_purge_keys).
    ///
    /// If a handler sends either header itself, the tags in it become tags of its entry, with or
    /// without this setting.
    pub fn send_tags(self, header: TagHeader) -> Self {
        self.part_of_key("send_tags", header.name(), |rules| rules.tag_headers.push(header))
    }

    /// Lists in a header for a CDN a key for everything that can end the response: its tags, its
    /// namespaces, its path, the values that it read, and the whole cache. A CDN that purges the
    /// [keys](crate::Purge::keys) of each invalidation then drops all that this cache drops.
    ///
    /// A key is a hash, so it shows no name. It takes 21 bytes, and a response with too many is
    /// treated as under [`send_tags`](Self::send_tags).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(3600))
    ///     .surrogate_control("max-age=600")
    ///     .send_purge_keys(tower_output_cache::TagHeader::SurrogateKey);
    /// ```
    pub fn send_purge_keys(self, header: TagHeader) -> Self {
        self.part_of_key("send_purge_keys", header.name(), |rules| {
            rules.purge_key_headers.push(header)
        })
    }

    /// The longest header that [`send_tags`](Self::send_tags) and [`send_purge_keys`](Self::send_purge_keys)
    /// send: 16,000 bytes by default, which Cloudflare and Fastly take. **A proxy on the way may take
    /// less.** On their defaults, give 3,000 behind nginx and 8,000 behind Varnish, or they answer a longer
    /// header with an error.
    pub fn max_tag_header_size(self, bytes: usize) -> Self {
        self.with(|rules| rules.max_tag_header_size = bytes)
    }
}
