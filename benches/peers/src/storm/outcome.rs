//! The figures of each run, and the file that keeps them from one invocation to the next.

use std::collections::BTreeSet;
use std::fmt;
use std::fs::File;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use super::plan::{Run, every_run};

pub struct Outcome {
    pub run: Run,
    pub trace: String,
    /// The percentage answered, of the requests that arrived in each second of the measurement.
    pub each_second: Vec<f64>,
    /// From Redis's return until all requests are answered, if that happens.
    pub recovery: Option<Duration>,
    /// Since the mishap began. Calls that were dropped midway count too.
    pub handler_calls: u64,
    /// Reasons to doubt these figures, or nothing.
    pub warnings: String,
}

impl Outcome {
    pub fn percent_answered(&self) -> f64 {
        self.each_second.iter().sum::<f64>() / self.each_second.len() as f64
    }

    pub fn recovery_in_words(&self) -> String {
        self.recovery.map_or("never".to_owned(), |time| format!("{:.1} s", time.as_secs_f64()))
    }

    fn series(&self, decimals: usize) -> String {
        let figures = self.each_second.iter().map(|percent| format!("{percent:.decimals$}"));
        figures.collect::<Vec<String>>().join(" ")
    }

    /// A line of the results file, with tabs between its fields.
    fn to_line(&self) -> String {
        let Self { trace, handler_calls, warnings, .. } = self;
        let (run, series) = (self.run.words().join(" "), self.series(2));
        let recovery =
            self.recovery.map_or("never".to_owned(), |time| time.as_millis().to_string());
        format!("{run}\t{trace}\t{series}\t{recovery}\t{handler_calls}\t{warnings}\n")
    }

    fn from_line(line: &str) -> Option<Self> {
        let mut fields = line.split('\t');
        let words = fields.next()?;
        Some(Self {
            run: every_run().into_iter().find(|run| run.words().join(" ") == words)?,
            trace: fields.next()?.to_owned(),
            each_second: fields
                .next()?
                .split(' ')
                .map(|f| f.parse().ok())
                .collect::<Option<_>>()?,
            recovery: match fields.next()? {
                "never" => None,
                milliseconds => Some(Duration::from_millis(milliseconds.parse().ok()?)),
            },
            handler_calls: fields.next()?.parse().ok()?,
            warnings: fields.next().unwrap_or_default().to_owned(),
        })
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {:.1}% answered, {} handler calls, back at 100: {}\n    {}",
            self.run.words().join(" "),
            self.percent_answered(),
            self.handler_calls,
            self.recovery_in_words(),
            self.series(0)
        )?;
        if !self.warnings.is_empty() {
            write!(f, "\n    WARNING: {}", self.warnings)?;
        }
        Ok(())
    }
}

/// The latest outcome of each run.
pub struct Results {
    latest: Vec<Outcome>,
    file: Option<File>,
}

impl Results {
    /// With a `path`, it starts from the outcomes in that file, and appends new ones to it.
    pub fn open(path: Option<PathBuf>) -> Self {
        let mut results = Self { latest: Vec::new(), file: None };
        let Some(path) = path else { return results };
        let file = File::options().read(true).append(true).create(true).open(path);
        let (mut file, mut text) = (file.expect("STORM_RESULTS can be opened"), String::new());
        file.read_to_string(&mut text).expect("STORM_RESULTS can be read");
        for line in text.lines().filter(|line| !line.is_empty()) {
            let outcome = Outcome::from_line(line);
            results.add(outcome.unwrap_or_else(|| panic!("STORM_RESULTS has a bad line: {line}")));
        }
        Self { file: Some(file), ..results }
    }

    pub fn add(&mut self, outcome: Outcome) {
        if let Some(file) = &mut self.file {
            file.write_all(outcome.to_line().as_bytes()).expect("STORM_RESULTS can be written");
        }
        self.latest.retain(|earlier| earlier.run != outcome.run);
        self.latest.push(outcome);
    }

    pub fn get(&self, run: Run) -> Option<&Outcome> {
        self.latest.iter().find(|outcome| outcome.run == run)
    }

    pub fn all(&self) -> &[Outcome] {
        &self.latest
    }

    /// The length of the longest measurement.
    pub fn seconds(&self) -> usize {
        self.latest.iter().map(|outcome| outcome.each_second.len()).max().unwrap_or(0)
    }

    /// The names of the traces that were used: one, unless the file mixes them.
    pub fn traces(&self) -> String {
        let names: BTreeSet<&str> = self.latest.iter().map(|outcome| &*outcome.trace).collect();
        Vec::from_iter(names).join(" and ")
    }
}
