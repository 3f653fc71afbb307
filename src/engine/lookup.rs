//! One request's view of its key: what it found there, and what it has left to spend on the store.

use std::sync::Arc;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Engine;
use super::nested::Reader;
use super::options::FillOptions;
use super::queue::Applicant;
use super::recent::Setback;
use super::remote::{Budget, Query, ReadResult, Remote, Reserved, SizeClass};
use crate::store::Conditions;
use crate::store::entry::{Edition, Entry, VariantOf, Vary};
use crate::store::extra::Source;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::telemetry::{Outcome, Staleness, Tier};
use crate::{Error, Reason};

/// How many of an entry's sources are looked up at once.
const SOURCES_AT_ONCE: usize = 256;

#[derive(Clone)]
pub(crate) struct Lookup {
    pub(super) engine: Arc<Engine>,
    pub(super) key: Key,
    /// The scopes known from the request.
    pub(super) scopes: Arc<[Scope]>,
    pub(super) options: FillOptions,
    /// When the request came, by the engine's ticks and by the clock.
    pub(super) arrival: u64,
    pub(super) started: Instant,
    /// The key under which the last look-up ended: `key`, or one of its variants.
    slot: Key,
    /// What was there, valid or not.
    seen: Option<Edition>,
    /// The valid entry that a fill would replace.
    replaces: Option<Edition>,
    /// What another request's fill has shown the key to vary by.
    vary: Option<Vary>,
    /// What the key's directory says that it varies by.
    directory: Option<Vary>,
    /// The fill whose handler is asking, if any.
    reader: Option<Reader>,
    skips_near_tier: bool,
    /// A request pays for a failing store once.
    store_failed: bool,
    budget: Budget,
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

impl Lookup {
    pub(crate) fn new(
        engine: Arc<Engine>,
        key: Key,
        scopes: Arc<[Scope]>,
        options: FillOptions,
    ) -> Self {
        let reader = Reader::current();
        Self {
            key,
            scopes,
            options,
            arrival: engine.tick(),
            started: Instant::now(),
            slot: key,
            seen: None,
            replaces: None,
            vary: None,
            directory: None,
            skips_near_tier: reader.is_some() && engine.near_tier_is_behind(),
            reader,
            store_failed: false,
            budget: engine.remote().map(|remote| remote.full_budget()).unwrap_or_default(),
            engine,
        }
    }

    /// Looks in this process, and then in the shared store. A store that fails has nothing.
    pub(crate) async fn find(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        let found = self.find_valid(variant_of).await?;
        self.may_build_on(&found.entry).await.then_some(found)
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
        if entry.is_purged && self.reader.is_some() {
            return false;
        }
        if !self.reader.as_ref().is_some_and(Reader::inherits) {
            return true;
        }
        let sources: Vec<Source> = entry.content.extra.sources().collect();
        for sources in sources.chunks(SOURCES_AT_ONCE) {
            let mut checks = JoinSet::new();
            sources.iter().for_each(|source| _ = checks.spawn(self.still_has(*source)));
            while let Some(check) = checks.join_next().await {
                if !check.unwrap_or(false) {
                    return false;
                }
            }
        }
        true
    }

    fn still_has(&self, source: Source) -> impl Future<Output = bool> + Send + use<> {
        let (engine, scopes) = (Arc::clone(&self.engine), Arc::from([Scope::ALL]));
        let mut lookup = Self::new(engine, source.key, scopes, self.options);
        async move {
            let found = lookup.find_valid(&|_| source.slot).await;
            found.is_some_and(|found| {
                found.entry.edition == source.edition && !found.entry.is_purged
            })
        }
    }

    /// The request is answered from `entry`, so the fill that is asking, if any, inherits from it.
    /// `None` for its `slot` says that the entry was not stored.
    pub(super) fn note_read(&self, entry: &Entry, slot: Option<Key>, is_unconfirmed: bool) {
        let Some(reader) = &self.reader else { return };
        let is_needed =
            self.engine.remote().is_some_and(|remote| !remote.invalidates_in_one_step());
        let source = |slot| Source { key: self.key, slot, edition: entry.edition };
        let source = slot.filter(|_| is_needed).map(source);
        reader.note_read(self.engine.id(), entry, source, is_unconfirmed);
    }

    /// [`Self::note_read`] for what the last look-up found.
    pub(crate) fn note_found(&self, found: &Found) {
        self.note_read(&found.entry, Some(self.slot), found.tier.is_none());
    }

