//! One request's search for an entry, and what it has seen so far.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::last_fills::LastFill;
use super::nested::Reader;
use super::query::Query;
use super::remote::{Budget, CurrentStamps, EarlyBegin, ReadResult, Remote, Reserved, StoreRead};
use crate::Reason;
use crate::store::Conditions;
use crate::store::entry::{Edition, Entry, VariantOf, Vary};
use crate::store::extra::Source;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::telemetry::{Outcome, Staleness, Tier};

/// How many of an entry's sources are looked up at once.
const SOURCES_AT_ONCE: usize = 256;

#[derive(Clone)]
pub(crate) struct Lookup {
    query: Query,
    seen: Seen,
    /// What another request's fill has shown the key to vary by.
    vary: Option<Vary>,
    skips_near_tier: bool,
    has_heeded_lock: bool,
    /// What it may still spend on the shared store. `None` once that has failed it, so that a
    /// request pays for a failing store once.
    budget: Option<Budget>,
}

/// What the latest look showed.
#[derive(Clone)]
pub(super) struct Seen {
    /// The key under which it ended: the request's own, or one of its variants.
    pub(super) slot: Key,
    /// What was there, valid or not.
    pub(super) edition: Option<Edition>,
    /// What this process had there.
    local_edition: Option<Edition>,
    /// The valid entry that a fill would replace.
    pub(super) replaces: Option<Edition>,
    /// What the key's directory says that it varies by.
    pub(super) directory: Option<Vary>,
    /// Set if it read the shared store.
    pub(super) stamps: Option<CurrentStamps>,
}

/// A valid entry, fresh or not.
pub(crate) struct Found {
    pub(crate) entry: Arc<Entry>,
    /// `None` for a near copy that is served only because the store is down.
    pub(crate) tier: Option<Tier>,
}

impl Found {
    /// The outcome of serving it while it is fresh.
    pub(crate) fn hit(&self) -> Outcome {
        let hit = |tier| Outcome::Hit(tier, self.entry.content.cost);
        self.tier.map_or(Outcome::Stale(Staleness::StoreDown), hit)
    }
}

impl Seen {
    fn locally(slot: Key, edition: Option<Edition>, directory: Option<Vary>) -> Self {
        Self { slot, edition, local_edition: edition, replaces: None, directory, stamps: None }
    }
}

impl Lookup {
    pub(crate) fn new(query: Query) -> Self {
        Self {
            seen: Seen::locally(query.key, None, None),
            vary: None,
            has_heeded_lock: false,
            skips_near_tier: query.reader.is_some() && query.engine.near_tier_is_behind(),
            budget: Some(
                query.engine.remote().map(|remote| remote.full_budget()).unwrap_or_default(),
            ),
            query,
        }
    }

    /// A look-up of the same key that starts afresh, with a whole budget.
    pub(crate) fn anew(&self) -> Self {
        Self { skips_near_tier: self.skips_near_tier, ..Self::new(self.query.anew()) }
    }

    /// For what follows the answer, and is no part of the fill that asked.
    pub(super) fn detached(self) -> Self {
        Self { query: Query { reader: None, ..self.query }, ..self }
    }

    /// For a fill that runs whatever `max_concurrent_fills` says.
    pub(super) fn ignore_cap(&mut self) {
        self.query.options.max_concurrent_fills = None;
    }

    pub(super) fn query(&self) -> &Query {
        &self.query
    }

    pub(super) fn seen(&self) -> &Seen {
        &self.seen
    }

    /// Looks in this process, and then in the shared store. A store that fails has nothing.
    pub(crate) async fn find(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        self.find_and_begin(variant_of, |_, _| None).await.0
    }

    /// [`Self::find`], which also begins a fill in the same round trip if a miss is likely, and
    /// `conditions` gives some for that slot.
    pub(super) async fn find_and_begin(
        &mut self,
        variant_of: VariantOf<'_>,
        conditions: impl FnOnce(&Self, Key) -> Option<Conditions>,
    ) -> (Option<Found>, Option<Reserved>) {
        let is_trusted = match self.query.engine.local().barrier() {
            Some(barrier) if !barrier.admits() => Box::pin(barrier.pass()).await,
            _ => true,
        };
        let (mut found, reserved) = self.find_valid(variant_of, conditions).await;
        if let Some(Found { entry, .. }) = &found
            && !(is_trusted && self.may_build_on(entry).await)
        {
            found = None;
        }
        (found, reserved)
    }

