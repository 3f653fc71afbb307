//! A place in the log: the transactions that had committed at one moment.
//!
//! A serial number would not do, since transactions commit in another order than they take their numbers.

use std::cmp::Reverse;
use std::fmt;

/// As `epoch shape snapshot`, which is how the store has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Cursor {
    /// A UUID. Transaction ids of two epochs can't be compared.
    epoch: String,
    /// A hash of the watched tables, which changes with whatever their triggers don't see.
    shape: i64,
    snapshot: Snapshot,
}

/// A `pg_snapshot`. It sees each transaction below `xmax` that is not `running`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Snapshot {
    xmin: u64,
    xmax: u64,
    running: Vec<u64>,
}

impl Cursor {
    /// All of it goes into SQL, so this takes nothing but what PostgreSQL itself would write.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let [epoch, shape, snapshot] = text.split(' ').collect::<Vec<_>>().try_into().ok()?;
        let fits = |(at, sign): (usize, u8)| match at {
            8 | 13 | 18 | 23 => sign == b'-',
            _ => sign.is_ascii_hexdigit(),
        };
        let epoch = Some(epoch).filter(|it| it.len() == 36 && it.bytes().enumerate().all(fits))?;
        let (shape, snapshot) = (shape.parse().ok()?, Snapshot::parse(snapshot)?);
        Some(Self { epoch: epoch.to_owned(), shape, snapshot })
    }

    pub(super) fn epoch(&self) -> &str {
        &self.epoch
    }

    pub(super) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Whether it has seen more than `other`, in the same epoch.
    pub(super) fn is_after(&self, other: &Self) -> bool {
        let order = |it: &Self| (it.snapshot.xmax, Reverse(it.snapshot.running.len()));
        self.epoch == other.epoch && order(self) > order(other)
    }

    /// Whether the log has all that changed from here to `later`. `trimmed` is its highest lost id.
    pub(super) fn leads_to(&self, later: &Self, trimmed: u64) -> bool {
        self.epoch == later.epoch && self.shape == later.shape && trimmed < self.snapshot.xmin
    }
}

impl Snapshot {
    fn parse(text: &str) -> Option<Self> {
        let [xmin, xmax, running] = text.split(':').collect::<Vec<_>>().try_into().ok()?;
        let running = running.split_terminator(',').map(|id| id.parse().ok());
        let running: Vec<u64> = running.collect::<Option<_>>()?;
        let (xmin, xmax) = (xmin.parse().ok()?, xmax.parse().ok()?);
        let is_valid = (1..=xmax).contains(&xmin)
            && running.is_sorted()
            && running.iter().all(|id| (xmin..xmax).contains(id));
        is_valid.then_some(Self { xmin, xmax, running })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.epoch, self.shape, self.snapshot)
    }
}

impl fmt::Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let running: Vec<String> = self.running.iter().map(u64::to_string).collect();
        write!(f, "{}:{}:{}", self.xmin, self.xmax, running.join(","))
    }
}
