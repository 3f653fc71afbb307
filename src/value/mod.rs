//! Any serde value, through the same engine as responses.

mod cap;
mod declare;
mod key;
mod load;
mod options;
mod rule;
mod serde_key;
mod shadow;
mod spec;

use std::convert::Infallible;
use std::fmt;
use std::marker::PhantomData;
use std::panic::Location;

use futures_util::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::cap::{Capped, LoadError, Uncapped};
pub use self::declare::{Declare, Declared};
pub use self::key::ValueKey;
use self::load::Load;
use self::rule::ValueRule;
pub use self::serde_key::SerdeKey;
use self::spec::Spec;
use crate::engine::HandlerId;
use crate::store::codec;
use crate::{Cache, Error};

/// So that the work on the answers is a small part of the store's deadline.
const KEYS_AT_ONCE: usize = 1024;
/// Values that are read in bulk are taken to be small, until one has shown otherwise.
const BULK_VALUE_SIZE: usize = 1024;

/// One cached value, from [`Cache::value`]. Set its options, then read or write it.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
/// use std::time::Duration;
///
/// let cache = tower_output_cache::Cache::memory();
/// let id = 7;
/// let name: String = cache
///     .value(("product-name", id))
///     .ttl(Duration::from_secs(60))
///     .tag(format!("product:{id}"))
///     .get_or_insert_with(|| async { "Teapot".to_owned() })
///     .await;
///
/// cache.invalidate_tag("product:7").await?; // drops the value, and pages with that tag
/// # assert_eq!(name, "Teapot");
/// # Ok(()) }
/// ```
///
/// Values have the promises of responses: invalidation is final, a burst of misses runs one
/// loader for the fleet, and a store that fails only means that the loader runs.
///
/// A page or another value that reads this one is invalidated with it, without repeating its
/// tags. In a spawned task that needs [`tracked`](crate::tracked), and
/// [`untracked`](crate::untracked) turns it off.
///
/// `M` says whether the loader may run in the [`Background`], `D` is the closure given to
/// [`declare`](Self::declare), and `C` says whether it is [`Capped`].
///
#[doc = include_str!("../manual/items/value.md")]
#[doc(alias("memoize", "read_through", "cache_aside"))]
#[must_use]
pub struct CachedValue<M = Inline, D = (), C = Uncapped> {
    spec: Spec,
    declare: D,
    mode: PhantomData<(M, C)>,
}

/// The loader runs only inside the call, so it may borrow from its caller.
#[derive(Debug)]
pub enum Inline {}

/// The loader may outlive the call, so it has to be `Send + 'static`.
#[derive(Debug)]
pub enum Background {}

impl Cache {
    /// The value at `key`.
    #[track_caller]
    pub fn value(&self, key: impl ValueKey) -> CachedValue {
        CachedValue {
            spec: Spec::new(self.clone(), key::digest(key), Location::caller()),
            declare: (),
            mode: PhantomData,
        }
    }

    /// The fresh values at `keys`, in order, in one round trip for each 1,024. The first time that
    /// an instance reads a value with tags or a namespace, it takes a second one.
    #[track_caller]
    pub fn get_values<T, I>(
        &self,
        keys: I,
    ) -> impl Future<Output = Vec<Option<T>>> + Send + use<'_, T, I>
    where
        T: Serialize + DeserializeOwned + Send,
        I: IntoIterator<Item: ValueKey>,
    {
        let site = Location::caller();
        let specs: Vec<Spec> =
            keys.into_iter().map(|key| Spec::new(self.clone(), key::digest(key), site)).collect();
        async move {
            let mut values = Vec::with_capacity(specs.len());
            for specs in specs.chunks(KEYS_AT_ONCE) {
                // Reads that are made together travel together.
                values.extend(join_all(specs.iter().map(|spec| spec.get(BULK_VALUE_SIZE))).await);
            }
            values
        }
    }
}

impl<M, D, C> CachedValue<M, D, C> {
    /// The value, if it is cached and fresh, with at least the tags and namespace given here.
    pub async fn get<T: Serialize + DeserializeOwned>(self) -> Option<T> {
        self.spec.get(HandlerId::UNKNOWN_SIZE).await
    }

