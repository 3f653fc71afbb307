//! What a policy makes of a request: whether it may be cached, its key and its scopes.

use std::sync::Arc;

use http::header::{self, AUTHORIZATION, COOKIE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use super::rules::{Audience, BodyKey, Mode, Rules};
use super::template::Parameters;
use crate::Reason;
use crate::http::directives::Directives;
use crate::http::{cookie, fields, vary};
use crate::store::key::{Key, KeyHasher};
use crate::store::scope::{MAX_SCOPES, Scope};

pub(crate) const KEY_KIND: &str = "http";

/// The fields that say who is asking, unless the user adds more.
pub(crate) const CREDENTIALS: [HeaderName; 3] =
    [AUTHORIZATION, COOKIE, HeaderName::from_static("x-api-key")];

/// A request, with what the router and the cache know about it.
#[derive(Clone, Copy)]
pub(crate) struct RequestFacts<'a> {
    pub(crate) parts: &'a Parts,
    /// The URI before any router took a prefix off it.
    pub(crate) uri: &'a Uri,
    /// The pattern that it matched.
    pub(crate) route: Option<&'a str>,
    /// How many policies enclose this one.
    pub(crate) depth: u8,
    pub(crate) credentials: &'a [HeaderName],
    /// What [`special_fields`] makes of its fields.
    pub(crate) special_fields: Option<&'a HeaderMap>,
}

/// What a request's entry depends on, before its handler has declared anything.
#[derive(Clone)]
pub(crate) struct Dependencies {
    pub(crate) scopes: Arc<[Scope]>,
    pub(crate) tags: Vec<String>,
}

pub(crate) fn has_credentials(headers: &HeaderMap, credentials: &[HeaderName]) -> bool {
    credentials.iter().any(|name| headers.contains_key(name))
}

/// A request's fields, unless none of them can make it bypass the cache or get less than a whole
/// entry. One pass over them costs less than a search for each of these.
pub(crate) fn special_fields<'a>(
    headers: &'a HeaderMap,
    credentials: &[HeaderName],
) -> Option<&'a HeaderMap> {
    let is_special = |name: &HeaderName| {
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
    };
    headers.keys().any(is_special).then_some(headers)
}

/// The key of the variant that a request selects, where responses vary by `names`.
pub(crate) fn variant_key(key: &Key, names: &[String], request: &HeaderMap) -> Key {
    let mut hasher = KeyHasher::new("variant");
    hasher.part(key.as_bytes());
    for name in names {
        hasher.part(name).list(vary::normalised(request, name));
    }
    hasher.finish()
}

impl Rules {
    /// The key of a request that may be cached. That of a POST still needs [`Self::key_with_body`].
    #[cfg(any(test, feature = "admin"))]
    pub(crate) fn key(&self, request: RequestFacts<'_>) -> Result<Key, Reason> {
        let mut hasher = KeyHasher::new(KEY_KIND);
        self.write_key(request, &mut hasher).map(|()| hasher.finish())
    }

    /// Writes the key of a request that may be cached to a new hasher of [`KEY_KIND`].
    pub(crate) fn write_key(
        &self,
        request: RequestFacts<'_>,
        hasher: &mut KeyHasher,
    ) -> Result<(), Reason> {
        self.admit(request)?;
        let RequestFacts { parts, uri, depth, credentials, .. } = request;
        let headers = &parts.headers;
        hasher.part(&self.fingerprint.as_bytes()[..8]).part([depth]);

        // HTTP/2 sends the host in the URI and HTTP/1 in a field. A handler may read either.
        let authority = uri.authority().map(|authority| authority.as_str().as_bytes());
        let hosts = lines(headers, &HOST).filter(|&host| Some(host) != authority);
        hasher.list(authority.into_iter().chain(hosts)).part(uri.path());
        hasher.list(uri.query().into_iter().flat_map(|query| self.query.apply(query)));

        for name in &self.key_headers {
            hasher.list(lines(headers, name));
        }
        for name in &self.key_cookies {
            hasher.list(cookie::named(headers, name));
        }
        for part in &self.key_parts {
            hasher.list(part(parts));
        }
        match &self.audience {
            Audience::Anonymous | Audience::Public => {}
            Audience::PerUser(user) => _ = hasher.part(user(parts).ok_or(Reason::NoUser)?),
            Audience::PerCredentials => {
                for name in credentials.iter().filter(|&name| headers.contains_key(name)) {
                    hasher.part(name);
                    if name == COOKIE {
                        hasher.list(cookie::all(headers))
                    } else {
                        hasher.list(lines(headers, name))
                    };
                }
            }
        }
        Ok(())
    }

