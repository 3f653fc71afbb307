//! What a policy makes of a request: whether it may be cached, and under which key.

use std::borrow::Cow;

use http::header::{self, COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use super::credentials::Credentials;
use super::rules::{Audience, BodyKey, Mode, Rules};
use super::target::Rewritten;
use crate::Reason;
use crate::http::fragments::{self, Fragment};
use crate::http::{coding, cookie, fields, multipart, vary};
use crate::store::key::{Key, KeyHasher};

pub(crate) const KEY_KIND: &str = "http";

/// A request, with what the router and the cache know about it.
#[derive(Clone, Copy)]
pub(crate) struct RequestFacts<'a> {
    pub(crate) parts: &'a Parts,
    /// The URI as the outermost router got it.
    pub(crate) uri: &'a Uri,
    /// Set if it is now going somewhere else.
    pub(crate) rewritten: Option<&'a Rewritten>,
    /// The pattern that it matched.
    pub(crate) route: Option<&'a str>,
    pub(crate) nesting: Nesting,
    pub(crate) credentials: &'a Credentials,
    /// The cache's, if it has one.
    pub(crate) version: Option<&'a [u8; 8]>,
    /// What [`special_fields`] makes of its fields.
    pub(crate) special_fields: Option<&'a HeaderMap>,
}

/// The policies around the one that a request has met, as far as its key depends on them.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Nesting {
    /// How many there are.
    pub(crate) depth: u8,
    /// Stands for those that add tags or namespaces. An entry that was made without them would
    /// outlive their invalidation, so it is under another key.
    pub(crate) outer_scopes: Option<u64>,
}

/// A request's fields, unless none of them can make it bypass the cache, or get a fragment or less than
/// a whole entry. One pass over them costs less than a search for each of these.
pub(crate) fn special_fields<'a>(
    headers: &'a HeaderMap,
    credentials: &[HeaderName],
) -> Option<&'a HeaderMap> {
    let is_special = |(name, value): (&HeaderName, &HeaderValue)| {
        let text = name.as_str();
        text.starts_with("if-")
            || matches!(
                text,
                "cache-control"
                    | "content-length"
                    | "pragma"
                    | "range"
                    | "transfer-encoding"
                    | "upgrade"
            )
            || credentials.contains(name)
            || fragments::is_chosen_by(name, value)
    };
    headers.iter().any(is_special).then_some(headers)
}

