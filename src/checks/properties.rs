//! Seeded property tests of keys and the entry format.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request, StatusCode};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::CachePolicy;
use crate::policy::credentials::Credentials;
use crate::policy::request::{Nesting, RequestFacts};
use crate::store::entry::{Content, Entry, Item, Lifetime};
use crate::store::format::{decode, encode_entry};
use crate::store::key::{Key, KeyHasher};
use crate::store::labels::Labels;
use crate::store::scope::Scope;
use crate::store::token::Token;

/// A host, a path and a query, from so few letters that near misses are common.
type Target = (String, String, Vec<(String, String)>);

fn target() -> impl Strategy<Value = Target> {
    ("[ab]{0,2}", "/[ab/]{0,2}", vec(("[ab]{0,1}", "[ab=]{0,1}"), 0..3))
}

fn key_of((host, path, query): &Target) -> Key {
    let query: Vec<String> = query.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let uri = if query.is_empty() { path.clone() } else { format!("{path}?{}", query.join("&")) };
    let (parts, ()) = Request::get(uri).header("host", host).body(()).unwrap().into_parts();
    let asked = RequestFacts {
        version: None,
        parts: &parts,
        uri: &parts.uri,
        rewritten: None,
        route: None,
        nesting: Nesting::default(),
        credentials: &Credentials::default(),
        special_fields: None,
    };
    asked.key(&CachePolicy::ttl(Duration::from_secs(1)).rules).unwrap()
}

fn sorted((host, path, mut query): Target) -> Target {
    query.sort_by(|a, b| a.0.cmp(&b.0));
    (host, path, query)
}

fn stored() -> impl Strategy<Value = (Content, Lifetime, Vec<Scope>)> {
    let header =
        ("[a-c]{1,2}", vec(32_u8..=255, 0..9).prop_filter("DEL", |value| !value.contains(&127)));
    let content = (100_u16..1000, vec(header, 0..6), vec(any::<u8>(), 0..300), any::<bool>())
        .prop_map(|(status, headers, body, made_etag)| {
            let field = |(name, value): (String, Vec<u8>)| {
                (HeaderName::try_from(name).unwrap(), HeaderValue::try_from(value).unwrap())
            };
            Content {
                status: StatusCode::from_u16(status).unwrap(),
                headers: headers.into_iter().map(field).collect(),
                body: body.into(),
                made_etag,
                cost: Duration::from_micros(status.into()),
                labels: Labels::new(&[status.to_string()]),
                ..Content::default()
            }
        });
    let lifetime = any::<[u32; 6]>().prop_map(|times| {
        let [fresh, while_revalidating, if_error, keep, initial_age, idle] =
            times.map(|time| Duration::from_millis(time.into()));
        Lifetime {
            fresh,
            while_revalidating: fresh + while_revalidating,
            if_error: fresh + if_error,
            keep: fresh + keep,
            initial_age,
            idle,
        }
    });
    (
        content,
        lifetime,
        vec(any::<u64>().prop_map(Scope), 0..5)
            .prop_map(|scopes| [vec![Scope::ALL], scopes].concat()),
    )
}

fn record_of(
    key: &Key,
    (content, lifetime, scopes): &(Content, Lifetime, Vec<Scope>),
) -> (Vec<u8>, Vec<Token>) {
    let stamps: Vec<Token> = scopes.iter().map(|_| Token::random()).collect();
    let encoded = encode_entry(key, &mut Entry::new(content.clone(), *lifetime, scopes[..].into()));
    (encoded.iter().copied().chain(stamps.iter().copied().flat_map(Token::pack)).collect(), stamps)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn requests_share_a_key_exactly_when_they_differ_only_in_the_order_of_names(targets in vec(target(), 40)) {
        let keyed: Vec<(Key, Target)> = targets.into_iter().map(|target| (key_of(&target), sorted(target))).collect();
        for (key, target) in &keyed {
            prop_assert_eq!(*key, key_of(target));
            prop_assert!(keyed.iter().all(|other| (other.0 == *key) == (other.1 == *target)));
        }
    }

    #[test]
    fn parts_cannot_run_into_each_other(bytes in vec(prop_oneof![Just(0_u8), Just(1), Just(0xfe), Just(0xff)], 0..600), cuts in any::<[prop::sample::Index; 2]>()) {
        let [first, second] = cuts.map(|cut| bytes.split_at(cut.index(bytes.len() + 1)));
        let key = |(start, end)| KeyHasher::new("").part(start).part(end).finish();
        prop_assert_eq!(key(first) == key(second), first == second);
        let (start, end) = first;
        let none: [&[u8]; 0] = [];
        prop_assert_ne!(KeyHasher::new("").list([start]).list([end]).finish(), KeyHasher::new("").list([start, end]).list(none).finish());
    }

    #[test]
    fn an_entry_decodes_to_what_was_encoded_and_only_under_its_key(stored in stored()) {
        let key = KeyHasher::new("a").finish();
        let (record, stamps) = record_of(&key, &stored);
        let record = Bytes::from(record);
        let Some((Item::Entry(entry), read)) = decode(&key, &record) else { panic!("it did not decode") };
        prop_assert_eq!((&entry.content, &entry.lifetime, &entry.scopes[..], read), (&stored.0, &stored.1, &stored.2[..], stamps));
        prop_assert!(decode(&KeyHasher::new("b").finish(), &record).is_none());
    }

    #[test]
    fn damage_is_never_read_as_a_valid_entry(stored in stored(), at in any::<prop::sample::Index>(), bit in 0..8_u8) {
        let key = KeyHasher::new("a").finish();
        let (mut record, stamps) = record_of(&key, &stored);
        let at = at.index(record.len());
        prop_assert!(decode(&key, &Bytes::copy_from_slice(&record[..at])).is_none());
        record[at] ^= 1_u8 << bit;
        let valid = decode(&key, &record.into()).is_some_and(|(_, read)| read == stamps);
        // The random bytes of the edition may be anything.
        prop_assert_eq!(valid, (1..8).contains(&at));
    }
}