    fn admit(
        &self,
        RequestFacts { parts, route, special_fields, credentials, .. }: RequestFacts<'_>,
    ) -> Result<(), Reason> {
        refuse_if(self.mode == Mode::Never, Reason::Never)?;
        refuse_if(!self.reads(&parts.method), Reason::Method)?;
        if let Some(mistake) = &self.mistake {
            return Err(self.complain(route, mistake));
        }
        special_fields.map_or(Ok(()), |headers| self.admit_fields(&parts.method, headers))?;
        let identified =
            || special_fields.is_some_and(|headers| has_credentials(headers, credentials));
        match self.audience {
            // Under `from_headers()` the response decides.
            Audience::Anonymous => {
                refuse_if(self.mode != Mode::FromHeaders && identified(), Reason::Credentials)
            }
            // The user may be known by a field that isn't listed, so no key is shared by all such.
            Audience::PerCredentials => refuse_if(!identified(), Reason::NoUser),
            Audience::Public | Audience::PerUser(_) => Ok(()),
        }
    }

    /// Each field that is read here is one that [`special_fields`] looks for.
    fn admit_fields(&self, method: &Method, headers: &HeaderMap) -> Result<(), Reason> {
        refuse_if(headers.contains_key(header::UPGRADE), Reason::Upgrade)?;
        // A handler may read the body of a GET, which is no part of the key.
        refuse_if(method != Method::POST && fields::announces_body(headers), Reason::RequestBody)?;
        let preconditions = [header::IF_MATCH, header::IF_UNMODIFIED_SINCE];
        refuse_if(
            preconditions.iter().any(|name| headers.contains_key(name)),
            Reason::Precondition,
        )?;
        refuse_if(self.client_directives(headers).no_store, Reason::ClientDirective)
    }

    /// Whether the policy takes this method for a read.
    pub(crate) fn reads(&self, method: &Method) -> bool {
        method == Method::GET
            || method == Method::HEAD
            || (method == Method::POST && self.key_body.is_some())
    }

    /// What the request asks of caches, if the policy listens.
    pub(crate) fn client_directives(&self, headers: &HeaderMap) -> Directives {
        if self.client_directives { Directives::of_request(headers) } else { Directives::default() }
    }

    pub(crate) fn key_with_body(&self, key: &Key, headers: &HeaderMap, body: &[u8]) -> Key {
        let canonical: Option<Vec<u8>> = match self.key_body {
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

    /// `parameters` is `None` if the path's are not text, which the router is about to refuse.
    pub(crate) fn dependencies(
        &self,
        route: Option<&str>,
        path: &str,
        parameters: Option<&impl Parameters>,
    ) -> Result<Dependencies, Reason> {
        let expand = |template: &super::template::Template| match parameters {
            Some(parameters) => {
                template.expand(parameters).map_err(|mistake| self.complain(route, &mistake))
            }
            None => template.expand(&[]).map_err(|_| Reason::BadPath),
        };
        let mut scopes = Vec::with_capacity(2 + self.tags.len());
        scopes.extend([Scope::ALL, Scope::path(path)]);
        for namespace in &self.namespaces {
            let namespace = expand(namespace)?;
            if Scope::is_too_deep(&namespace) {
                return Err(Reason::TooManyTags);
            }
            scopes.extend(Scope::namespace_levels(&namespace));
        }
        let tags: Vec<String> = self.tags.iter().map(expand).collect::<Result<_, _>>()?;
        scopes.extend(tags.iter().map(|tag| Scope::tag(tag)));
        if scopes.len() > MAX_SCOPES {
            return Err(Reason::TooManyTags);
        }
        Ok(Dependencies { scopes: scopes.into(), tags })
    }

    pub(crate) fn complain(&self, route: Option<&str>, mistake: &str) -> Reason {
        self.learned.complaints.log(route, "this CachePolicy does nothing", mistake);
        Reason::Misconfigured
    }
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
