//! How an invalidation waits in a large fleet: it asks for the tally, and hardly ever for the roster.
//!
//! While one member is dead or slow, every invalidation waits for it. If each of them read the
//! roster, that would overwhelm the store, and so slow down the other members too.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::Members;
use crate::Error;
use crate::engine::remote::deadline::within;
use crate::store::Position;
use crate::store::feed::{Member, Tally, renewal_spacing};

/// The store keeps a tally for less than this, so a later one was counted after the record.
const OLDEST_TALLY: Duration = Duration::from_millis(200);

pub(super) struct TallyWait<'a> {
    members: &'a Members,
    record: Position,
    appended: Instant,
    /// When every lease from before the record has run out. A later one starts with it applied.
    leases_end: Option<Instant>,
    /// What the members had acknowledged at the last poll, and since when.
    acknowledged: Option<(Position, Instant)>,
    /// Members that may be dead, each with the end of any lease that it held when it was listed.
    suspects: Vec<(Member, Instant)>,
}

impl<'a> TallyWait<'a> {
    pub(super) fn new(members: &'a Members, record: Position) -> Self {
        Self {
            members,
            record,
            appended: Instant::now(),
            leases_end: None,
            acknowledged: None,
            suspects: Vec::new(),
        }
    }

    /// Returns when every member has acknowledged the record, or has lost its lease.
    ///
    /// Fails if for a whole lease the store is silent, or has lost the member list. Another member's
    /// lease may be longer than ours, so there is no telling when it has run out.
    pub(super) async fn run(mut self, fleet_size: usize) -> Result<(), Error> {
        let lease = self.members.lease;
        // Asking sooner than the members can have answered would only slow them down.
        let shortest_pause = renewal_spacing(fleet_size, lease) / 2;
        loop {
            let pause = (self.appended.elapsed() / 4).min(lease / 10).max(shortest_pause);
            sleep(pause).await;
            let asked = Instant::now();
            // An answer that was slow to come says nothing of the time after it was asked for.
            let in_doubt_until = match self.poll().await {
                Some(tally) if tally.acknowledged.reaches(self.record) => return Ok(()),
                Some(tally) => {
                    self.note(tally);
                    asked
                }
                None => Instant::now(),
            };
            if self.suspects.is_empty() && self.stands_still() {
                let behind = self.members.list_those_behind(self.record).await;
                let with_end = |member: Member| (member.clone(), Instant::now() + member.lease);
                self.suspects = behind.into_iter().map(with_end).collect();
            }
            self.forget_the_dead().await;
            match self.last_moment() {
                Some(end) if Instant::now() >= end => return Ok(()),
                None if in_doubt_until >= self.appended + lease.max(OLDEST_TALLY) => {
                    return Err(Error::unavailable(
                        "the store took an invalidation, and then didn't say whether every near tier has it",
                    ));
                }
                _ => {}
            }
        }
    }

    /// If the store doesn't answer, the leases run out all the same.
    async fn poll(&self) -> Option<Tally> {
        let tally = within(self.members.timeout, self.members.feed.tally());
        match self.last_moment() {
            Some(end) => timeout_at(end, tally).await.ok()?.ok()?,
            None => tally.await.ok()?,
        }
    }

    fn note(&mut self, tally: Tally) {
        // An older tally, another epoch's or a lagging replica's may lack a member with a lease.
        if tally.position.reaches(self.record) {
            let end = self.appended + tally.longest_lease;
            self.leases_end = Some(self.leases_end.map_or(end, |known| known.min(end)));
        }
        if self.acknowledged.is_none_or(|(before, _)| before != tally.acknowledged) {
            self.acknowledged = Some((tally.acknowledged, Instant::now()));
        }
    }

    /// Whether a member seems to be dead.
    fn stands_still(&self) -> bool {
        self.acknowledged.zip(self.leases_end).is_some_and(|((_, since), end)| {
            // The dead member's lease may be shorter than ours.
            since.elapsed() >= self.members.lease.min(end - self.appended) / 4
        })
    }

    /// Removes the suspects that can hold no lease, unless they have renewed it since.
    async fn forget_the_dead(&mut self) {
        let silent = self.suspects.extract_if(.., |(_, end)| Instant::now() >= *end);
        let silent: Vec<Member> = silent.map(|(member, _)| member).collect();
        self.members.forget(&silent).await;
    }

    /// The wait goes past the leases to remove a suspect, which spares the next one a wait.
    fn last_moment(&self) -> Option<Instant> {
        let leases_end = self.leases_end?;
        // One with a longer lease has caught up since it was listed, or would count in `leases_end`.
        let suspects =
            self.suspects.iter().filter(|(member, _)| self.appended + member.lease <= leases_end);
        Some(suspects.map(|(_, end)| *end).fold(leases_end, Instant::max))
    }
}
