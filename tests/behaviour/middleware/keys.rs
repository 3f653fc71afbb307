use tower_output_cache::CachePolicy;

use crate::support::*;

type Asked<'a> = (&'a str, &'a [(&'a str, &'a str)]);

async fn share(policy: &CachePolicy, first: Asked<'_>, second: Asked<'_>) -> bool {
    let app = app(Origin::new().route(), policy.clone());
    assert_eq!(get_with(&app, first.0, first.1).await.outcome(), "fwd=miss; stored");
    get_with(&app, second.0, second.1).await.is_hit()
}

#[tokio::test]
async fn only_the_order_of_different_query_names_is_ignored() {
    for (first, second, shared) in [
        ("/p?a=1&b=2", "/p?b=2&a=1", true),
        ("/p?a=1&b=2&a=3", "/p?b=2&a=1&a=3", true),
        ("/p?a=1&a=2", "/p?a=2&a=1", false),
        ("/p?a=1&%61=2", "/p?%61=2&a=1", false),
        ("/p?a+b=1&a%20b=2", "/p?a%20b=2&a+b=1", false),
        ("/p?a=1&b=2", "/p?a=1%26b=2", false),
        ("/p?a", "/p?a=", false),
        ("/p?a=1", "/p?a=1&", false),
        ("/p", "/p?", false),
        ("/p", "/P", false),
        ("/p", "/%70", false),
        ("http://a.test/p", "http://b.test/p", false),
        ("http://a.test/p", "http://a.test:81/p", false),
    ] {
        assert_eq!(
            share(&CachePolicy::ttl(HOUR), (first, &[]), (second, &[])).await,
            shared,
            "{first} {second}"
        );
    }
}

#[tokio::test]
async fn a_host_header_counts_even_beside_an_absolute_uri() {
    let policy = CachePolicy::ttl(HOUR);
    assert!(share(&policy, ("http://a.test/p", &[]), ("/p", &[("host", "a.test")])).await);
    assert!(
        !share(&policy, ("http://a.test/p", &[("host", "b.test")]), ("/p", &[("host", "a.test")]))
            .await
    );
    assert!(
        !share(&policy, ("http://a.test/p", &[("host", "b.test")]), ("/p", &[("host", "b.test")]))
            .await
    );
}

#[tokio::test]
async fn query_parameters_can_be_ignored_or_kept() {
    let ignoring = CachePolicy::ttl(HOUR).ignore_query(["utm_*", "ref"]);
    let keeping = CachePolicy::ttl(HOUR).keep_query(["page"]);
    for (policy, first, second, shared) in [
        (&ignoring, "/p", "/p?utm_source=x&ref=y", true),
        (&ignoring, "/p?a=1&utm_x=1", "/p?a=2&utm_x=1", false),
        (&ignoring, "/p", "/p?referrer=y", false),
        (&keeping, "/p?page=1&x=1", "/p?y=2&page=1", true),
        (&keeping, "/p", "/p?p%61ge=2", false),
    ] {
        assert_eq!(share(policy, (first, &[]), (second, &[])).await, shared, "{first} {second}");
    }
}

#[tokio::test]
async fn headers_cookies_and_closures_can_be_added() {
    let header = CachePolicy::ttl(HOUR).key_header("X-A").key_header("x-b");
    let cookie = CachePolicy::ttl(HOUR).public().key_cookie("lang");
    let closure = CachePolicy::ttl(HOUR)
        .key_with(|request| request.headers.get("x-a").map(|value| value.len()));
    type Fields = &'static [(&'static str, &'static str)];
    let cases: [(&CachePolicy, Fields, Fields, bool); 10] = [
        (&header, &[("x-a", "1"), ("x-c", "1")], &[("x-a", "1")], true),
        (&header, &[("x-a", "1")], &[("x-b", "1")], false),
        (&header, &[("x-a", "")], &[], false),
        (&header, &[("x-a", "1"), ("x-a", "2")], &[("x-a", "1")], false),
        (
            &cookie,
            &[("cookie", "id=1; lang=de")],
            &[("cookie", "id=2"), ("cookie", "lang=de")],
            true,
        ),
        (&cookie, &[("cookie", "lang=de")], &[("cookie", "lang=de; lang=fr")], false),
        (&cookie, &[], &[("cookie", "l%61ng=de")], false),
        (&closure, &[("x-a", "1")], &[("x-a", "2")], true),
        (&closure, &[("x-a", "1")], &[("x-a", "22")], false),
        (&closure, &[("x-a", "")], &[], false),
    ];
    for (policy, first, second, shared) in cases {
        assert_eq!(
            share(policy, ("/p", first), ("/p", second)).await,
            shared,
            "{first:?} {second:?}"
        );
    }
}
