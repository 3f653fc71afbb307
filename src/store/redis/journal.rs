//! The recent invalidations of one partition, kept under `keep_after_restart`.
//!
//! A server that restarts from a snapshot, or a replica that takes over, may lack the latest
//! invalidations. Its log says how far it got. The journal has what came after that, and the
//! instance replays it before it reads anything from that server.

use std::collections::HashMap;
use std::sync::Mutex;

use crate::store::Position;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::util::lock;

/// Past this many scopes the older half is forgotten.
const MAX_SCOPES: usize = 65_536;

#[derive(Default)]
pub(super) struct Journal(Mutex<Option<Contents>>);

struct Contents {
    run_id: String,
    /// The journal has every record of the log after this sequence and up to `followed`.
    complete_after: u64,
    followed: Position,
    /// Each scope, with a sequence by which the log had its latest invalidation.
    placed: HashMap<Scope, u64>,
    /// Scopes whose place in this log is unknown, each with the number of the last poll that was
    /// sent before it was noted. Any later poll finds it in the log.
    unplaced: HashMap<Scope, u64>,
    polls: u64,
}

/// What a server says of itself when it is greeted.
pub(super) struct Greeting<'a> {
    pub(super) run_id: &'a str,
    pub(super) position: Position,
    /// How far its data got in earlier epochs, as words of the form `epoch:sequence`.
    pub(super) ended: &'a str,
}

/// A poll of the log that is on its way.
#[derive(Clone, Copy)]
pub(super) struct Poll {
    pub(super) from: Position,
    number: u64,
}

impl Journal {
    /// The scopes to invalidate before a server is trusted: those that it lacks, or the whole
    /// cache if the journal can't tell.
    pub(super) fn lacking(&self, greeting: &Greeting<'_>) -> Vec<Scope> {
        let contents = lock(&self.0);
        // An instance that has just started knows of no invalidation.
        let Some(contents) = contents.as_ref() else { return Vec::new() };
        let is_same_process = !greeting.run_id.is_empty() && greeting.run_id == contents.run_id;
        if is_same_process || greeting.position.epoch == contents.followed.epoch {
            return Vec::new();
        }
        let reached = greeting.ended.split(' ').find_map(|word| {
            let (epoch, sequence) = word.split_once(':')?;
            let is_ours = Token::parse(epoch.as_bytes())? == contents.followed.epoch;
            is_ours.then(|| sequence.parse::<u64>().ok())?
        });
        match reached.filter(|&reached| reached >= contents.complete_after) {
            Some(reached) => {
                let later = contents.placed.iter().filter(|(_, sequence)| **sequence > reached);
                later.chain(&contents.unplaced).map(|(scope, _)| *scope).collect()
            }
            None => vec![Scope::ALL],
        }
    }

    /// The server has everything that [`Self::lacking`] named.
    pub(super) fn trust(&self, greeting: &Greeting<'_>) {
        let mut contents = lock(&self.0);
        if contents.as_ref().is_none_or(|known| known.followed.epoch != greeting.position.epoch) {
            *contents = Some(Contents {
                run_id: greeting.run_id.to_owned(),
                complete_after: greeting.position.sequence,
                followed: greeting.position,
                placed: HashMap::new(),
                unplaced: HashMap::new(),
                polls: contents.as_ref().map_or(0, |known| known.polls),
            });
        }
    }

    /// Notes an invalidation ahead of the next poll. `logged_by` is a position by which this
    /// partition's log had it, if one is known.
    pub(super) fn note(&self, scopes: &[Scope], logged_by: Option<Position>) {
        let mut contents = lock(&self.0);
        let Some(contents) = contents.as_mut() else { return };
        match logged_by.filter(|position| position.epoch == contents.followed.epoch) {
            Some(position) => contents.place(scopes, position.sequence),
            None => {
                contents.unplaced.extend(scopes.iter().map(|&scope| (scope, contents.polls)));
                if contents.unplaced.len() > MAX_SCOPES {
                    contents.unplaced = HashMap::from([(Scope::ALL, contents.polls)]);
                }
            }
        }
    }

    /// `None` until a server has been greeted.
    pub(super) fn start_poll(&self) -> Option<Poll> {
        let mut contents = lock(&self.0);
        let contents = contents.as_mut()?;
        contents.polls += 1;
        Some(Poll { from: contents.followed, number: contents.polls })
    }