    async fn find_valid(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        let (engine, now) = (Arc::clone(&self.engine), Instant::now());
        let (slot, local) = engine.local().get(&self.key, variant_of, now);
        let local = local.map(|local| local.unpack());
        self.directory =
            (slot != self.key).then(|| engine.local().directory(&self.key, now)).flatten();
        (self.slot, self.seen) = (slot, local.as_ref().map(|entry| entry.edition));
        let will_do =
            !self.skips_near_tier && local.as_ref().is_some_and(|entry| entry.is_servable(now));
        let found = match engine.remote() {
            Some(remote) if !will_do => match self.read(remote, variant_of).await {
                Ok(entry) => entry.map(|entry| Found { entry, tier: Some(Tier::Shared) }),
                Err(_) => self.find_while_store_is_down(variant_of),
            },
            _ => local.map(|entry| Found { entry, tier: Some(engine.local().tier()) }),
        };
        if let (None, Some(vary)) = (&found, &self.vary) {
            self.slot = variant_of(vary);
        }
        self.replaces = found.as_ref().map(|found| found.entry.edition);
        found
    }

    /// Reads the entry from the shared store, and brings the near tier up to date with the result.
    async fn read(
        &mut self,
        remote: &Remote,
        variant_of: VariantOf<'_>,
    ) -> Result<Option<Arc<Entry>>, Error> {
        self.check_store()?;
        let local = self.engine.local();
        local.near().inspect(|near| near.note_read());
        // The read races with invalidations. If this process applies one while the answer is on its
        // way, the watch keeps that answer out of the near tier, which would go on serving it.
        let watch = local.near().map(|_| local.watch(&[]));
        let query = Query {
            key: self.key,
            scopes: &self.scopes,
            vary: self.vary.as_ref(),
            variant_of,
            size_class: self.size_class(),
        };
        let stored = remote.read(query, &mut self.budget).await;
        self.store_failed = stored.is_err();
        let ReadResult { slot, edition, valid, directory } = stored?;
        (self.slot, self.seen) = (slot, edition);
        self.directory.clone_from(&directory);
        if let Some(watch) = watch {
            directory.into_iter().for_each(|vary| local.admit_directory(self.key, vary));
            local.copy(slot, valid.as_deref(), &watch);
        }
        Ok(valid)
    }

    fn find_while_store_is_down(&mut self, variant_of: VariantOf<'_>) -> Option<Found> {
        if !self.rides_out_outage() {
            return None;
        }
        let (slot, local) =
            self.engine.local().get_while_store_is_down(&self.key, variant_of, Instant::now());
        (self.slot, self.seen) = (slot, local.as_ref().map(|local| local.edition));
        Some(Found { entry: local?.unpack(), tier: None })
    }

    /// Whether the store is down, and `stale_if_store_down` still lets the near tier stand in.
    pub(super) fn rides_out_outage(&self) -> bool {
        let lost_at = || {
            let leased_until = self.engine.local().near()?.leased_until()?;
            Some(self.engine.remote()?.down_since(&self.key)?.min(leased_until))
        };
        let window = self.options.stale_if_store_down;
        !window.is_zero() && lost_at().is_some_and(|lost_at| Instant::now() < lost_at + window)
    }

    /// Asks the shared store for leave to fill. `None` if there is no such store, or it has failed.
    pub(super) async fn reserve(&mut self, conditions: Option<Conditions>) -> Option<Reserved> {
        let remote = self.engine.remote().filter(|_| !self.store_failed)?;
        let scopes = Arc::clone(&self.scopes);
        let reserved =
            remote.reserve(&self.key, self.slot, scopes, conditions, &mut self.budget).await;
        self.store_failed = reserved.is_err();
        if let Ok(Reserved::Granted(reservation) | Reserved::Unshareable(reservation)) = &reserved
            && let Some(members) =
                remote.members().filter(|_| remote.is_in_followed_partition(&self.key))
        {
            let position = reservation.ticket().position;
            members.note_epoch(position.epoch);
            self.engine.local().near().inspect(|near| near.note_position(position));
        }
        reserved.ok()
    }

    /// Who holds the fleet's lock on the key. A store that fails knows of nobody.
    pub(super) async fn lock_owner(&mut self) -> Option<Token> {
        let owner = self.engine.remote()?.lock_owner(&self.key, self.slot).await;
        self.store_failed = owner.is_err();
        owner.ok()?
    }