    async fn find_valid(
        &mut self,
        variant_of: VariantOf<'_>,
        conditions: impl FnOnce(&Self, Key) -> Option<Conditions>,
    ) -> (Option<Found>, Option<Reserved>) {
        let (engine, key, now) = (Arc::clone(&self.query.engine), self.query.key, Instant::now());
        let (slot, local) = engine.local().get(&key, variant_of, now);
        let directory = (slot != key).then(|| engine.local().directory(&key, now)).flatten();
        self.seen = Seen::locally(slot, local.as_ref().map(|local| local.edition), directory);
        let will_do = !self.skips_near_tier && local.as_ref().is_some_and(|it| it.is_servable(now));
        let (found, reserved) = match engine.remote() {
            Some(remote) if !will_do => match self.read(remote, variant_of, conditions).await {
                Some((entry, reserved)) => {
                    (entry.map(|entry| Found { entry, tier: Some(Tier::Shared) }), reserved)
                }
                None => (self.find_while_store_is_down(variant_of), None),
            },
            _ => {
                let tier = Some(engine.local().tier());
                (local.map(|local| Found { entry: local.unpack(), tier }), None)
            }
        };
        if let (None, Some(vary)) = (&found, &self.vary) {
            self.seen.slot = variant_of(vary);
        }
        self.seen.replaces = found.as_ref().map(|found| found.entry.edition);
        (found, reserved)
    }

    /// Reads the entry from the shared store, and brings the near tier up to date with the result.
    /// `None` if the store fails.
    async fn read(
        &mut self,
        remote: &Remote,
        variant_of: VariantOf<'_>,
        conditions: impl FnOnce(&Self, Key) -> Option<Conditions>,
    ) -> Option<(Option<Arc<Entry>>, Option<Reserved>)> {
        let (mut budget, Query { engine, key, scopes, handler, .. }) = (self.budget?, &self.query);
        let local = engine.local();
        // The read races with invalidations. If this process applies one while the answer is on its
        // way, the watch keeps that answer out of the near tier, which would go on serving it.
        let watch = local.near().map(|near| {
            near.note_read();
            local.watch(&[])
        });
        let (key, vary, handler) = (*key, self.vary.as_ref(), *handler);
        let read = StoreRead { remote, key, scopes, vary, variant_of, handler };
        let early =
            |slot| Some(EarlyBegin { slot, conditions: conditions(self, slot)?, reserved: None });
        let mut begin = read.likely_miss().and_then(early);
        let stored = read.run(begin.as_mut(), &mut budget).await;
        self.budget = stored.is_ok().then_some(budget);
        let ReadResult { slot, edition, valid, directory, stamps } = stored.ok()?;
        let reserved = begin.and_then(|begin| begin.reserved);
        self.note_reserved(reserved.as_ref());
        let local_edition = self.seen.local_edition.filter(|_| slot == self.seen.slot);
        if let Some(watch) = watch {
            if let Some(vary) = &directory {
                local.admit_directory(key, Arc::clone(vary));
            }
            match (&valid, local_edition) {
                (Some(entry), _) => _ = local.admit(slot, entry, &watch, false),
                // Only that edition: a fill here may have kept a newer one meanwhile.
                (None, Some(edition)) => local.discard(&slot, edition),
                (None, None) => {}
            }
        }
        self.seen = Seen { slot, edition, local_edition, replaces: None, directory, stamps };
        Some((valid, reserved))
    }

    fn find_while_store_is_down(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        if !self.rides_out_outage() {
            return None;
        }
        let Query { engine, key, .. } = &self.query;
        let (slot, local) = engine.local().get_while_store_is_down(key, variant_of, Instant::now());
        let edition = local.as_ref().map(|local| local.edition);
        self.seen = Seen::locally(slot, edition, self.seen.directory.take());
        Some(Found { entry: local?.unpack(), tier: None })
    }

