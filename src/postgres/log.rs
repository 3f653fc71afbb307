//! The calls to the functions of `schema.sql`.

use std::sync::Once;

use tokio_postgres::SimpleQueryRow;

use super::connection::Connection;
use super::cursor::Cursor;
use crate::Error;
use crate::store::outdated::Outdated;

/// For the follower's own small writes. They mustn't wait for a synchronous standby, and a role may be
/// read-only by default.
const WRITING: &str = "set transaction read write; set local synchronous_commit = local;";

const MAX_PROBLEMS: usize = 16;

pub(super) struct Log {
    connection: Connection,
    no_watch_warning: Once,
}

/// What was committed between two cursors.
pub(super) struct Changes {
    pub(super) until: Cursor,
    /// Just the whole cache, if the log can't tell.
    pub(super) outdated: Vec<Outdated>,
    /// The watches that don't work, each with its cure.
    pub(super) problems: Vec<String>,
}

impl Log {
    pub(super) fn new(connection: Connection) -> Self {
        Self { connection, no_watch_warning: Once::new() }
    }

    /// Without `until`, up to now. Without `since`, everything has changed.
    pub(super) async fn changes(
        &self,
        since: Option<&Cursor>,
        until: Option<&Cursor>,
    ) -> Result<Changes, Error> {
        let [from, to] = [since, until]
            .map(|it| it.map_or("null".to_owned(), |it| format!("'{}'", it.snapshot())));
        for _ in 0..2 {
            let rows = self
                .connection
                .query(&format!("select * from output_cache.changes({from}, {to})"))
                .await?;
            let first = |kind| values(&rows, kind).next().unwrap_or("");
            let now = Cursor::parse(&["epoch", "shape", "snapshot"].map(first).join(" "));
            // A server that is behind a cursor has gone back in time, as to a snapshot of its disk.
            let now = match now {
                Some(now) if !since.is_some_and(|since| since.is_after(&now)) => now,
                ended => {
                    let ended = ended.map_or("null".to_owned(), |it| format!("'{}'", it.epoch()));
                    self.connection
                        .query(&format!("{WRITING} select output_cache.renew({ended})"))
                        .await?;
                    continue;
                }
            };
            let (until, trimmed) =
                (until.unwrap_or(&now), first("trimmed").parse().unwrap_or(u64::MAX));
            let is_whole = since.is_some_and(|since| since.leads_to(until, trimmed))
                && until.epoch() == now.epoch()
                && values(&rows, "everything").next().is_none();
            let outdated = match is_whole {
                true => values(&rows, "tag").map(Outdated::tag).collect(),
                false => vec![Outdated::all()],
            };
            if values(&rows, "unwatched").next().is_some() {
                self.no_watch_warning.call_once(|| {
                    tracing::warn!(
                        "no table in PostgreSQL is watched, so only `output_cache.invalidate` invalidates; call `output_cache.watch` in a migration"
                    );
                });
            }
            let problems = values(&rows, "problem").take(MAX_PROBLEMS).map(str::to_owned).collect();
            return Ok(Changes { until: until.clone(), outdated, problems });
        }
        Err(Error::unavailable(
            "PostgreSQL gave no position in the log; run `Postgres::SCHEMA` again",
        ))
    }

    /// Returns whether there may be more to trim.
    pub(super) async fn trim(&self) -> Result<bool, Error> {
        Ok(self.one(&format!("{WRITING} select output_cache.trim()::text")).await? == Some(true))
    }

    /// Commits a mark, which follows all that is committed by now.
    pub(super) async fn mark(&self) -> Result<u64, Error> {
        let mark = self.one(&format!("{WRITING} select output_cache.mark()")).await?;
        mark.ok_or_else(|| Error::unavailable("PostgreSQL gave no mark"))
    }

    /// The latest of `marks` that this server has.
    pub(super) async fn latest_mark(
        &self,
        marks: impl Iterator<Item = u64>,
    ) -> Result<Option<u64>, Error> {
        let marks: Vec<String> = marks.map(|mark| mark.to_string()).collect();
        self.one(&format!("select output_cache.latest_mark('{{{}}}')", marks.join(","))).await
    }

    pub(super) fn close(&self) {
        self.connection.close();
    }

    async fn one<T: std::str::FromStr>(&self, sql: &str) -> Result<Option<T>, Error> {
        let rows = self.connection.query(sql).await?;
        Ok(rows.first().and_then(|row| row.try_get(0).ok()??.parse().ok()))
    }
}

fn values<'a>(rows: &'a [SimpleQueryRow], kind: &'a str) -> impl Iterator<Item = &'a str> {
    let of_kind = rows.iter().filter(move |row| row.try_get(0).ok().flatten() == Some(kind));
    of_kind.filter_map(|row| row.try_get(1).ok()?)
}
