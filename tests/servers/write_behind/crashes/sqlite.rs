//! The database, which checks versions as the manual advises, and notes what it sees.

use std::collections::HashMap;
use std::path::Path;

use rusqlite::{Connection, TransactionBehavior};
use tower_output_cache::VersionedWrite;

use crate::support::PATIENCE;

const SCHEMA: &str = "
    PRAGMA journal_mode = WAL;
    CREATE TABLE counts (key INTEGER PRIMARY KEY, value INTEGER, version INTEGER);
    CREATE TABLE events (kind TEXT);
    CREATE TRIGGER backwards AFTER UPDATE ON counts WHEN NEW.value < OLD.value
    BEGIN INSERT INTO events VALUES ('backwards'); END;";

pub(super) struct Findings {
    pub(super) values: HashMap<u64, u64>,
    pub(super) backwards: u32,
    /// Older writes from a writer whose lease still held. The lease should leave none.
    pub(super) prompt_refusals: u32,
    /// Older writes from one that had been given up. Only the version stops those.
    pub(super) late_refusals: u32,
}

pub(super) fn create(path: &Path) -> Connection {
    let connection = open(path);
    connection.execute_batch(SCHEMA).unwrap();
    connection
}

pub(super) fn open(path: &Path) -> Connection {
    let connection = Connection::open(path).unwrap();
    connection.busy_timeout(PATIENCE).unwrap();
    // Only processes are killed, and the system keeps what they have written.
    connection.pragma_update(None, "synchronous", "OFF").unwrap();
    connection
}

pub(super) fn write(
    connection: &mut Connection,
    batch: &[VersionedWrite<u32>],
    is_late: impl Fn() -> bool,
) -> rusqlite::Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let upsert = "INSERT INTO counts VALUES (?1, ?2, ?3)
                  ON CONFLICT DO UPDATE SET value = ?2, version = ?3 WHERE version <= ?3";
    for VersionedWrite { key, value, version, .. } in batch {
        if transaction.prepare_cached(upsert)?.execute((key, value, version))? == 0 {
            let kind = if is_late() { "late" } else { "prompt" };
            transaction.execute("INSERT INTO events VALUES (?1)", [kind])?;
        }
    }
    transaction.commit()
}

pub(super) fn findings(connection: &Connection) -> Findings {
    let count = |kind: &str| {
        connection
            .query_one("SELECT count(*) FROM events WHERE kind = ?1", [kind], |row| row.get(0))
            .unwrap()
    };
    let mut rows = connection.prepare("SELECT key, value FROM counts").unwrap();
    let pair =
        |row: &rusqlite::Row| Ok((row.get::<_, u32>(0)?.into(), row.get::<_, u32>(1)?.into()));
    Findings {
        values: rows.query_map([], pair).unwrap().map(Result::unwrap).collect(),
        backwards: count("backwards"),
        prompt_refusals: count("prompt"),
        late_refusals: count("late"),
    }
}
