//! What the team has set, and its text in the store. `docs/contributing/format.md` has the layout.
//!
//! Each switch has the time of its last change, and the later one wins when two copies meet. So any
//! instance can put back what the store has lost, and a switch that was turned off stays off.

use std::collections::BTreeMap;
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::route;
use crate::store::entry::MAX_TTL;

const HEADING: &str = "controls 1";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
/// In place of a route, for a pause of everything.
pub(super) const EVERYTHING: &str = "(everything)";
/// The most switches that are on. Beyond twice as many in all, the oldest that are off are forgotten.
pub(super) const MAX_ON: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Pause,
    Ttl,
}

/// Times are in milliseconds of Unix time. The order of the fields decides which copy wins.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Switch {
    changed_at: u64,
    /// `None` is off. Otherwise the TTL in milliseconds, or zero for a pause.
    pub(super) value: Option<u64>,
    /// Until then there may be entries with an earlier TTL of this switch.
    lingers_until: u64,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Switches(BTreeMap<(Kind, String), Switch>);

impl Switches {
    /// Sets it under every spelling that is known for the route, or else under this one.
    pub(super) fn set(&mut self, kind: Kind, name: &str, value: Option<u64>, now: u64) {
        if self.of(kind, name).next().is_none() {
            self.0.insert((kind, name.to_owned()), Switch::default());
        }
        self.set_each(|known| known.0 == kind && route::are_same(&known.1, name), value, now);
    }

    pub(super) fn resume_all(&mut self, now: u64) {
        self.set(Kind::Pause, EVERYTHING, None, now);
        self.set_each(|known| known.0 == Kind::Pause, None, now);
    }

    fn set_each(
        &mut self,
        is_meant: impl Fn(&(Kind, String)) -> bool,
        value: Option<u64>,
        now: u64,
    ) {
        for (_, switch) in self.0.iter_mut().filter(|(known, _)| is_meant(known)) {
            let lingers_until = switch.value.filter(|ttl| *ttl > 0).map_or(0, |ttl| now + ttl);
            *switch = Switch {
                changed_at: now.max(switch.changed_at.saturating_add(1)),
                value,
                lingers_until: lingers_until.max(switch.lingers_until),
            };
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (name, switch) in &other.0 {
            let own = self.0.entry(name.clone()).or_default();
            *own = (*own).max(*switch);
        }
        while self.0.len() > 2 * MAX_ON {
            let oldest = self.0.iter().min_by_key(|(_, it)| (it.value.is_some(), it.changed_at));
            let Some(name) = oldest.map(|(name, _)| name.clone()) else { break };
            self.0.remove(&name);
        }
    }

    /// Those that are on, or whose entries may still be about.
    pub(super) fn in_effect(&self, now: u64) -> Self {
        let mut in_effect = self.clone();
        in_effect.0.retain(|_, switch| switch.value.is_some() || switch.lingers_until > now);
        in_effect
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn of<'a>(&'a self, kind: Kind, name: &'a str) -> impl Iterator<Item = &'a Switch> {
        let is_meant =
            move |known: &(Kind, String)| known.0 == kind && route::are_same(&known.1, name);
        self.0.iter().filter(move |(known, _)| is_meant(known)).map(|(_, switch)| switch)
    }

    /// The kind, the route and the value of each that is on.
    pub(super) fn that_are_on(&self) -> impl Iterator<Item = (Kind, &str, Duration)> {
        self.0.iter().filter_map(|((kind, name), it)| {
            Some((*kind, &**name, Duration::from_millis(it.value?)))
        })
    }

    pub(super) fn to_text(&self) -> String {
        let line = |((kind, name), switch): (&(Kind, String), &Switch)| {
            let Switch { changed_at, value, lingers_until } = switch;
            let kind = if *kind == Kind::Pause { "pause" } else { "ttl" };
            let value = value.map_or("off".to_owned(), |value| value.to_string());
            format!(
                "\n{kind} {} {changed_at} {value} {lingers_until}",
                utf8_percent_encode(name, ESCAPED)
            )
        };
        HEADING.to_owned() + &self.0.iter().map(line).collect::<String>()
    }

    /// It skips the lines that it doesn't understand.
    pub(super) fn parse(text: &[u8]) -> Self {
        let line = |line: &str| {
            let [kind, name, changed_at, value, lingers_until, ..] =
                line.split(' ').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let kind =
                [("pause", Kind::Pause), ("ttl", Kind::Ttl)].into_iter().find(|it| it.0 == kind)?.1;
            let longest = MAX_TTL.as_millis() as u64;
            let value =
                if value == "off" { None } else { Some(value.parse::<u64>().ok()?.min(longest)) };
            let switch = Switch {
                changed_at: changed_at.parse().ok()?,
                value,
                lingers_until: lingers_until.parse().ok()?,
            };
            Some(((kind, percent_decode_str(name).decode_utf8().ok()?.into_owned()), switch))
        };
        let text = String::from_utf8_lossy(text);
        Self(
            text.strip_prefix(HEADING)
                .unwrap_or("")
                .lines()
                .filter_map(line)
                .take(2 * MAX_ON)
                .collect(),
        )
    }
}

/// The fuzzer's target.
#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(crate) fn fuzz(input: &[u8]) {
    let mut switches = Switches::parse(&[HEADING.as_bytes(), input].concat());
    assert!(Switches::parse(switches.to_text().as_bytes()) == switches);
    switches.resume_all(1);
}
