//! Pauses and TTLs that the team sets for the whole fleet, with no deploy.
//!
//! They are one note in the shared store. Requests keep this instance's copy current, so an idle
//! instance sends nothing. A change is also announced in the log, so one that holds a lease needn't
//! ask at all. While any switch is on, a task reads the note each second, and puts it back if it is lost.

mod switches;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, RwLock, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

#[cfg(any(test, all(fuzzing, feature = "full")))]
pub(crate) use self::switches::fuzz;
use self::switches::{EVERYTHING, Kind, MAX_ON, Switches};
use super::remote::Remote;
use super::request;
use crate::store::entry::MAX_TTL;
use crate::store::format::wall_clock;
use crate::store::key::{Key, KeyHasher};
use crate::store::memory::{Memory, Watch};
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::telemetry::Counters;
use crate::util::{OnePerRuntime, lock};
use crate::{Error, Stats, route};

/// A copy is read again after the first of these, and not relied on after the second.
const CHECK_AFTER: Duration = Duration::from_secs(1);
const TRUSTED_FOR: Duration = Duration::from_millis(1800);
/// Two changes at once can overwrite each other in the store. Each is checked on for this long.
const CHECKS_AFTER_A_CHANGE: u32 = 5;
const NOTE_TTL: Duration = Duration::from_secs(29 * 24 * 3600);
const MAX_ROUTE_BYTES: usize = 1024;

/// What applies to a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Normal,
    Paused,
    Overridden(TtlOverride),
    /// The store has to be asked first.
    Unknown,
}

/// `None` once it is lifted, while entries that were made under it may remain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TtlOverride(pub(crate) Option<Duration>);