    /// The log ends at `end`, and has had `scopes` since the poll's position, if it can say.
    pub(super) fn finish_poll(&self, poll: Poll, end: Position, scopes: Option<&[Scope]>) {
        let mut contents = lock(&self.0);
        // The poll may have reconnected, and so greeted another server.
        let Some(contents) = contents.as_mut().filter(|known| known.followed == poll.from) else {
            return;
        };
        if end.epoch != contents.followed.epoch {
            contents.placed.clear();
        }
        contents.followed = end;
        contents.unplaced.retain(|_, noted| *noted >= poll.number);
        match scopes {
            Some(scopes) => contents.place(scopes, end.sequence),
            None => contents.complete_after = end.sequence,
        }
    }
}

impl Contents {
    fn place(&mut self, scopes: &[Scope], sequence: u64) {
        for &scope in scopes {
            let latest = self.placed.entry(scope).or_default();
            *latest = sequence.max(*latest);
        }
        if self.placed.len() > MAX_SCOPES {
            let mut sequences: Vec<u64> = self.placed.values().copied().collect();
            let median = *sequences.select_nth_unstable(self.placed.len() / 2).1;
            self.placed.retain(|_, sequence| *sequence > median);
            self.complete_after = self.complete_after.max(median);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(epoch: Token, sequence: u64) -> Position {
        Position { epoch, sequence }
    }

    /// A journal that met its server at sequence 5, and a way to ask what a successor lacks.
    fn journal() -> (Journal, Token, impl Fn(&Journal, Option<u64>) -> Vec<Scope>) {
        let (journal, epoch) = (Journal::default(), Token::random());
        journal.trust(&Greeting { run_id: "first", position: at(epoch, 5), ended: "" });
        let lacking = move |journal: &Journal, reached: Option<u64>| {
            let ended = reached.map_or(String::new(), |reached| format!("{epoch:?}:{reached} "));
            let position = at(Token::random(), 0);
            let mut scopes = journal.lacking(&Greeting { run_id: "next", position, ended: &ended });
            scopes.sort();
            scopes
        };
        (journal, epoch, lacking)
    }

    #[test]
    fn a_server_lacks_what_came_after_its_snapshot_or_everything_if_that_is_unknown() {
        let (journal, epoch, lacking) = journal();
        journal.note(&[Scope(1)], Some(at(epoch, 6)));
        journal.note(&[Scope(2)], Some(at(epoch, 7)));
        assert_eq!(lacking(&journal, Some(7)), []);
        assert_eq!(lacking(&journal, Some(6)), [Scope(2)]);
        assert_eq!(lacking(&journal, Some(5)), [Scope(1), Scope(2)]);
        assert_eq!(lacking(&journal, Some(4)), [Scope::ALL]);
        assert_eq!(lacking(&journal, None), [Scope::ALL]);
    }

    #[test]
    fn a_scope_without_a_place_is_replayed_until_a_later_poll_has_found_it() {
        let (journal, epoch, lacking) = journal();
        let earlier = journal.start_poll().unwrap();
        journal.note(&[Scope(1)], None);
        journal.finish_poll(earlier, at(epoch, 5), Some(&[]));
        assert_eq!(lacking(&journal, Some(6)), [Scope(1)]);
        journal.finish_poll(journal.start_poll().unwrap(), at(epoch, 6), Some(&[Scope(1)]));
        assert_eq!(
            (lacking(&journal, Some(6)), lacking(&journal, Some(5))),
            (vec![], vec![Scope(1)])
        );
    }

    #[test]
    fn what_was_forgotten_or_never_read_makes_an_older_snapshot_a_clear() {
        let (journal, epoch, lacking) = journal();
        journal.finish_poll(journal.start_poll().unwrap(), at(epoch, 9), None);
        assert_eq!(
            (lacking(&journal, Some(8)), lacking(&journal, Some(9))),
            (vec![Scope::ALL], vec![])
        );
        let last = 10 * MAX_SCOPES as u64;
        (10..=last).for_each(|number| journal.note(&[Scope(number)], Some(at(epoch, number))));
        assert_eq!(lacking(&journal, Some(10)), [Scope::ALL]);
        assert_eq!(lacking(&journal, Some(last - 1)), [Scope(last)]);
    }
}