    /// Whether the store is down, and `stale_if_store_down` still lets the near tier stand in.
    pub(super) fn rides_out_outage(&self) -> bool {
        let Query { engine, key, options, .. } = &self.query;
        let lost_at = || {
            let leased_until = engine.local().near()?.leased_until()?;
            Some(engine.remote()?.down_since(key)?.min(leased_until))
        };
        let window = options.stale_if_store_down;
        !window.is_zero() && lost_at().is_some_and(|lost_at| Instant::now() < lost_at + window)
    }

    /// Whether the fill that is asking, if any, may be built from a valid entry.
    ///
    /// Except on a single Redis, an invalidation goes over the store twice, and races with fills
    /// that read the cache. During the first pass, entry A can be built from a value that the pass
    /// hasn't reached, and A looks valid until the second pass reaches it. If page B is built from
    /// A meanwhile, in a partition that has had both passes, B keeps the old data for its whole
    /// TTL. A's source is invalid by then, so a fill uses an entry only if all its sources are valid.
    ///
    /// Nor does it use an entry that a soft purge covers. A page that is being refreshed after that
    /// purge would take the old data from the stale value, and keep it for a whole TTL.
    pub(super) async fn may_build_on(&self, entry: &Entry) -> bool {
        let reader = self.query.reader.as_ref();
        if entry.is_purged && reader.is_some() {
            return false;
        }
        if !reader.is_some_and(Reader::inherits) {
            return true;
        }
        let sources: Vec<Source> = entry.content.extra.sources().collect();
        for sources in sources.chunks(SOURCES_AT_ONCE) {
            let mut checks: JoinSet<bool> = sources.iter().map(|it| self.still_has(*it)).collect();
            while let Some(check) = checks.join_next().await {
                if !check.unwrap_or(false) {
                    return false;
                }
            }
        }
        true
    }

    fn still_has(&self, source: Source) -> impl Future<Output = bool> + Send + use<> {
        let scopes = Arc::from([Scope::ALL]);
        let mut lookup = Self::new(Query { key: source.key, scopes, ..self.query.anew() });
        async move {
            let (found, _) = lookup.find_valid(&|_| source.slot, |_, _| None).await;
            found.is_some_and(|found| {
                found.entry.edition == source.edition && !found.entry.is_purged
            })
        }
    }

    /// The request is answered from `entry`, so the fill that is asking, if any, inherits from it.
    /// `None` for its `slot` says that the entry was not stored.
    pub(super) fn note_read(&self, entry: &Entry, slot: Option<Key>, is_unconfirmed: bool) {
        let Query { engine, key, reader: Some(reader), .. } = &self.query else { return };
        let is_needed = engine.remote().is_some_and(|remote| !remote.invalidates_in_one_step());
        let source = |slot| Source { key: *key, slot, edition: entry.edition };
        reader.note_read(
            engine.id(),
            entry,
            slot.filter(|_| is_needed).map(source),
            is_unconfirmed,
        );
    }

    /// [`Self::note_read`] for what the last look-up found.
    pub(crate) fn note_found(&self, found: &Found) {
        self.note_read(&found.entry, Some(self.seen.slot), found.tier.is_none());
    }

    /// Begins a fill in the shared store, with `Partition::begin`, which on Redis is `begin.lua`. `None` if
    /// there is no such store, or it has failed.
    pub(super) async fn reserve(&mut self, conditions: Option<Conditions>) -> Option<Reserved> {
        let (mut budget, Query { engine, key, scopes, .. }) = (self.budget?, &self.query);
        let (remote, scopes) = (engine.remote()?, Arc::clone(scopes));
        let reserved =
            remote.reserve(key, self.seen.slot, scopes, conditions, &mut budget).await.ok();
        self.budget = reserved.is_some().then_some(budget);
        self.note_reserved(reserved.as_ref());
        reserved
    }

    fn note_reserved(&self, reserved: Option<&Reserved>) {
        let Query { engine, key, .. } = &self.query;
        if let Some(Reserved::Granted(ticket, _) | Reserved::Unshareable(ticket, _)) = reserved
            && let Some(remote) = engine.remote().filter(|it| it.is_in_followed_partition(key))
            && let Some(members) = remote.members()
        {
            members.note_epoch(ticket.position.epoch);
            if let Some(near) = engine.local().near() {
                near.note_position(ticket.position);
            }
        }
    }