    /// Replaces the value. Call it after the write to the database has committed. Pass
    /// the type that readers ask for: a `&String`, not a `&str`.
    ///
    /// It is final as an invalidation is: neither a slower loader nor a near copy brings the old
    /// value back. But the cache can't order two writers, so where they may race on one key, use
    /// [`remove`](Self::remove) and let the next reader load.
    ///
    /// # Errors
    ///
    /// If the store fails to drop the old value, or the new one doesn't survive serialization.
    /// A new value that is too large, or that the store has no room for, is only not cached.
    pub async fn set<T: Serialize + DeserializeOwned>(self, value: &T) -> Result<(), Error>
    where
        D: Declare<T>,
    {
        let spec = &self.spec;
        let encoded = codec::encode(value, spec.max_size);
        let declared = |encoded: &[u8]| spec.declared(Some(encoded), value, &self.declare);
        match encoded.map(|encoded| spec.draft(declared(&encoded), encoded)) {
            Ok(Ok(draft)) => spec.replace::<T>(draft).await,
            Ok(Err(_)) => spec.remove().await,
            Err(error) => spec.remove().await.and(Err(error)),
        }
    }

    /// Invalidates the value, of whatever type it is.
    ///
    /// # Errors
    ///
    /// If the store fails.
    pub async fn remove(self) -> Result<(), Error> {
        self.spec.remove().await
    }
}

impl<D, C> CachedValue<Inline, D, C> {
    /// The cached value, or else what `load` returns, which is then cached.
    pub async fn get_or_insert_with<T, F>(self, load: impl FnOnce() -> F) -> T
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = T>,
        D: Declare<T>,
    {
        let Ok(value) = self.read_through(|| infallible(load()), || None).await;
        value
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's own, which is neither cached nor given to another caller. Under
    /// [`max_concurrent_fills`](Self::max_concurrent_fills), also [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded).
    pub async fn try_get_or_insert_with<T, E, F>(self, load: impl FnOnce() -> F) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T, E>>,
        D: Declare<T>,
        C: LoadError<E>,
    {
        self.read_through(load, C::refusal).await
    }

    async fn read_through<T, E, F>(
        self,
        load: impl FnOnce() -> F,
        refusal: fn() -> Option<E>,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T, E>>,
        D: Declare<T>,
    {
        if let Some(value) = self.spec.peek() {
            return Ok(value);
        } else if self.spec.bypasses().await {
            let loaded = load().await;
            return loaded.inspect(|value| {
                self.spec.pass_on(&self.spec.declared(None, value, &self.declare))
            });
        }
        let rule = ValueRule { spec: self.spec, can_refresh: false };
        if rule.spec.is_shadowed() {
            return Box::pin(shadow::load(rule, self.declare, load)).await;
        }
        Box::pin(Load::<Inline, _, _, _>::new(rule, self.declare, load, refusal).answer()).await
    }
}

impl<D: Send + Sync + 'static, C> CachedValue<Background, D, C> {
    /// The cached value, or else what `load` returns. `load` may run in the background.
    pub async fn get_or_insert_with<T, F>(self, load: impl FnOnce() -> F + Send + 'static) -> T
    where
        T: Serialize + DeserializeOwned + Send + 'static,
        F: Future<Output = T> + Send + 'static,
        D: Declare<T>,
    {
        let Ok(value) = self.read_through(|| infallible(load()), || None).await;
        value
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for a loader that can fail.
    ///
    /// # Errors
    ///
    /// The loader's own, which is neither cached nor given to another caller. Under
    /// [`max_concurrent_fills`](Self::max_concurrent_fills), also [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded).
    pub async fn try_get_or_insert_with<T, E, F>(
        self,
        load: impl FnOnce() -> F + Send + 'static,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
        E: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
        D: Declare<T>,
        C: LoadError<E>,
    {
        self.read_through(load, C::refusal).await
    }

    async fn read_through<T, E, F>(
        self,
        load: impl FnOnce() -> F + Send + 'static,
        refusal: fn() -> Option<E>,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
        E: Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
        D: Declare<T>,
    {
        if let Some(value) = self.spec.peek() {
            return Ok(value);
        } else if self.spec.bypasses().await {
            let loaded = load().await;
            return loaded.inspect(|value| {
                self.spec.pass_on(&self.spec.declared(None, value, &self.declare))
            });
        }
        let rule = ValueRule { spec: self.spec, can_refresh: true };
        if rule.spec.is_shadowed() {
            return Box::pin(shadow::load(rule, self.declare, load)).await;
        }
        Box::pin(Load::<Background, _, _, _>::new(rule, self.declare, load, refusal).answer()).await
    }
}

/// What invalidates the value at `key`, and the pages that have read it.
#[cfg(feature = "write-behind")]
pub(crate) fn scope_of(key: impl ValueKey) -> crate::store::scope::Scope {
    spec::scope_of(&key::digest(key))
}

async fn infallible<T>(load: impl Future<Output = T>) -> Result<T, Infallible> {
    Ok(load.await)
}

impl<M, D, C> fmt::Debug for CachedValue<M, D, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedValue").field("ttl", &self.spec.ttl).finish_non_exhaustive()
    }
}
