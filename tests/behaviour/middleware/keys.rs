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

#[tokio::test]
async fn the_members_of_one_map_in_a_query_keep_their_order() {
    for (one, other, is_shared) in [
        ("sort[price]=asc&sort[year]=desc", "sort[year]=desc&sort[price]=asc", false),
        ("sort%5Bprice%5D=1&sort%5Byear%5D=1", "sort%5Byear%5D=1&sort%5Bprice%5D=1", false),
        ("q[s][a]=1&q[s][b]=1", "q[s][b]=1&q[s][a]=1", false),
        ("sort.price=1&sort.year=1", "sort.year=1&sort.price=1", false),
        ("page=2&sort[b]=1&sort[a]=1&in[x]=1", "sort[b]=1&in[x]=1&sort[a]=1&page=2", true),
    ] {
        let app = app(Origin::new().route(), CachePolicy::ttl(HOUR));
        get(&app, &format!("/1?{one}")).await;
        assert_eq!(get(&app, &format!("/1?{other}")).await.is_hit(), is_shared, "{one}");
    }
}

#[tokio::test]
async fn a_multipart_body_is_keyed_without_its_boundary_where_that_is_clear() {
    const FORM: &str = "--@\r\nContent-Disposition: form-data; name=a\r\n\r\n$\r\n--@--\r\n";
    for (content_type, files, is_shared) in [
        ("multipart/form-data; boundary=@", ["same", "same"], true),
        ("Multipart/Form-Data;charset=utf-8;BOUNDARY=\"@\"", ["same", "same"], true),
        ("multipart/form-data; boundary=@", ["one", "other"], false),
        ("multipart/form-data; boundary=@", ["it is @", "it is @"], false),
        ("multipart/form-data; boundary=@", ["it is --@\r\n", "it is --@\r\n"], false),
        ("multipart/form-data; boundary=@", ["a\r\n--@x", "a\r\n--@x"], false),
        ("multipart/form-data; note=\";boundary=@;\"", ["same", "same"], false),
        ("text/plain; boundary=@", ["same", "same"], false),
    ] {
        let app = app(Origin::new().route(), CachePolicy::ttl(HOUR).key_body());
        let upload = async |boundary, file| {
            let head =
                request("POST", "/1", &[("content-type", &content_type.replace('@', boundary))]);
            send(&app, head.map(|_| FORM.replace('$', file).replace('@', boundary).into())).await
        };
        upload("a81f", files[0]).await;
        assert_eq!(
            upload("07cd-9", files[1]).await.is_hit(),
            is_shared,
            "{content_type} {files:?}"
        );
    }
}
