//! Which tags each kind of change invalidates.

use super::*;

async fn expect(server: &PostgresServer, witness: &Witness, cases: &[(&str, &str)]) {
    for (sql, tags) in cases {
        server.sql(sql);
        assert_eq!(witness.take().await, *tags, "{sql}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn every_kind_of_write_invalidates_its_old_and_new_tags_and_no_other() {
    let server = database();
    server.sql(
        "create table shelves (id int primary key);
         create table books (id bigint primary key, shelf int references shelves on delete cascade on update set null);
         insert into shelves values (1), (2), (3);
         select output_cache.watch('books', 'book:{id}'), output_cache.watch('Books', 'shelf:{ Shelf }', 'books')",
    );
    let witness = Witness::of(server.url()).await;
    expect(&server, &witness, &[
        ("insert into books values (1, 1), (2, 1)", "book:1 book:2 books shelf:1"),
        ("update books set shelf = 2 where id = 1", "book:1 books shelf:1 shelf:2"),
        ("update books set shelf = 2 where id = 99", ""),
        ("begin; delete from books; rollback", ""),
        ("begin; savepoint a; delete from books; rollback to a; insert into books values (3, 3); commit", "book:3 books shelf:3"),
        ("insert into books values (3, 1), (4, 1) on conflict (id) do update set shelf = 1", "book:3 book:4 books shelf:1 shelf:3"),
        ("update shelves set id = 5 where id = 2", "book:1 books shelf: shelf:2"),
        ("delete from shelves where id = 1", "book:2 book:3 book:4 books shelf:1"),
        ("\\copy books from program 'echo 7,3' csv", "book:7 books shelf:3"),
        ("with gone as (delete from books where id = 7 returning 8) insert into books select * from gone", "book:7 book:8 books shelf: shelf:3"),
        ("select output_cache.invalidate('menu', null, 'footer')", "footer menu"),
        ("begin; select output_cache.invalidate('menu'); rollback", ""),
        ("select output_cache.invalidate_all()", EVERYTHING),
        ("truncate books", EVERYTHING),
        (Postgres::SCHEMA, ""),
        ("select output_cache.watch('books', 'books')", ""),
        ("vacuum analyze", ""),
        ("select output_cache.unwatch('books')", EVERYTHING),
        ("insert into books values (9, null)", ""),
    ])
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_commit_counts_when_it_commits_in_whatever_order_the_transactions_began() {
    let server = database();
    let (witness, slow) = (Witness::of(server.url()).await, Session::to(server.url()));
    slow.run(&format!("begin; {}", raise(1))).await.unwrap();
    expect(&server, &witness, &[(&raise(2), "item:2"), (&raise(3), "item:3")]).await;
    slow.run("commit").await.unwrap();
    assert_eq!(witness.take().await, "item:1");

    // An old transaction in a new epoch doesn't look like a gap in the log, however often that is trimmed.
    slow.run(&format!("begin; {}", raise(1))).await.unwrap();
    expect(
        &server,
        &witness,
        &[(&raise(2), "item:2"), ("delete from output_cache.state", EVERYTHING)],
    )
    .await;
    expect(&server, &witness, &[("select output_cache.trim('0')", ""); 3]).await;
    slow.run("rollback").await.unwrap();

    // A migration that holds its lock holds up no invalidation.
    slow.run("begin; lock items").await.unwrap();
    expect(&server, &witness, &[("select output_cache.invalidate('a')", "a")]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn partitions_are_covered_from_above_and_below_and_so_are_later_ones() {
    let server = database();
    server.sql(
        "create table events (id int, kind text) partition by list (kind);
         create table a partition of events for values in ('a');
         create table b (kind text, id int);
         alter table events attach partition b for values in ('b');
         select output_cache.watch('events', 'event:{id}:{kind}'), output_cache.watch('a', 'only-a')",
    );
    let witness = Witness::of(server.url()).await;
    expect(
        &server,
        &witness,
        &[
            ("insert into events values (1, 'a')", "event:1:a only-a"),
            ("insert into b values ('b', 2)", "event:2:b"),
            ("update events set kind = 'b' where id = 1", "event:1:a event:1:b only-a"),
            ("alter table events rename to old_events", EVERYTHING),
            ("alter table old_events rename to events", EVERYTHING),
            ("create table c partition of events for values in ('c')", EVERYTHING),
            ("insert into c values (3, 'c')", "event:3:c"),
            ("truncate b", EVERYTHING),
            ("alter table events detach partition c", EVERYTHING),
            ("insert into events select generate_series(1, 50000), 'b'", EVERYTHING),
        ],
    )
    .await;
    let session = Session::to(server.url());
    let writes = "insert into events values (0, 'b'); update events set id = -1 where id = 0; delete from events where id = -1";
    session.run(writes).await.unwrap();
    witness.take().await;
    expect(&server, &witness, &[("alter table events alter id type bigint", EVERYTHING)]).await;
    session.run(writes).await.unwrap();
    assert_eq!(witness.take().await, "event:-1:b event:0:b");
    assert!(server.sql("select count(*) from output_cache.log").parse::<u32>().unwrap() < 10_100);
    assert_eq!(witness.problems(), "");
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_statement_on_a_million_rows_logs_one_small_row() {
    let server = database();
    server.sql(
        "create unlogged table wide (id int); create table narrow (id int);
         select output_cache.watch('wide', 'wide:{id}'), output_cache.watch('narrow', 'narrow')",
    );
    let witness = Witness::of(server.url()).await;
    expect(
        &server,
        &witness,
        &[
            ("insert into wide select generate_series(1, 1000000)", EVERYTHING),
            ("insert into narrow select generate_series(1, 30000)", "narrow"),
            ("update narrow set id = 0", "narrow"),
        ],
    )
    .await;
    assert_eq!(server.sql("select count(*), sum(cardinality(tags)) from output_cache.log"), "3|2");
    let many = "select output_cache.invalidate(n::text) from generate_series(1, 20001) n";
    expect(&server, &witness, &[(many, EVERYTHING)]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn names_and_values_stay_text_and_match_a_path() {
    let server = database();
    server.sql(
        r#"create schema "My Shop"; create type mood as enum ('calm'); create domain code as varchar(2000);
           create table "My Shop"."a'; drop %s $$" ("The ""Id" uuid, tags code, new int, mood mood);
           select output_cache.watch('"My Shop"."a''; drop %s $$"', 'id:{The "Id}', '$body$''%s\{{{tags}}}', '{new}{mood}')"#,
    );
    let witness = Witness::of(server.url()).await;
    let insert =
        |values: &str| format!(r#"insert into "My Shop"."a'; drop %s $$" values ({values})"#);
    let id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    let row = format!("'{}', 'é'',\"x{{y}}', -7, 'calm'", id.to_uppercase());
    let tags = format!("$body$'%s\\{{é',\"x{{y}}}} -7calm id:{id}");
    let long = insert("null, repeat('x', 2000)");
    expect(
        &server,
        &witness,
        &[
            (&insert(&row), &tags),
            (&long, EVERYTHING),
            ("alter type mood rename value 'calm' to 'still'", EVERYTHING),
        ],
    )
    .await;

    server.sql("create table t (key text); select output_cache.watch('t', 'key:{key}')");
    witness.take().await;
    let app = app_on(&witness.0, Origin::new().route(), CachePolicy::ttl(HOUR).tag("key:{id}"));
    let (upper, bare) = (id.to_uppercase(), id.replace('-', ""));
    for (path, column) in [
        ("caf%C3%A9%20x", "café x"),
        ("007", "7"),
        ("007", "007"),
        ("+7", "7"),
        (&upper, id),
        (&bare, id),
    ] {
        let path = format!("/{path}");
        hits(&app, &path, "v1").await;
        server.sql(&format!("insert into t values ('{column}')"));
        witness.take().await;
        assert!(!get(&app, &path).await.is_hit(), "{path}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn watch_refuses_what_it_cant_cover_and_says_why() {
    let server = database();
    server.sql(
        "create view a_view as select 1 id; create materialized view kept as select 1 id;
         create table parent (id int, at timestamptz, price numeric); create table child () inherits (parent)",
    );
    for (arguments, cause) in [
        ("'a_view', 'x'", "watch the tables behind it"),
        ("'kept', 'x'", "watch the tables behind it"),
        ("'output_cache.log', 'x'", "no lasting table"),
        ("'parent', 'x'", "tables inherit from"),
        ("'child', '{at}'", "timestamp with time zone"),
        ("'child', '{price}'", "numeric"),
        ("'items', 'item:{ib}'", "needs the column {ib}"),
        ("'items', 'item:{id'", "stray brace"),
        ("'items', 'item:{}'", "stray brace"),
        ("'items', 'a', null", "none may be empty"),
    ] {
        let error =
            server.try_sql(&server.url(), &format!("select output_cache.watch({arguments})"));
        assert!(error.as_ref().unwrap_err().contains(cause), "{arguments}: {error:?}");
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn other_roles_write_with_no_grant_and_follow_only_if_they_may_read() {
    let server = database();
    server.as_admin("create role job login password 'x'; alter role job set default_transaction_isolation = serializable");
    server.sql("grant insert on items to job");
    let (witness, job) = (Witness::of(server.url()).await, server.url_of("job:x", "shop"));
    server.try_sql(&job, "set search_path = ''; insert into public.items values (101)").unwrap();
    let bulk_load = "set session_replication_role = replica; delete from items where id = 1";
    server.try_sql(&server.url_of("postgres", "shop"), bulk_load).unwrap();
    assert_eq!(witness.take().await, "item:1 item:101");

    let refusal = builder().follow(Postgres::new(&job)).connect("memory:").await.unwrap_err();
    assert!(refusal.to_string().contains("grant select on output_cache.log to job"), "{refusal}");
    server.sql("grant select on items to job");
    server.as_admin("alter role job set default_transaction_read_only = on");
    server.sql("delete from output_cache.state");
    Witness::of(job).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test --all"]
async fn a_migration_that_breaks_a_watch_breaks_no_write_and_is_reported() {
    let logs = Logs::capture(tracing::Level::ERROR);
    let server = database();
    let witness = Witness::of(server.url()).await;
    let write = "update items set version = 2 where number = 1";
    expect(
        &server,
        &witness,
        &[("alter table items rename id to number", ""), (write, EVERYTHING)],
    )
    .await;
    assert!(witness.problems().contains("the column id of public.items has gone"));
    assert_eq!(logs.count("call output_cache.watch again"), 1);

    let mend = "select output_cache.watch('items', 'item:{number}')";
    for (migration, problem) in [
        ("alter table items disable trigger user", "its triggers are off"),
        ("alter table items enable trigger user", "not always on"),
        (
            "create table copy (like items); insert into copy table items; drop table items; alter table copy rename to items",
            "has replaced a watched table",
        ),
        (
            "create table whole (like items) partition by hash (number); alter table whole attach partition items for values with (modulus 1, remainder 0)",
            "no longer fit",
        ),
    ] {
        expect(&server, &witness, &[(mend, EVERYTHING), (write, "item:1")]).await;
        assert_eq!(witness.problems(), "");
        server.sql(migration);
        witness.take().await;
        assert!(witness.problems().contains(problem), "{migration}: {}", witness.problems());
    }
    let unseen = format!(
        "begin; alter table items disable trigger user; {write}; alter table items enable trigger user; commit"
    );
    let through_parent = write.replace("items", "whole");
    expect(
        &server,
        &witness,
        &[(mend, EVERYTHING), (&through_parent, "item:1"), (&unseen, EVERYTHING)],
    )
    .await;
}