impl RequestFacts<'_> {
    /// The key, if it may be cached. That of a POST still needs [`key_with_body`].
    #[cfg(any(test, feature = "admin"))]
    pub(crate) fn key(&self, rules: &Rules) -> Result<Key, Reason> {
        let mut hasher = KeyHasher::new(KEY_KIND);
        self.write_key(rules, &mut hasher).map(|()| hasher.finish())
    }

    /// Writes the key, if it may be cached, to a new hasher of [`KEY_KIND`].
    pub(crate) fn write_key(&self, rules: &Rules, hasher: &mut KeyHasher) -> Result<(), Reason> {
        self.admit(rules)?;
        let Self { parts, uri, rewritten, nesting, credentials, .. } = *self;
        let headers = &parts.headers;
        hasher.part(&rules.fingerprint.as_bytes()[..8]).part([nesting.depth]);

        // HTTP/2 sends the host in the URI and HTTP/1 in a field. A handler may read either.
        let authority = uri.authority().map(|authority| authority.as_str().as_bytes());
        let hosts = lines(headers, &HOST).filter(|&host| Some(host) != authority);
        hasher.list(authority.into_iter().chain(hosts)).part(uri.path());
        hasher.list(uri.query().into_iter().flat_map(|query| rules.query.apply(query)));

        for name in &rules.key_headers {
            hasher.list(lines(headers, name));
        }
        for name in &rules.key_cookies {
            hasher.list(cookie::named(headers, name));
        }
        for part in &rules.key_parts {
            hasher.list(part(parts));
        }
        match &rules.audience {
            Audience::Anonymous | Audience::Public => {}
            Audience::PerUser(user) => _ = hasher.part(user(parts).ok_or(Reason::NoUser)?),
            Audience::PerCredentials => {
                for name in credentials.sent(headers) {
                    hasher.part(name);
                    if name == COOKIE {
                        hasher.list(credentials.cookies_in(headers))
                    } else {
                        hasher.list(lines(headers, name))
                    };
                }
            }
        }

        // These labels have a space, so none can be taken for a credential's name.
        if self.fragment().is_asked_for() {
            let is_keyed = |name: &str| rules.key_headers.iter().any(|keyed| keyed == name);
            for (name, value) in self.fragment().lines(headers).filter(|line| !is_keyed(line.0)) {
                hasher.part("fragment field").part(name).part(value);
            }
        }
        if let Some(version) = self.version {
            hasher.part("cache version").part(version);
        }
        if let Some(outer_scopes) = nesting.outer_scopes {
            hasher.part("outer scopes").part(outer_scopes.to_be_bytes());
        }
        if let Some(Rewritten { uri, prefix, lost_host, .. }) = rewritten {
            hasher.part("rewritten to").list(uri.authority().map(|authority| authority.as_str()));
            hasher.part(prefix).part(uri.path());
            hasher.list(uri.query().into_iter().flat_map(|query| rules.query.apply(query)));
            if let Some(host) = lost_host {
                hasher.part(host);
            }
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn fragment(&self) -> Fragment {
        self.special_fields.map(Fragment::of).unwrap_or_default()
    }

    fn admit(&self, rules: &Rules) -> Result<(), Reason> {
        let Self { parts, route, special_fields, credentials, .. } = *self;
        refuse_if(rules.mode == Mode::Never, Reason::Never)?;
        refuse_if(!rules.reads(&parts.method), Reason::Method)?;
        if let Some(mistake) = &rules.mistake {
            return Err(rules.complain(route, mistake));
        }
        refuse_if(rules.vetoes.requests.iter().any(|bypasses| bypasses(parts)), Reason::BypassIf)?;
        special_fields.map_or(Ok(()), |headers| admit_fields(rules, &parts.method, headers))?;
        let identified = || special_fields.is_some_and(|headers| credentials.are_in(headers));
        let lost_credentials = self.rewritten.is_some_and(|request| request.lost_credentials);
        match rules.audience {
            Audience::Anonymous if lost_credentials => Err(Reason::Credentials),
            // Under `from_headers()` the response decides.
            Audience::Anonymous => {
                refuse_if(rules.mode != Mode::FromHeaders && identified(), Reason::Credentials)
            }
            // The user may be known by a field that isn't listed, so no key is shared by all such.
            Audience::PerCredentials => refuse_if(!identified(), Reason::NoUser),
            Audience::Public | Audience::PerUser(_) => Ok(()),
        }
    }
}

/// Each field that is read here is one that [`special_fields`] looks for.
fn admit_fields(rules: &Rules, method: &Method, headers: &HeaderMap) -> Result<(), Reason> {
    refuse_if(headers.contains_key(header::UPGRADE), Reason::Upgrade)?;
    // A handler may read the body of a GET, which is no part of the key.
    refuse_if(method != Method::POST && fields::announces_body(headers), Reason::RequestBody)?;
    let preconditions = [header::IF_MATCH, header::IF_UNMODIFIED_SINCE];
    refuse_if(preconditions.iter().any(|name| headers.contains_key(name)), Reason::Precondition)?;
    refuse_if(rules.client_directives(headers).no_store, Reason::ClientDirective)
}

/// The key of a POST, from the key of its head, if it may be cached.
pub(crate) fn key_with_body(
    rules: &Rules,
    key: &Key,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<Key, Reason> {
    if !rules.vetoes.bodies.is_empty() {
        let plain = coding::decoded(headers, body, rules.max_request_body_size);
        let plain = plain.map_err(|_| Reason::ContentEncoding)?;
        refuse_if(rules.vetoes.bodies.iter().any(|bypasses| bypasses(&plain)), Reason::BypassIf)?;
    }
    Ok(body_key(rules, key, headers, body))
}

/// [`key_with_body`], whatever `bypass_if_body` says.
pub(crate) fn body_key(rules: &Rules, key: &Key, headers: &HeaderMap, body: &[u8]) -> Key {
    if let Some(form) = multipart::split(headers, body) {
        let mut hasher = KeyHasher::new("post-multipart");
        return hasher.part(key.as_bytes()).list(form.content_type).list(form.pieces).finish();
    }
    let canonical: Option<Vec<u8>> = match rules.key_body {
        #[cfg(feature = "json")]
        Some(BodyKey::Json)
            if fields::media_type(headers).to_ascii_lowercase().ends_with(b"json") =>
        {
            crate::http::json::canonical(body)
        }
        Some(BodyKey::Bytes) | None => None,
        #[cfg(feature = "json")]
        Some(BodyKey::Json) => None,
    };
    let mut hasher = KeyHasher::new(if canonical.is_some() { "post-json" } else { "post" });
    hasher.part(key.as_bytes());
    hasher
        .list(lines(headers, &header::CONTENT_TYPE))
        .list(lines(headers, &header::CONTENT_ENCODING));
    hasher.part(canonical.as_deref().unwrap_or(body)).finish()
}

/// The key of the variant that a request selects, where responses vary by `names`.
pub(crate) fn variant_key(
    rules: &Rules,
    credentials: &Credentials,
    (key, names): (&Key, &[String]),
    request: &HeaderMap,
) -> Key {
    let mut request = Cow::Borrowed(request);
    if !credentials.counts_every_cookie() && names.iter().any(|name| name == COOKIE.as_str()) {
        hide_cookies(rules, credentials, request.to_mut());
    }
    let mut hasher = KeyHasher::new("variant");
    hasher.part(key.as_bytes());
    for name in names {
        hasher.part(name).list(vary::normalised(&request, name));
    }
    hasher.finish()
}

/// Takes off a request the cookies that neither name a user nor are in the key, and returns them.
/// A response that depended on one would be served to those who didn't send it.
pub(crate) fn hide_cookies(
    rules: &Rules,
    credentials: &Credentials,
    request: &mut HeaderMap,
) -> Option<HeaderValue> {
    if credentials.counts_every_cookie() || rules.key_headers.contains(&COOKIE) {
        return None;
    }
    cookie::retain(request, |cookie| {
        credentials.counts_cookie(cookie)
            || rules.key_cookies.iter().any(|name| cookie::has_name(cookie, name))
    })
}

fn lines<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().map(HeaderValue::as_bytes)
}

fn refuse_if(refused: bool, reason: Reason) -> Result<(), Reason> {
    if refused { Err(reason) } else { Ok(()) }
}
