//! What the instances of one cache leave each other in its store: how far the log has been followed,
//! and who follows it. The instance that wrote it last *leads*, for as long as it keeps writing.

use std::time::Duration;

use super::cursor::Cursor;
use crate::Error;
use crate::engine::Engine;
use crate::store::key::{Key, KeyHasher};

const FORMAT: &str = "postgres 1";
const PROBLEM: &str = "problem ";
const TTL: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Bookmark {
    pub(super) writer: u64,
    /// Counts that instance's writes, so that each differs from the last.
    pub(super) beat: u64,
    /// Every commit that this one sees has been invalidated.
    pub(super) applied: Cursor,
    /// Every commit that this one sees has been invalidated again, after the replicas had it.
    pub(super) settled: Option<Cursor>,
    /// The watches that are broken, for the statistics of the instances that don't ask the database.
    pub(super) problems: Vec<String>,
}

impl Bookmark {
    pub(super) async fn read(engine: &Engine) -> Result<Option<Self>, Error> {
        let note = engine.additions().read_note(key()).await?;
        Ok(note.and_then(|note| Self::decode(&note)))
    }

    pub(super) async fn write(&self, engine: &Engine) -> Result<(), Error> {
        engine.additions().write_note(key(), self.encode().into(), TTL).await
    }

    pub(super) fn encode(&self) -> String {
        let Self { writer, beat, applied, settled, problems } = self;
        let settled = settled.as_ref().map_or(String::new(), Cursor::to_string);
        let line = |problem: &String| format!("{PROBLEM}{}\n", problem.replace('\n', " "));
        let problems: String = problems.iter().map(line).collect();
        format!("{FORMAT}\n{writer} {beat}\n{applied}\n{settled}\n{problems}")
    }

    /// Other lines at its end are left for later releases.
    pub(super) fn decode(note: &[u8]) -> Option<Self> {
        let mut lines = str::from_utf8(note).ok()?.split_inclusive('\n');
        let mut line = || lines.next()?.strip_suffix('\n');
        line().filter(|format| *format == FORMAT)?;
        let (writer, beat) = line()?.split_once(' ')?;
        Some(Self {
            writer: writer.parse().ok()?,
            beat: beat.parse().ok()?,
            applied: Cursor::parse(line()?)?,
            settled: Cursor::parse(line()?),
            problems: std::iter::from_fn(line)
                .filter_map(|it| it.strip_prefix(PROBLEM))
                .map(String::from)
                .collect(),
        })
    }
}

fn key() -> Key {
    KeyHasher::new("postgres bookmark").finish()
}
