//! Reads inside a fill: a handler that reads a cached value, or a loader that reads another.
//!
//! What a fill makes is as old as what it read. So it [inherits](inherited) the scopes of those
//! entries, and of all that they were built from, and some of their [`ends`]. Fills that need each other must not wait for each
//! other, which [`waits`] sees to.

mod ends;
mod inherited;
mod waits;

use std::iter::successors;
use std::sync::{Arc, Mutex};

pub(crate) use self::inherited::Inherited;
pub(super) use self::waits::Waits;
use crate::store::entry::Entry;
use crate::store::extra::Source;
use crate::store::key::Key;
use crate::store::scope::Scope;
use crate::util::lock;

tokio::task_local! {
    static READER: Option<Reader>;
}

/// The fill that the current code runs in, and through it the fills around that one.
#[derive(Clone)]
pub(crate) struct Reader {
    fill: Arc<RunningFill>,
    /// `false` inside [`untracked`].
    inherits: bool,
}

struct RunningFill {
    /// Tells its cache from any other in the process.
    cache_id: u64,
    slot: Key,
    outer: Option<Reader>,
    inherited: Mutex<Inherited>,
}

/// Makes `work` a part of the fill that the current code runs in, in whichever task it is polled.
pub(crate) fn in_current_fill<F: Future>(work: F) -> impl Future<Output = F::Output> {
    READER.scope(Reader::current(), work)
}

/// Runs `work` without the page or value that is being made inheriting from what it reads.
///
/// An entry has room for 4,096 tags, keys and namespace levels. A page that reads thousands of
/// values can read them in here, and carry one tag that every write to them invalidates.
/// **Without such a tag, the page outlives their invalidation.**
///
/// ```
/// # #[cfg(all(feature = "values", feature = "axum"))] {
/// use axum::response::IntoResponse;
/// use tower_output_cache::{Cache, CacheTags, untracked};
///
/// async fn price_list(cache: Cache) -> impl IntoResponse {
///     let keys = (0..10_000).map(|id| ("price", id));
///     let prices: Vec<Option<u32>> = untracked(cache.get_values(keys)).await;
///     (CacheTags::new(["prices"]), format!("{prices:?}"))
/// }
/// # }
/// ```
#[cfg(feature = "values")]
pub async fn untracked<F: Future>(work: F) -> F::Output {
    let reader = Reader::current().map(|reader| Reader { inherits: false, ..reader });
    READER.scope(reader, work).await
}

/// Whether a read here has to be noted for a fill.
#[inline]
pub(crate) fn is_inside_fill() -> bool {
    READER.try_with(|reader| reader.as_ref().is_some_and(|reader| reader.inherits)).unwrap_or(false)
}

/// Makes the fills that the current code runs in depend on these scopes, which include these tags.
pub(crate) fn depend_on(scopes: &[Scope], tags: &[String]) {
    if let Some(reader) = Reader::current() {
        reader.each_heir(|_, inherited| inherited.add(scopes, tags));
    }
}

/// Makes the fills that the current code runs in end with something that is made now.
#[cfg(feature = "values")]
pub(crate) fn end_with(lifetime: crate::store::entry::Lifetime) {
    if let Some(reader) = Reader::current() {
        reader.each_heir(|_, inherited| inherited.add_ends(ends::Ends::of_new(lifetime)));
    }
}

/// The current code writes, which a hit on the fills that it runs in wouldn't do.
pub(crate) fn note_write() {
    if let Some(reader) = Reader::current() {
        reader.chain().for_each(|reader| lock(&reader.fill.inherited).note_write());
    }
}

impl Reader {
    pub(super) fn current() -> Option<Self> {
        READER.try_with(Clone::clone).ok().flatten()
    }

    /// The reader for a new fill of `slot`, which `outer` asked for.
    pub(super) fn of_fill(cache_id: u64, slot: Key, outer: Option<Self>) -> Self {
        let fill = RunningFill { cache_id, slot, outer, inherited: Mutex::default() };
        Self { fill: Arc::new(fill), inherits: true }
    }

    /// Runs `work` as a part of this fill.
    pub(crate) fn scope<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        READER.scope(Some(self.clone()), work)
    }

    pub(super) fn inherits(&self) -> bool {
        self.inherits
    }

    /// Looks at what this fill has inherited so far.
    pub(crate) fn with_inherited<T>(&self, look: impl FnOnce(&Inherited) -> T) -> T {
        look(&lock(&self.fill.inherited))
    }

    /// It has read `entry` from the cache `cache_id`. `source` names the entry, where the store
    /// makes that necessary. One that `is_unconfirmed` was read while its store was down.
    pub(super) fn note_read(
        &self,
        cache_id: u64,
        entry: &Entry,
        source: Option<Source>,
        is_unconfirmed: bool,
    ) {
        self.each_heir(|fill, inherited| {
            inherited.add_entry(entry, is_unconfirmed);
            if let Some(source) = source.filter(|_| fill.cache_id == cache_id) {
                inherited.add_sources(entry.content.extra.sources().chain([source]));
            }
        });
    }

    /// The slots that this fill and those around it are filling in one cache, innermost first.
    pub(super) fn slots(&self, cache_id: u64) -> impl Iterator<Item = Key> {
        let fills = self.chain().map(|reader| &reader.fill);
        fills.filter(move |fill| fill.cache_id == cache_id).map(|fill| fill.slot)
    }

    fn each_heir(&self, mut note: impl FnMut(&RunningFill, &mut Inherited)) {
        for Self { fill, .. } in self.chain().take_while(|reader| reader.inherits) {
            note(fill, &mut lock(&fill.inherited));
        }
    }

    fn chain(&self) -> impl Iterator<Item = &Self> {
        successors(Some(self), |reader| reader.fill.outer.as_ref())
    }
}
