//! The log and the bookmark as docs/contributing/format.md gives them. The golden files never change.

use super::*;

pub(super) const BOOKMARK: &str = "toc:e:66f1e537b62bd97db227eb57e0e1d8bd";

/// With a word in place of each value.
fn masked(text: &str) -> String {
    let word = |word: &str| match word.len() {
        36 => "EPOCH".to_owned(),
        _ if word.contains(':') => "SNAPSHOT".to_owned(),
        _ if word.parse::<i128>().is_ok() => "NUMBER".to_owned(),
        _ => word.to_owned(),
    };
    text.lines().map(|line| Vec::from_iter(line.split(' ').map(word)).join(" ") + "\n").collect()
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn the_tables_and_the_logs_rows_are_as_in_the_golden_file() {
    let server = database();
    server.sql(&format!("{}; select output_cache.invalidate('a', 'b'), output_cache.invalidate_all(), output_cache.mark()", raise(7)));
    let tables = server.sql(
        "select concat_ws(' ', relname, relpersistence, attname, atttypid::regtype) from pg_class c join pg_attribute on attrelid = c.oid
         where relnamespace = 'output_cache'::regnamespace and relkind = 'r' and attnum > 0 order by relname, attnum",
    );
    let rows =
        server.sql("select coalesce(tags::text, 'NULL') from output_cache.log order by ctid");
    assert_eq!(format!("{tables}\n\n{rows}\n"), include_str!("golden/v1-log.txt"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn the_golden_bookmark_is_read_and_what_is_written_has_its_form() {
    let (server, redis) = (database(), Redis::start());
    let plain = shop(&builder().connect(redis.url()).await.unwrap(), server.url());
    server.sql("select output_cache.renew(null)");
    let now = |kind: &str| {
        server.sql(&format!(
            "select value from output_cache.changes(null, null) where kind = '{kind}'"
        ))
    };
    let golden = include_str!("golden/v1-bookmark.txt");
    let bookmark = (golden.replace("65e38078-ea6d-4ab0-8b08-a4fce00ecf17", &now("epoch")))
        .replace("-7650638651016827942", &now("shape"))
        .replace("739:745:739,741", &now("snapshot"))
        .replace("739:739:", &now("snapshot"));
    redis.run::<()>(&["SET", BOOKMARK, &format!("{bookmark}12345678")]);
    hits(&plain, "/1", "1").await;
    hits(&plain, "/2", "1").await;
    crate::rig::committed(&redis).await;
    server.sql(&raise(1));

    let _cache = following(&server).connect(redis.url()).await.unwrap();
    assert!(get(&plain, "/1").await.text() == "2" && get(&plain, "/2").await.is_hit());
    let written = || {
        let record: Vec<u8> = redis.run(&["GET", BOOKMARK]);
        String::from_utf8(record[..record.len() - 8].to_vec()).unwrap()
    };
    eventually("it is written", || async { written() != bookmark }).await;
    assert_eq!(masked(&written()), masked(golden));
}