pub(crate) enum Change<'a> {
    /// Without a route, it is for everything.
    Pause(Option<&'a str>),
    Resume(Option<&'a str>),
    Ttl(&'a str, Option<Duration>),
}

pub(crate) struct Controls {
    /// `None` for the memory store.
    remote: Option<Weak<Remote>>,
    near_tier: Arc<Memory>,
    counters: Arc<Counters>,
    started: Instant,
    /// In microseconds after `started`: when the copy was last known to be current, plus [`CHECK_AFTER`].
    next_check: AtomicU64,
    has_effect: AtomicBool,
    in_effect: RwLock<Switches>,
    known: Mutex<Known>,
    /// Held during a request's read of the note, so that a burst of requests makes one.
    asking: tokio::sync::Mutex<()>,
    checker: OnePerRuntime,
    keeper: OnePerRuntime,
}

#[derive(Default)]
struct Known {
    switches: Switches,
    /// From before the last read of the note. It holds until a change is announced.
    watch: Option<Watch>,
    /// How many more checks have to succeed before the task may end.
    checks_owed: u32,
    is_unannounced: bool,
}

impl Controls {
    pub(super) fn new(
        remote: Option<&Arc<Remote>>,
        near_tier: &Arc<Memory>,
        counters: &Arc<Counters>,
    ) -> Arc<Self> {
        Arc::new(Self {
            remote: remote.map(Arc::downgrade),
            near_tier: Arc::clone(near_tier),
            counters: Arc::clone(counters),
            started: Instant::now(),
            next_check: AtomicU64::new(0),
            has_effect: AtomicBool::new(false),
            in_effect: RwLock::default(),
            known: Mutex::default(),
            asking: tokio::sync::Mutex::default(),
            checker: OnePerRuntime::default(),
            keeper: OnePerRuntime::default(),
        })
    }

    #[inline]
    pub(super) fn standing(
        self: &Arc<Self>,
        route: Option<&str>,
        now: Instant,
        is_leased: impl FnOnce() -> bool,
    ) -> Standing {
        if self.offset(now) >= self.next_check.load(Relaxed) && !self.check(now, is_leased()) {
            return Standing::Unknown;
        }
        self.as_last_heard(route)
    }

    #[inline]
    pub(super) fn as_last_heard(&self, route: Option<&str>) -> Standing {
        if self.has_effect.load(Relaxed) { self.find(route) } else { Standing::Normal }
    }

    fn find(&self, route: Option<&str>) -> Standing {
        let switches = self.in_effect.read().unwrap_or_else(PoisonError::into_inner);
        let is_paused = |route: Option<&str>| {
            switches.of(Kind::Pause, route.unwrap_or(route::OTHER)).next().is_some()
        };
        let is_values = route == Some(route::VALUES);
        let is_within_paused =
            |outer: Option<&str>| (outer.is_some() || is_values) && is_paused(outer);
        if is_paused(Some(EVERYTHING)) || is_paused(route) || request::has_route(is_within_paused) {
            return Standing::Paused;
        }
        let ttl = switches.of(Kind::Ttl, route.unwrap_or(route::OTHER)).max();
        ttl.map_or(Standing::Normal, |ttl| {
            Standing::Overridden(TtlOverride(ttl.value.map(Duration::from_millis)))
        })
    }

    /// Starts to bring the copy up to date. `false` if it is too old to go by meanwhile.
    #[cold]
    fn check(self: &Arc<Self>, now: Instant, is_leased: bool) -> bool {
        let known = lock(&self.known);
        let is_current =
            self.remote.is_none() || (is_leased && known.watch.as_ref().is_some_and(Watch::holds));
        if is_current {
            self.apply(&known.switches, now);
            return true;
        }
        drop(known);
        let overdue = self.offset(now).saturating_sub(self.next_check.load(Relaxed));
        let is_trusted = Duration::from_micros(overdue) < TRUSTED_FOR - CHECK_AFTER;
        if is_trusted
            && let Some(remote) = self.remote()
            && let Some(running) = remote.worker().claim(&self.checker)
        {
            let this = Arc::clone(self);
            remote.worker().spawn(async move {
                this.catch_up().await;
                drop(running);
            });
        }
        is_trusted
    }

    /// Reads the note, unless that has just been done. If the store fails, what was last heard stays.
    pub(crate) async fn catch_up(self: &Arc<Self>) {
        let _asking = self.asking.lock().await;
        if self.offset(Instant::now()) < self.next_check.load(Relaxed) {
            return;
        }
        if self.read().await.is_err() {
            self.apply(&lock(&self.known).switches, Instant::now());
        }
        self.start_keeping();
    }

    /// It applies here even on `Err`, and is then sent again.
    pub(crate) async fn change(self: &Arc<Self>, change: Change<'_>) -> Result<(), Error> {
        let (kind, name, value) = match change {
            Change::Pause(route) => (Kind::Pause, route.map(checked).transpose()?, Some(0)),
            Change::Resume(route) => (Kind::Pause, route.map(checked).transpose()?, None),
            Change::Ttl(route, _) if route.trim().eq_ignore_ascii_case(route::VALUES) => {
                return Err(Error::invalid(
                    "only a route's TTL can be overridden; values can be paused",
                ));
            }
            Change::Ttl(route, ttl) => (
                Kind::Ttl,
                Some(checked(route)?),
                ttl.map(|ttl| ttl.min(MAX_TTL).as_millis() as u64),
            ),
        };
        // So that this change is later than any that the store has, whatever the clocks say.
        let heard = self.read().await;
        {
            let (mut known, now) = (lock(&self.known), unix_millis());
            let mut switches = known.switches.clone();
            match name {
                None if value.is_none() => switches.resume_all(now),
                _ => switches.set(kind, name.unwrap_or(EVERYTHING), value, now),
            }
            if value.is_some() && switches.that_are_on().count() > MAX_ON {
                return Err(Error::invalid(
                    "a cache may have 256 pauses and TTL overrides at a time",
                ));
            }
            known.switches.merge(&switches);
            (known.checks_owed, known.is_unannounced) = (CHECKS_AFTER_A_CHANGE, true);
            self.apply(&known.switches, Instant::now());
        }
        self.start_keeping();
        heard?;
        self.synchronize().await
    }

    /// Takes from the store's copy each switch that is later there.
    async fn read(&self) -> Result<(), Error> {
        let Some(remote) = self.remote() else { return Ok(()) };
        let (key, asked_at) = (note_key(), Instant::now());
        let watch = self.near_tier.watch(&[Scope::ALL, Scope(key.short())]);
        let stored = Switches::parse(&remote.read_note(key).await?.unwrap_or_default());
        let mut known = lock(&self.known);
        known.switches.merge(&stored);
        known.watch = Some(watch);
        known.is_unannounced |= known.switches != stored;
        self.apply(&known.switches, asked_at);
        Ok(())
    }

    /// [`Self::read`], and then gives the fleet each switch that is later here.
    async fn synchronize(&self) -> Result<(), Error> {
        self.read().await?;
        let news = {
            let known = lock(&self.known);
            known.is_unannounced.then(|| known.switches.to_text())
        };
        if let (Some(text), Some(remote), key) = (news, self.remote(), note_key()) {
            remote.write_note(key, text.into(), NOTE_TTL).await?;
            let announcement = (vec![Scope(key.short())], Ending::Invalidated);
            remote.invalidate(announcement, remote.incur_debt(), true, drop).await?;
            lock(&self.known).is_unannounced = false;
        }
        Ok(())
    }

    fn apply(&self, switches: &Switches, current_at: Instant) {
        let (now, mut before) = (
            switches.in_effect(unix_millis()),
            self.in_effect.write().unwrap_or_else(PoisonError::into_inner),
        );
        if !now.that_are_on().eq(before.that_are_on()) {
            let on = |wanted| now.that_are_on().filter(move |it| it.0 == wanted);
            let paused: Vec<&str> = on(Kind::Pause).map(|it| it.1).collect();
            let ttls: Vec<(&str, Duration)> = on(Kind::Ttl).map(|it| (it.1, it.2)).collect();
            tracing::warn!(?paused, ?ttls, "the cache's pauses and TTL overrides have changed");
        }
        self.has_effect.store(!now.is_empty(), Relaxed);
        self.counters.tick(now.that_are_on().filter(|it| it.0 == Kind::Pause).count());
        *before = now;
        self.next_check.fetch_max(self.offset(current_at + CHECK_AFTER), Relaxed);
    }

    /// While a switch is on, the note must not stay lost just because this instance has no requests.
    fn start_keeping(self: &Arc<Self>) {
        let Some(remote) = self.remote().filter(|_| lock(&self.known).needs_keeping()) else {
            return;
        };
        let Some(running) = remote.worker().claim(&self.keeper) else { return };
        let this = Arc::downgrade(self);
        remote.worker().spawn(async move {
            loop {
                sleep(CHECK_AFTER).await;
                let Some(this) = this.upgrade().filter(|this| this.remote().is_some()) else {
                    return;
                };
                let has_checked = this.synchronize().await.is_ok();
                let mut known = lock(&this.known);
                known.checks_owed = known.checks_owed.saturating_sub(has_checked.into());
                if !known.needs_keeping() {
                    // Under the lock, or a change could count on this task.
                    return drop(running);
                }
            }
        });
    }

    pub(super) fn add_stats(&self, stats: &mut Stats) {
        for (kind, name, ttl) in lock(&self.known).switches.that_are_on() {
            match kind {
                Kind::Pause if name == EVERYTHING => stats.is_paused = true,
                Kind::Pause => _ = stats.paused_routes.insert(name.to_owned()),
                Kind::Ttl => _ = stats.ttl_overrides.insert(name.to_owned(), ttl),
            }
        }
    }

    fn remote(&self) -> Option<Arc<Remote>> {
        self.remote.as_ref()?.upgrade()
    }

    #[inline]
    fn offset(&self, time: Instant) -> u64 {
        let since = time.saturating_duration_since(self.started);
        since.as_secs() * 1_000_000 + u64::from(since.subsec_micros())
    }
}

impl Known {
    fn needs_keeping(&self) -> bool {
        self.checks_owed > 0 || self.is_unannounced || self.switches.that_are_on().next().is_some()
    }
}

fn checked(route: &str) -> Result<&str, Error> {
    let route = route.trim();
    let is_pattern =
        route.starts_with('/') && !route.contains('?') && route.len() <= MAX_ROUTE_BYTES;
    let is_group =
        [route::OTHER, route::VALUES].iter().any(|name| route.eq_ignore_ascii_case(name));
    let advice = "a route is a pattern of up to 1,024 bytes as the statistics show it, such as `/products/{id}`, \
        `(values)` or `(other)`, without a method, a host or a query";
    (is_pattern || is_group).then_some(route).ok_or_else(|| Error::invalid(advice))
}

fn note_key() -> Key {
    KeyHasher::new("controls").finish()
}

fn unix_millis() -> u64 {
    wall_clock().as_millis() as u64
}
