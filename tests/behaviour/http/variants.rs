//! `Vary` (RFC 9111 §4.1).

use tower_output_cache::CachePolicy;

use crate::http::site::*;
use crate::support::*;

async fn share(name: &str, first: &[&str], second: &[&str]) -> bool {
    let [first, second] =
        [first, second].map(|lines| lines.iter().map(|line| (name, *line)).collect::<Vec<_>>());
    Site::shared(&[(CC, "max-age=600"), ("vary", name)]).reuses(&first, &second).await
}

#[tokio::test]
async fn equivalent_accept_encodings_share_a_variant() {
    for (first, second, shared) in [
        ("gzip, br", &["br,gzip"][..], true),
        ("gzip, br", &["GZIP ,\tBr,"], true),
        ("gzip, br", &["br", "gzip"], true),
        ("gzip, br", &["gzip;q=1.0, br; Q=1, gzip"], true),
        ("gzip", &["x-gzip"], true),
        ("gzip;q=0.5", &["gzip ; q=0.500"], true),
        ("gzip;q=0", &["gzip;q=0.0"], true),
        ("identity", &[""], true),
        ("gzip", &["gzip;q=0"], false),
        ("gzip", &["gzip;q=0.1"], false),
        ("gzip", &["gzip, br"], false),
        ("gzip", &["*"], false),
        ("gzip", &[], false),
    ] {
        assert_eq!(share("accept-encoding", &[first], second).await, shared, "{second:?}");
    }
}

#[tokio::test]
async fn other_fields_are_respelt_only_as_far_as_their_syntax_is_known() {
    for (name, first, second, shared) in [
        ("accept-language", &["en-GB, de;q=0.5"][..], &["EN-gb,de; q=0.50"][..], true),
        ("accept-language", &["en, de"], &["de, en"], false),
        ("accept", &["text/html, */*"], &["text/html,*/*"], true),
        ("accept", &["a/b;c=\"d, e\""], &["a/b;c=\"d,e\""], false),
        ("x-team", &["red, blue"], &["red", "blue"], true),
        ("x-team", &["red"], &[" red "], true),
        ("x-team", &["red"], &["Red"], false),
        ("x-team", &["Doe, J"], &["Doe,J"], false),
        ("x-team", &[], &[], true),
        ("x-team", &[], &[""], false),
        ("x-team", &["red"], &[], false),
    ] {
        assert_eq!(share(name, first, second).await, shared, "{name}: {first:?} {second:?}");
    }
}

#[tokio::test]
async fn variants_live_side_by_side_however_vary_is_spelt() {
    for vary in [&[("vary", "a, b")][..], &[("vary", "B ,, A,")], &[("vary", "b"), ("vary", "a")]] {
        let site = Site::new(CachePolicy::ttl(HOUR), vary);
        for hit in [false, true] {
            for (a, b) in [("1", "2"), ("2", "1"), ("1", "1"), ("12", "")] {
                assert_eq!(site.get(&[("a", a), ("b", b)]).await.is_hit(), hit, "{vary:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_star_anywhere_in_vary_matches_nothing() {
    for vary in ["*", "a, *", ", *", "not a name"] {
        let site = Site::shared(&[(CC, "max-age=600"), ("vary", "b"), ("vary", vary)]);
        assert!(!site.reuses(&[], &[]).await, "{vary}");
    }
}

#[tokio::test]
async fn an_encoded_body_varies_even_if_it_does_not_say_so() {
    let site = Site::new(CachePolicy::ttl(HOUR), &[("content-encoding", "gzip")]);
    assert!(!site.reuses(&[("accept-encoding", "gzip")], &[]).await);
}