    /// Whether the shared store has got something new for the key since the look-up. A near tier
    /// copies it on the way, so that the requests which then look again need no round trip.
    pub(super) async fn has_changed_in_store(&mut self, variant_of: VariantOf<'_>) -> bool {
        if self.engine.local().near().is_none() {
            // With no near tier to copy to, `reserve` compares the editions and spares fetching the
            // entry. It asks for no lock, and a reservation that it grants is dropped.
            let unchanged = Conditions { seen: self.seen, owner: None, overdue: None };
            return matches!(self.reserve(Some(unchanged)).await, Some(Reserved::Changed));
        }
        let mut again = Self { skips_near_tier: true, ..self.clone() };
        again.find_valid(variant_of).await;
        (self.budget, self.store_failed) = (again.budget, again.store_failed);
        let is_new = again.slot != self.slot || (again.seen.is_some() && again.seen != self.seen);
        is_new && !again.store_failed
    }

    /// Whether this process has stored something for the key since the look-up, where there is no
    /// shared store to ask.
    pub(super) fn has_changed_locally(&self) -> bool {
        (self.engine.remote().is_none() || self.rides_out_outage())
            && self.engine.local().has_changed(&self.slot, self.seen, Instant::now())
    }

    /// Makes its look-ups go to the store, which may have a newer entry than the near tier.
    pub(crate) fn skip_near_tier(&mut self) {
        self.skips_near_tier = true;
    }

    /// From now on its fill runs whatever `max_concurrent_fills` says.
    pub(super) fn ignore_cap(&mut self) {
        self.options.cap = None;
    }

    pub(super) fn note_vary(&mut self, vary: Option<Vary>) {
        self.vary = vary;
    }

    /// Time spent waiting for a handler says nothing against the store.
    pub(super) fn renew_budget(&mut self) {
        self.budget.renew();
    }

    /// A store that failed this request before a long wait may be back. If it isn't, its breaker
    /// is open, and asking costs nothing.
    pub(super) fn try_store_again(&mut self) {
        self.renew_budget();
        self.store_failed = false;
    }

    /// A look-up of the same key that starts afresh, with a whole budget.
    pub(crate) fn anew(&self) -> Self {
        let fresh =
            Self::new(Arc::clone(&self.engine), self.key, Arc::clone(&self.scopes), self.options);
        Self { skips_near_tier: self.skips_near_tier, reader: self.reader.clone(), ..fresh }
    }

    /// The names in the key's directory, if the last look-up found one.
    pub(crate) fn directory(&self) -> Option<&Vary> {
        self.directory.as_ref()
    }

    pub(super) fn reader(&self) -> Option<&Reader> {
        self.reader.as_ref()
    }

    /// What follows is no part of the fill that asked.
    pub(super) fn forget_reader(&mut self) {
        self.reader = None;
    }

    /// The slots of the fills that this request is a part of, innermost first.
    pub(super) fn enclosing_slots(&self) -> Vec<Key> {
        self.reader.iter().flat_map(|reader| reader.slots(self.engine.id())).collect()
    }

    pub(super) fn setback(&self) -> Option<Setback> {
        self.engine.recent_fills().setback(&self.slot)
    }

    /// Why the last response for this key was unshareable, if that was moments ago.
    pub(crate) fn last_unshareable_reason(&self) -> Option<Reason> {
        if let Setback::Unshareable(reason) = self.setback()? { Some(reason) } else { None }
    }

    pub(super) fn applicant(&self) -> Applicant<'_> {
        Applicant {
            options: &self.options,
            key: self.slot,
            arrival: self.arrival,
            deadline: self.started + self.options.max_wait,
            counters: self.engine.counters(),
        }
    }

    pub(super) fn soft_deadline(&self) -> Option<Instant> {
        self.started.checked_add(self.options.soft_timeout?)
    }

    pub(super) fn size_class(&self) -> SizeClass {
        SizeClass { handler: self.options.handler, assumed: self.options.assumed_size }
    }

    pub(super) fn slot(&self) -> Key {
        self.slot
    }

    pub(super) fn seen(&self) -> Option<Edition> {
        self.seen
    }

    pub(super) fn replaces(&self) -> Option<Edition> {
        self.replaces
    }

    pub(super) fn budget(&self) -> Budget {
        self.budget
    }

    /// Whether the store has failed this request.
    #[cfg(feature = "semantic")]
    pub(crate) fn has_lost_store(&self) -> bool {
        self.store_failed
    }

    fn check_store(&self) -> Result<(), Error> {
        match self.store_failed {
            true => Err(Error::unavailable("the cache's store has failed this request")),
            false => Ok(()),
        }
    }
}
