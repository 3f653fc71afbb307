//! An invalidation's wait until each near tier has acknowledged it, or has lost its lease.
//!
//! The polls serve all of this instance's invalidations. They read a small fleet's roster, and a
//! large one's tally. The task that repeats them also removes the members that turn out to be dead.
//! All of it runs on the cache's own thread.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::Error;
use crate::engine::remote::deadline::within;
use crate::store::Position;
use crate::store::feed::{Feed, LARGE_FLEET, Member, Receipt, Roster, renewal_spacing};
use crate::store::token::Token;
use crate::util::{OnePerRuntime, Running, go_to_back_of_queue, lock, wait_until};

/// Healthy members answer within a few round trips, so only after this many polls in vain do they pause.
const EAGER_POLLS: u32 = 3;
const LONGEST_POLL_PAUSE: Duration = Duration::from_millis(25);
/// From this round trip on, a poll in vain costs more than timing the first one well.
const FAR: Duration = Duration::from_micros(600);
/// The store keeps a tally for less than this, so a later one was counted after the record.
const OLDEST_TALLY: Duration = Duration::from_millis(200);

pub(super) struct Acknowledgements {
    feed: Arc<dyn Feed>,
    /// This instance, and its lease.
    id: Token,
    lease: Duration,
    timeout: Duration,
    /// Each invalidation that waits has a receiver.
    polls: watch::Sender<Poll>,
    poller: OnePerRuntime,
    timed_poll: OnePerRuntime,
    /// Members that were behind, each with the end of any lease that it held when it was listed.
    suspects: Mutex<HashMap<Token, (Member, Instant)>>,
    /// Held while the dead are being removed.
    forgetting: tokio::sync::Mutex<()>,
    /// When a large fleet's roster, which is costly, was last read.
    listed_at: Mutex<Option<Instant>>,
}

struct Poll {
    /// `None` if the store didn't say.
    standing: Option<Standing>,
    /// An answer that was slow to come says nothing of the time after it was asked for.
    as_of: Instant,
}

/// How far the other members had got when the log ended at `position`.
struct Standing {
    position: Position,
    /// What each had applied, and its lease. A tally is one member with the worst of both.
    members: Vec<(Position, Duration)>,
}

impl Standing {
    /// The longest lease of a member that lacks `record`, or zero if none does. `None` if it can't
    /// tell: an older list, another epoch's or a lagging replica's may lack a member with a lease.
    fn longest_lease_without(&self, record: Position) -> Option<Duration> {
        let behind = self.members.iter().filter(|(applied, _)| !applied.reaches(record));
        let longest = behind.map(|(_, lease)| Duration::from_nanos(1).max(*lease)).max();
        self.position.reaches(record).then(|| longest.unwrap_or_default())
    }

    /// The position that all of them have reached.
    fn acknowledged(&self) -> Position {
        let sequence = |(applied, _): &(Position, _)| {
            if applied.epoch == self.position.epoch { applied.sequence } else { 0 }
        };
        let sequence = self.members.iter().map(sequence).fold(self.position.sequence, u64::min);
        Position { sequence, ..self.position }
    }
}

