//! The fuzzer's targets. Each feeds bytes to a parser, and checks what must hold for any input.
//! The tests run them on `fuzz/seeds`, which also keeps each input that once failed.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use tokio::time::Instant;

use crate::CachePolicy;
use crate::http::fragments::Fragment;
use crate::http::range::{self, Wanted};
use crate::http::{
    coding, conditional, cookie, csp, directives::Directives, fields, grpc, json, lifetimes,
    query::QueryFilter, spelling, tags, target,
};
use crate::policy::credentials::Credentials;
use crate::policy::request::{hide_cookies, variant_key};
use crate::policy::response::AnsweredRequest;
use crate::policy::reuse;
use crate::policy::template::Template;
use crate::store::entry::{Item, MAX_TTL};
use crate::store::expiries::Expiries;
use crate::store::format;
use crate::store::key::KeyHasher;
use crate::store::memcached::{MemcachedUrl, NodeList, read_reply};
use crate::store::memory::Memory;
use crate::store::redis;
use crate::store::reuse::Failure;
use crate::store::scope::Scope;
use crate::store::token::Token;

/// A target, by name.
pub type Target = (&'static str, fn(&[u8]));

/// Every target.
pub const TARGETS: [Target; 17] = [
    ("entry", entry),
    ("expiries", expiries),
    ("headers", headers),
    ("range", range),
    ("query", query),
    ("template", template),
    ("url", url),
    ("json", json),
    ("events", events),
    ("multipart", multipart),
    ("controls", crate::engine::fuzz_controls),
    ("memcached", memcached),
    ("redis", crate::store::redis::fuzz),
    ("prompt", crate::semantic::fuzz::prompt),
    ("index_item", crate::semantic::fuzz::item),
    ("postgres", crate::postgres::fuzz::text),
    ("queue", crate::write_behind::fuzz::answer),
];

/// A payload under a correct checksum, and as many stamps as its first byte says.
fn entry(input: &[u8]) {
    let key = KeyHasher::new("fuzz").finish();
    assert!(format::decode(&key, &Bytes::copy_from_slice(input)).is_none());
    let Some((stamps, payload)) = input.split_first() else { return };
    let framed = format::frame(&key, crate::store::entry::Edition::new(), payload, &[]);
    let record = Bytes::from([&framed[..], &b"1".repeat(8 * usize::from(*stamps))].concat());
    let Some((Item::Entry(entry), stamps)) = format::decode(&key, &record) else { return };
    assert_eq!(stamps.len(), entry.scopes.len());
    let (rules, now) = (CachePolicy::from_headers().client_directives().rules, Instant::now());
    reuse::reuse(&rules, &entry, &entry.lifetime, &entry.content.headers, now);
    reuse::covers(&rules, Failure::Service, &entry, &entry.lifetime, now);
    assert!(entry.lifetime.store_ttl(entry.elapsed(now)) <= entry.lifetime.keep);
    assert!(entry.content.labels.iter().count() <= record.len());
    assert!(entry.content.extra.sources().count() <= record.len());
    assert!(entry.content.extra.request_fields().count() <= record.len());
    assert!(!entry.purged(Duration::ZERO, now).is_fresh(now));
    entry.content.extra.extension(0);
    crate::store::codec::decode::<serde_json::Value>(&entry.content.body);

    let memory = Memory::new(64 << 20);
    if memory.admit(key, &entry, &memory.watch(&[])).is_ok()
        && let Some(Item::Entry(local)) = memory.get(&key, now)
    {
        let unpacked = local.unpack();
        assert_eq!(unpacked.content.headers, entry.content.headers);
        assert_eq!(
            (&unpacked.content.body, &unpacked.scopes),
            (&entry.content.body, &entry.scopes)
        );
    }
}

/// A scope's note of its soft purges, which has one more purge added.
fn expiries(input: &[u8]) {
    let Some(stamp) = input.get(..Token::LEN).and_then(Token::parse) else { return };
    let now = Duration::from_millis(1_800_000_000_000);
    if let Some(note) = Expiries::with_purge(Expiries::parse(input), stamp, now) {
        assert!(stamp.next().is_some_and(|next| Expiries::may_span(stamp, next)));
        assert_eq!(Expiries::parse(&note.encode()), Some(note));
    }
}

/// Lines of `name: value`, taken for both a request's and a response's.
fn headers(input: &[u8]) {
    let field = |line: &[u8]| {
        let (name, value) = crate::http::list::split_once(line, b':');
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value?).ok())
    };
    let mut headers: HeaderMap = input.split(|&byte| byte == b'\n').filter_map(field).collect();
    let (mut response, ()) = Response::new(()).into_parts();
    response.headers = headers.clone();
    let (rules, mut credentials) = (CachePolicy::from_headers().rules, Credentials::default());
    credentials.add_cookies(vec!["a".to_owned(), "b*".to_owned()]);
    let request = AnsweredRequest {
        rules: &rules,
        headers: &headers,
        credentials: &credentials,
        delay: Duration::ZERO,
    };
    if let Ok(storable) = request.judge(&response, None) {
        assert!(
            storable.lifetime.fresh <= storable.lifetime.keep
                && storable.lifetime.keep <= 2 * MAX_TTL
        );
        let (key, names) = (KeyHasher::new("").finish(), storable.vary.as_deref().unwrap_or(&[]));
        variant_key(&rules, &credentials, (&key, names), &headers);
    }
    let mut seen = headers.clone();
    hide_cookies(&rules, &credentials, &mut seen);
    assert!(credentials.cookies_in(&seen).eq(credentials.cookies_in(&headers)));
    assert!(cookie::all(&seen).all(|sent| sent.is_empty() || credentials.counts_cookie(sent)));
    grpc::status(&headers, input, None);
    csp::page_has_nonce(input);
    assert!(coding::weights(&headers, ["gzip", "br"]).iter().all(|weight| *weight <= 1000));
    assert!(coding::decoded(&headers, input, input.len()).map_or(0, |it| it.len()) <= input.len());
    Fragment::of(&headers).add_vary(&mut headers.clone());
    conditional::is_not_modified(&headers, &headers, Some(Duration::ZERO));
    conditional::range_applies(&headers, &headers);
    assert!(fields::replayable(&headers, &[]).len() <= headers.len());
    assert!(cookie::named(&headers, "a").count() <= input.len());
    assert!(tags::declared(&headers).all(|tag| !tag.is_empty()));
    assert!(target::locations(&headers, "a.test", "/a/b").iter().all(|path| path.starts_with('/')));

    // Whatever is there already can't hide these.
    headers.append(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    lifetimes::mark_private(&mut headers);
    let directives = Directives::of(&headers);
    assert!(directives.no_store && directives.private);
}