    /// The conditions that show a commit on its way. `None` from the second call on, and where no
    /// instance can have a lease to commit behind its answer.
    pub(super) fn heed_lock_once(&mut self) -> Option<Conditions> {
        let has_leases = self.query.engine.remote().is_some_and(|it| it.members().is_some());
        let is_first = !std::mem::replace(&mut self.has_heeded_lock, true);
        let conditions =
            Conditions { seen: self.seen.edition, heeds_lock: true, ..Conditions::default() };
        (has_leases && is_first && self.query.options.fleet_lock).then_some(conditions)
    }

    /// Who holds the fleet's lock on the key. A store that fails knows of nobody.
    pub(super) async fn lock_owner(&mut self) -> Option<Token> {
        let owner = self.query.engine.remote()?.lock_owner(&self.query.key, self.seen.slot).await;
        self.budget.take_if(|_| owner.is_err());
        owner.ok()?
    }

    /// Whether the shared store has got something new for the key since the look-up. A near tier
    /// copies it on the way, so that the requests which then look again need no round trip.
    pub(super) async fn has_changed_in_store(&mut self, variant_of: VariantOf<'_>) -> bool {
        if self.query.engine.local().near().is_none() {
            // With no near tier to copy to, `reserve` compares the editions and spares fetching the
            // entry. It asks for no lock, and a reservation that it grants is dropped.
            let unchanged = Conditions { seen: self.seen.edition, ..Conditions::default() };
            return matches!(self.reserve(Some(unchanged)).await, Some(Reserved::Changed));
        }
        let mut again = Self { skips_near_tier: true, ..self.clone() };
        again.find_valid(variant_of, |_, _| None).await;
        self.budget = again.budget;
        let (Seen { slot, edition, .. }, before) = (again.seen, &self.seen);
        self.budget.is_some()
            && (slot != before.slot || edition.is_some() && edition != before.edition)
    }

    /// Whether a fill in this process has kept something for the key since the look-up.
    pub(super) fn has_changed_locally(&self) -> bool {
        let Seen { slot, edition, local_edition, .. } = &self.seen;
        let (engine, seen) = (&self.query.engine, [*edition, *local_edition]);
        let stands_alone = engine.remote().is_none() || self.rides_out_outage();
        engine.local().has_changed(slot, seen, stands_alone, Instant::now())
    }

    /// Makes its look-ups go to the store, which may have a newer entry than the near tier.
    pub(crate) fn skip_near_tier(&mut self) {
        self.skips_near_tier = true;
    }

    pub(super) fn note_vary(&mut self, vary: Option<Vary>) {
        self.vary = vary;
    }

    pub(super) fn budget(&self) -> Budget {
        self.budget.unwrap_or_default()
    }

    /// Whether the store has failed this request.
    pub(crate) fn has_lost_store(&self) -> bool {
        self.budget.is_none()
    }

    /// Time spent waiting for a handler says nothing against the store.
    pub(super) fn renew_budget(&mut self) {
        if !self.has_lost_store() {
            self.try_store_again();
        }
    }

    /// A store that failed this request before a long wait may be back. If it isn't, its breaker
    /// is open, and asking costs nothing.
    pub(super) fn try_store_again(&mut self) {
        self.budget =
            Some(self.query.engine.remote().map(|it| it.full_budget()).unwrap_or_default());
    }

    /// The names in the key's directory, if the last look-up found one.
    pub(crate) fn directory(&self) -> Option<&Vary> {
        self.seen.directory.as_ref()
    }

    pub(super) fn last_fill(&self) -> Option<LastFill> {
        self.query.engine.last_fills().get(&self.seen.slot)
    }

    /// Why the last response for this key was unshareable, if that was moments ago.
    pub(crate) fn last_unshareable_reason(&self) -> Option<Reason> {
        if let LastFill::Unshareable(reason) = self.last_fill()? { Some(reason) } else { None }
    }
}