impl Acknowledgements {
    pub(super) fn new(
        feed: Arc<dyn Feed>,
        id: Token,
        lease: Duration,
        timeout: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            feed,
            id,
            lease,
            timeout,
            polls: watch::Sender::new(Poll { standing: None, as_of: Instant::now() }),
            poller: OnePerRuntime::default(),
            timed_poll: OnePerRuntime::default(),
            suspects: Mutex::default(),
            forgetting: tokio::sync::Mutex::default(),
            listed_at: Mutex::default(),
        })
    }

    /// Fails if the receipt lists no members, and for a whole lease the store is then silent or has
    /// lost them. Another member's lease may be longer than ours, so there is no telling when it ends.
    pub(super) async fn wait(
        self: &Arc<Self>,
        receipt: Receipt,
        round_trip: Duration,
    ) -> Result<(), Error> {
        let Receipt { record, members } = receipt;
        let standing = members.map(|members| self.note(Roster { position: record, members }));
        let appended = Instant::now();
        // A lease that is granted after the record starts with it applied.
        let mut longest_lease = standing.as_ref().and_then(|all| all.longest_lease_without(record));
        if let Some(standing) = standing {
            self.share(standing);
        }
        let mut polls = self.polls.subscribe();
        let is_far = round_trip >= FAR && self.feed.size() < LARGE_FLEET;
        if is_far
            && longest_lease != Some(Duration::ZERO)
            && let Some(running) = self.timed_poll.start(&Handle::current())
        {
            tokio::spawn(Arc::clone(self).poll_just_after_the_members(round_trip, running));
        }
        let least_pause = if is_far { round_trip.min(LONGEST_POLL_PAUSE) } else { Duration::ZERO };
        while longest_lease != Some(Duration::ZERO) {
            if let Some(running) = self.poller.start(&Handle::current()) {
                tokio::spawn(Arc::clone(self).poll_while_awaited(least_pause, running));
            }
            let Some(lease) = longest_lease else {
                let _ = polls.changed().await;
                let poll = polls.borrow_and_update();
                longest_lease = poll.longest_lease_without(record);
                if longest_lease.is_none() && poll.as_of >= appended + self.lease.max(OLDEST_TALLY)
                {
                    return Err(Error::unavailable(
                        "the store took an invalidation, and then didn't say whether every near tier has it",
                    ));
                }
                continue;
            };
            // If the store doesn't answer, the leases run out all the same.
            if timeout_at(appended + lease, polls.changed()).await.is_err() {
                self.outlast_suspects(record, lease).await;
                break;
            }
            let latest = polls.borrow_and_update().longest_lease_without(record);
            longest_lease = Some(lease.min(latest.unwrap_or(lease)));
        }
        Ok(())
    }

    /// The other members. `None` if the store doesn't answer.
    pub(super) async fn roster(&self) -> Option<Roster> {
        let mut roster = within(self.timeout, self.feed.roster()).await.ok()?;
        roster.members.retain(|member| member.id != self.id);
        Some(roster)
    }

    /// `members` were listed at least their lease ago, so one that hasn't renewed since holds none.
    pub(super) async fn forget(&self, members: &[Member]) {
        if !members.is_empty() {
            let _ = within(self.timeout, self.feed.forget(members)).await;
        }
    }

    /// The members' answers reach the store one round trip after the record, just as a poll that is
    /// sent at once would. So this one lags a little, for which the runtime's timer is too coarse.
    async fn poll_just_after_the_members(self: Arc<Self>, round_trip: Duration, running: Running) {
        let lag = (round_trip / 8).min(LONGEST_POLL_PAUSE);
        let _ = tokio::task::spawn_blocking(move || std::thread::sleep(lag)).await;
        drop(running);
        if let Some(roster) = self.roster().await {
            self.share(self.note(roster));
        }
    }

    async fn poll_while_awaited(self: Arc<Self>, least_pause: Duration, _running: Running) {
        let (mut acknowledged, mut moved_at, mut polls_in_vain) = (None, Instant::now(), 0);
        loop {
            let (size, still_for) = (self.feed.size(), moved_at.elapsed());
            let pause = match polls_in_vain {
                // Asking sooner than the members can have answered would only slow them down.
                _ if size >= LARGE_FLEET => {
                    (still_for / 4).min(self.lease / 10).max(renewal_spacing(size, self.lease) / 2)
                }
                ..EAGER_POLLS => least_pause,
                _ => (still_for / 4).clamp(least_pause, LONGEST_POLL_PAUSE),
            };
            wait_until(Instant::now() + pause).await;
            if self.polls.receiver_count() == 0 {
                return;
            }
            let poll = self.poll(still_for).await;
            let latest = poll.standing.as_ref().map(Standing::acknowledged).or(acknowledged);
            polls_in_vain += 1;
            if std::mem::replace(&mut acknowledged, latest).is_some_and(|old| Some(old) != latest) {
                (moved_at, polls_in_vain) = (Instant::now(), 0);
            }
            self.polls.send_replace(poll);
            self.forget_the_dead().await;
            // The invalidations that this poll has settled leave before the next is considered.
            go_to_back_of_queue().await;
        }
    }

    /// What all the members have acknowledged has been the same `still_for`.
    async fn poll(&self, still_for: Duration) -> Poll {
        let asked = Instant::now();
        let standing = match self.feed.size() < LARGE_FLEET {
            true => self.roster().await.map(|roster| self.note(roster)),
            false => self.tally(still_for).await,
        };
        Poll { as_of: if standing.is_some() { asked } else { Instant::now() }, standing }
    }

    /// If it stands still, a member may be dead, and the roster says which. That is read at most once
    /// in a lease: it would overwhelm the store, and so slow down the other members too.
    async fn tally(&self, still_for: Duration) -> Option<Standing> {
        let tally = within(self.timeout, self.feed.tally()).await.ok()??;
        // The dead member's lease may be shorter than ours.
        let stands_still = tally.acknowledged != tally.position
            && still_for >= self.lease.min(tally.longest_lease) / 4;
        if stands_still && lock(&self.listed_at).is_none_or(|at| at.elapsed() >= self.lease) {
            *lock(&self.listed_at) = Some(Instant::now());
            if let Some(roster) = self.roster().await {
                return Some(self.note(roster));
            }
        }
        let members = vec![(tally.acknowledged, tally.longest_lease)];
        Some(Standing { position: tally.position, members })
    }

    /// Makes suspects of the other members that are behind, and clears those that have renewed.
    fn note(&self, Roster { position, mut members }: Roster) -> Standing {
        members.retain(|member| member.id != self.id && !member.applied.reaches(position));
        let standing = members.iter().map(|member| (member.applied, member.lease)).collect();
        let mut suspects = lock(&self.suspects);
        let before = std::mem::take(&mut *suspects);
        suspects.extend(members.into_iter().map(|member| {
            let unrenewed = before.get(&member.id).filter(|(known, _)| known.beat == member.beat);
            let end = unrenewed.map_or_else(|| Instant::now() + member.lease, |(_, end)| *end);
            (member.id, (member, end))
        }));
        Standing { position, members: standing }
    }

    /// A receipt is as good as a poll. The others are woken only if it has news, or behind a dead
    /// member each new invalidation would wake all that wait.
    fn share(&self, standing: Standing) {
        self.polls.send_if_modified(|poll| {
            let known = poll.standing.as_ref().map(Standing::acknowledged);
            let is_news = known.is_none_or(|known| !known.reaches(standing.acknowledged()));
            if is_news {
                poll.standing = Some(standing);
            }
            is_news
        });
    }

    /// A wait that has outlasted `lease` goes on until it can remove the members that it has waited
    /// for, which spares the next one a wait.
    async fn outlast_suspects(&self, record: Position, lease: Duration) {
        let is_awaited = |member: &Member| member.lease <= lease && !member.applied.reaches(record);
        let awaited = |(member, end): &(Member, Instant)| is_awaited(member).then_some(*end);
        let last_end = lock(&self.suspects).values().filter_map(awaited).max();
        wait_until(last_end.unwrap_or_else(Instant::now)).await;
        self.forget_the_dead().await;
    }

    /// Removes the suspects that can hold no lease, unless they have renewed it since.
    async fn forget_the_dead(&self) {
        let (_forgetting, now) = (self.forgetting.lock().await, Instant::now());
        let silent: Vec<Member> = lock(&self.suspects)
            .extract_if(|_, (_, end)| now >= *end)
            .map(|(_, (member, _))| member)
            .collect();
        self.forget(&silent).await;
    }
}

impl Poll {
    fn longest_lease_without(&self, record: Position) -> Option<Duration> {
        self.standing.as_ref()?.longest_lease_without(record)
    }
}