fn range(input: &[u8]) {
    let Some((length, Ok(value))) = input
        .split_first()
        .map(|(length, value)| (usize::from(*length), HeaderValue::from_bytes(value)))
    else {
        return;
    };
    if let Wanted::Part(part) =
        range::wanted(&HeaderMap::from_iter([(header::RANGE, value)]), length)
    {
        assert!(part.start < part.end && part.end <= length);
    }
}

fn query(input: &[u8]) {
    let query = String::from_utf8_lossy(input);
    let mut kept: Vec<&str> = QueryFilter::default().apply(&query).collect();
    assert!(QueryFilter::default().apply(&kept.join("&")).eq(kept.iter().copied()));
    let mut sent: Vec<&str> = query.split('&').collect();
    kept.sort_unstable();
    sent.sort_unstable();
    assert_eq!(kept, sent);
}

fn template(input: &[u8]) {
    let text = String::from_utf8_lossy(input).into_owned();
    let parameters = [("id", &*text)];
    let _ = Template::parse(&text).map(|template| template.expand(&parameters, &text));
    let escaped = text.replace('{', "{{").replace('}', "}}");
    let plain = spelling::plain_id(&text);
    let mut spellings = vec![text.repeat(2), format!("{text}{plain}")];
    spellings.dedup();
    assert_eq!(
        Template::parse(&format!("{escaped}{{id}}"))
            .map(|template| template.expand(&parameters, "")),
        Ok(Ok(spellings))
    );
    // An integer of 32 digits is also a UUID without its hyphens.
    assert!(spelling::plain_id(&plain) == plain || plain.len() == 32, "{text} gives {plain}");
    assert!(spelling::plain(&text).starts_with('/'));
    assert_eq!(Scope::namespace_levels(&text).last(), Some(Scope::namespace(&text)));
}

