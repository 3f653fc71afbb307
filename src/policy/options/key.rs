use std::sync::Arc;

use http::request::Parts;

use super::header_name;
use crate::CachePolicy;
use crate::policy::rules::BodyKey;

/// # Keys
///
/// A key covers the host, the path and the query. Whatever else the handler reads has to be added
/// here, or named in the response's `Vary`.
impl CachePolicy {
    /// Adds a request header to the key, and to the `Vary` that browsers and CDNs see.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).key_header("accept-language");
    /// ```
    #[doc(alias("vary", "vary_by_header"))]
    pub fn key_header(self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref().to_ascii_lowercase();
        self.parsed("key_header", &name, header_name(&name), |rules, name| {
            rules.key_headers.push(name)
        })
    }

    /// Adds a cookie to the key, and `Cookie` to `Vary`. Requests with cookies still need
    /// [`public`](Self::public), [`per_user`](Self::per_user) or
    /// [`credential_cookies`](crate::CacheBuilder::credential_cookies).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).public().key_cookie("theme");
    /// ```
    pub fn key_cookie(self, name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        self.part_of_key("key_cookie", name, |rules| rules.key_cookies.push(name.to_owned()))
    }

    /// Adds a closure's result to the key. `None` is a value like any other.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// #[derive(Clone)]
    /// struct Tenant(String);
    ///
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .key_with(|request| request.extensions.get::<Tenant>().map(|tenant| tenant.0.clone()));
    /// ```
    ///
    /// The result can't borrow from the request. If the compiler says "lifetime may not live long enough",
    /// make it a `String`, as in `.map(str::to_owned)`. For a header as it is, use [`key_header`](Self::key_header).
    ///
    /// A CDN needs a `Vary` for any header that the closure reads. Add it in a layer outside the policy.
    /// The cache obeys the handler's own `Vary`, and would keep an entry for each spelling of that header.
    #[doc(alias("cache_key", "keyer"))]
    pub fn key_with<T: ToString>(
        self,
        part: impl Fn(&Parts) -> Option<T> + Send + Sync + 'static,
    ) -> Self {
        let part = Arc::new(move |request: &Parts| part(request).map(|part| part.to_string()));
        self.part_of_key("key_with", "", |rules| rules.key_parts.push(part))
    }

    /// Keys on these query parameters and no others. A name may end in `*`. The handler still
    /// gets the whole query, and must not use the rest. Call it again for more names.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).keep_query(["page", "filter_*"]);
    /// ```
    #[doc(alias("vary_by_query"))]
    pub fn keep_query(self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names: Vec<String> = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
        self.part_of_key("keep_query", names.join("&"), |rules| {
            rules.query.kept.get_or_insert_default().extend(names)
        })
    }

    /// Leaves these query parameters out of the key. A name may end in `*`, as in `utm_*`. The
    /// handler still gets them, and must not use them.
    pub fn ignore_query(self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names: Vec<String> = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
        self.part_of_key("ignore_query", names.join("&"), |rules| rules.query.ignored.extend(names))
    }

    /// Caches POST too, by its content type and body: for search, GraphQL queries and prompts,
    /// and never for a POST that writes.
    ///
    /// The request's body has to be axum's or a [`RequestBody`](crate::RequestBody).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let search = CachePolicy::ttl(Duration::from_secs(60)).key_body().max_request_body_size(64 * 1024);
    /// ```
    ///
    /// The content encoding is in the key too, and a multipart body's boundary is not. A body that takes
    /// over 10 s to arrive reaches the handler intact, uncached. If an earlier layer changes the body's
    /// type, map it with [`RequestBody::new`](crate::RequestBody::new).
    #[doc(alias("post", "graphql"))]
    pub fn key_body(self) -> Self {
        self.part_of_key("key_body", "", |rules| rules.key_body = Some(BodyKey::Bytes))
    }

    /// [`key_body`](Self::key_body), where JSON bodies that differ only in spacing and the order
    /// of keys share an entry. Anything else is keyed by its bytes.
    ///
    /// Its content type has to be JSON. Numbers and strings count as they are spelt, so `1` is not `1.0`.
    #[cfg(feature = "json")]
    pub fn key_json_body(self) -> Self {
        self.part_of_key("key_json_body", "", |rules| rules.key_body = Some(BodyKey::Json))
    }

    /// The largest request body that goes into a key: 1 MiB by default. A larger one reaches the
    /// handler intact, uncached.
    pub fn max_request_body_size(self, bytes: usize) -> Self {
        self.with(|rules| rules.max_request_body_size = bytes)
    }
}