/// Text around a password, which nothing may show.
fn url(input: &[u8]) {
    // The input could spell a fixed password as a host's name, which may be shown.
    let secret = format!("secret{:x}", BuildHasherDefault::<DefaultHasher>::new().hash_one(input));
    let text = String::from_utf8_lossy(input).into_owned();
    assert!(target::path_of(&text).is_none_or(|path| path.starts_with('/')));
    for rest in [
        text.clone(),
        format!(":{secret}{text}@host/0"),
        format!("app:{text}{secret}@host/0"),
        format!(":{secret}@{text}"),
    ] {
        for scheme in ["redis", "rediss+cluster", "redis+sentinel", "redis+unix"] {
            let parsed = format!("{:?}", redis::parse_url(scheme, &rest));
            assert!(!parsed.contains(&secret), "{scheme}://{rest} shows {parsed}");
        }
        for scheme in ["memcached", "memcacheds", "memcached+unix"] {
            let error = MemcachedUrl::parse(scheme, &rest).err();
            assert!(!format!("{error:?}").contains(&secret));
        }
    }
}

/// A server's replies, one after another.
fn memcached(mut input: &[u8]) {
    NodeList::parse(input);
    while !input.is_empty() {
        let before = input.len();
        // A slice is always ready.
        let reply = futures_util::FutureExt::now_or_never(read_reply(&mut input));
        assert!(reply.is_some() && input.len() < before);
    }
}

fn json(input: &[u8]) {
    json::canonical(input);
    if let Ok(value) = serde_json::from_slice::<serde_json::Value>(input) {
        assert_eq!(
            json::canonical(format!("{value}").as_bytes()),
            json::canonical(format!("{value:#}").as_bytes())
        );
    }
}

#[test]
fn every_seed_passes_whole_and_cut_short() {
    for (name, target) in TARGETS {
        let directory = format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
        let seeds: Vec<_> = std::fs::read_dir(directory)
            .unwrap()
            .map(|file| std::fs::read(file.unwrap().path()).unwrap())
            .collect();
        assert!(!seeds.is_empty(), "{name}");
        seeds
            .iter()
            .flat_map(|seed| (0..=seed.len()).map(|length| &seed[..length]))
            .for_each(target);
    }
}

fn events(input: &[u8]) {
    use crate::http::events::{ends_in_error, has_error, is_finished};
    let _ = (has_error(input), ends_in_error(input), is_finished(input));
    assert!(has_error(&[input, b"\n\nevent: error\n\n"].concat()));
}

/// The first line is the content type.
fn multipart(input: &[u8]) {
    let (content_type, body) = crate::http::list::split_once(input, b'\n');
    let Ok(content_type) = HeaderValue::from_bytes(content_type) else { return };
    let (headers, body) =
        (HeaderMap::from_iter([(header::CONTENT_TYPE, content_type)]), body.unwrap_or_default());
    if let Some(form) = crate::http::multipart::split(&headers, body) {
        let left_out = body.len() - form.pieces.concat().len();
        assert_eq!(left_out % (form.pieces.len() - 1), 0, "only the delimiters are left out");
    }
}
