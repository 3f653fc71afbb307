//! [`CacheBuilder`]: a cache's settings, and the choice of its store.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::engine::{
    BackgroundWork, ContextHook, DEFAULT_GRACE, Engine, Purge, PurgeHook, RemoteSettings,
};
use crate::policy::checks::Checks;
use crate::policy::credentials::Credentials;
use crate::store::feed::MAX_LEASE;
#[cfg(any(feature = "redis", feature = "memcached"))]
use crate::store::net::{Login, Logins};
#[cfg(feature = "redis")]
use crate::store::redis::{self, RedisOptions, RedisServers};
use crate::store::url::StoreUrl;
use crate::store::{SharedStore, kv};
use crate::telemetry::Counters;
use crate::util::BoxFuture;
use crate::{Cache, Error, Store};

const MAX_PREFIX_LENGTH: usize = 128;
/// Braces would choose a Cluster slot, and Memcached's keys have no spaces.
const ESCAPED_IN_PREFIX: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'{').add(b'}');
const SHORTEST_LEASE: Duration = Duration::from_millis(50);
const LONGEST_TIMEOUT: Duration = Duration::from_secs(60);
const SHORTEST_IDLE_TIME: Duration = Duration::from_secs(1);

/// A cache's settings, from [`Cache::builder`].
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
/// # let url = "memory:";
/// use tower_output_cache::Cache;
///
/// let cache = Cache::builder().prefix("shop").near_capacity(256 << 20).connect(url).await?;
/// # Ok(()) }
/// ```
///
/// Settings that a store has no use for are ignored, so one builder serves any URL.
#[derive(Clone, Debug)]
#[must_use]
pub struct CacheBuilder {
    prefix: String,
    version: String,
    memory_capacity: u64,
    remote: RemoteSettings,
    credentials: Credentials,
    context_hook: ContextHook,
    purge_hook: Option<PurgeHook>,
    purge_interval: Duration,
    replica_lag: Duration,
    on_connect: Option<Arc<dyn OnConnect>>,
    checks: Checks,
    audit_grace: Duration,
    cache_status: bool,
    #[cfg(feature = "redis")]
    redis: RedisOptions,
    #[cfg(any(feature = "redis", feature = "memcached"))]
    logins: Option<Logins>,
    mistake: Option<Error>,
}

/// An addition that has to start before `connect` returns, and can make it fail.
pub(crate) trait OnConnect: fmt::Debug + Send + Sync {
    fn start<'a>(
        &'a self,
        cache: &'a Cache,
        settings: Settings,
    ) -> BoxFuture<'a, Result<(), Error>>;
}

/// What such an addition learns of the builder.
#[cfg_attr(not(feature = "postgres"), expect(dead_code, reason = "only an addition reads it"))]
pub(crate) struct Settings {
    #[cfg_attr(
        all(feature = "postgres", not(feature = "metrics")),
        expect(dead_code, reason = "it is a label")
    )]
    pub(crate) prefix: String,
    pub(crate) idle_after: Duration,
    pub(crate) replica_lag: Duration,
    pub(crate) purges_a_cdn: bool,
}

impl Default for CacheBuilder {
    fn default() -> Self {
        Self {
            prefix: "toc".to_owned(),
            version: String::new(),
            memory_capacity: 64 << 20,
            remote: RemoteSettings {
                timeout: Duration::from_millis(250),
                near_capacity: 64 << 20,
                near_lease: Duration::from_secs(1),
                idle_after: Duration::from_secs(3),
                compress_above: 1024,
            },
            credentials: Credentials::default(),
            context_hook: ContextHook::default(),
            purge_hook: None,
            purge_interval: Duration::from_millis(100),
            replica_lag: Duration::ZERO,
            on_connect: None,
            checks: Checks::default(),
            audit_grace: DEFAULT_GRACE,
            cache_status: true,
            #[cfg(feature = "redis")]
            redis: RedisOptions::default(),
            #[cfg(any(feature = "redis", feature = "memcached"))]
            logins: None,
            mistake: None,
        }
    }
}

impl CacheBuilder {
    /// Starts every key in a shared store, followed by `:`. Caches with different prefixes share
    /// nothing. The default is `toc`.
    pub fn prefix(mut self, prefix: impl AsRef<str>) -> Self {
        self.prefix = utf8_percent_encode(prefix.as_ref(), ESCAPED_IN_PREFIX).to_string();
        let fits = (1..=MAX_PREFIX_LENGTH).contains(&self.prefix.len());
        self.require(fits, "the prefix must have 1 to 128 bytes, once percent-encoded")
    }

    /// Goes into the key of every page and value, so that a release has entries of its own. Tags, namespaces,
    /// paths and values' keys stay shared, so old and new instances see each other's invalidations.
    ///
    /// ```
    /// let builder = tower_output_cache::Cache::builder().version(env!("CARGO_PKG_VERSION"));
    /// ```
    #[doc(alias = "deploy", alias = "release")]
    pub fn version(mut self, text: impl AsRef<str>) -> Self {
        text.as_ref().trim().clone_into(&mut self.version);
        self
    }

    /// The size of the memory store: 64 MiB by default.
    pub fn memory_capacity(mut self, bytes: usize) -> Self {
        self.memory_capacity = bytes as u64;
        self
    }

    /// The size of the near tier, this process's copy of the hot entries in Redis: 64 MiB by
    /// default. Zero turns it off.
    #[doc(alias("l1", "local_cache"))]
    pub fn near_capacity(mut self, bytes: usize) -> Self {
        self.remote.near_capacity = bytes as u64;
        self
    }

    /// How long the near tier may serve without hearing from Redis, which is also how long an
    /// invalidation waits for an instance that died: 1 s by default, from 50 ms to 60 s.
    pub fn near_lease(mut self, lease: Duration) -> Self {
        self.remote.near_lease = lease;
        self.require(
            (SHORTEST_LEASE..=MAX_LEASE).contains(&lease),
            "the near lease must be from 50 ms to 60 s",
        )
    }

    /// How long an instance goes without reading before it sends Redis few or no commands of its
    /// own: 3 s by default, and at least 1 s. `Duration::MAX` keeps it awake.
    ///
    /// It then gives up its lease, so that no invalidation waits for it, and reads from Redis. Two
    /// reads within a second bring its near tier back, with the copies that are still valid. It also
    /// stops asking a database that it follows, and catches up before its next answer.
    ///
    #[doc = include_str!("manual/items/idle_after.md")]
    pub fn idle_after(mut self, time: Duration) -> Self {
        self.remote.idle_after = time;
        self.require(time >= SHORTEST_IDLE_TIME, "`idle_after` must be at least 1 s")
    }

    /// The deadline of each call to the store, and the most that one request spends on it:
    /// 250 ms by default, up to 60 s. A miss needs two round trips within it on Redis, six on
    /// Memcached, and five calls to a store of your own. Time in which this process is busy, or a
    /// call waits its turn behind others, doesn't count.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.remote.timeout = timeout;
        self.require(
            !timeout.is_zero() && timeout <= LONGEST_TIMEOUT,
            "the timeout must be above zero and at most 60 s",
        )
    }

    /// Compresses bodies of more than this many bytes in a shared store: 1 KiB by default.
    /// `usize::MAX` turns compression off.
    ///
    /// It uses zstd at level 1. The memory store and the near tier hold entries uncompressed. So does a
    /// shared store if the entry has a `Content-Encoding`, is an image, audio, video, a web font or an
    /// archive, would shrink by less than an eighth, or is over 16 MiB.
    ///
    /// An instance without this feature takes a compressed entry for a miss, and its fill then stores one
    /// that all can read.
    #[cfg(feature = "compression")]
    pub fn compress_above(mut self, bytes: usize) -> Self {
        self.remote.compress_above = bytes;
        self
    }

    /// Adds a request header that says who is asking, beside `Authorization`, `Cookie` and
    /// `X-Api-Key`.
    pub fn credential_header(mut self, name: impl AsRef<str>) -> Self {
        let parsed = HeaderName::try_from(name.as_ref());
        let valid = parsed.is_ok();
        parsed.into_iter().for_each(|name| self.credentials.add_header(name));
        self.require(
            valid,
            &format!("the credential header {:?} is not a header name", name.as_ref()),
        )
    }

    /// Says that only these cookies name a user. A name may end in `*`. By default any cookie may,
    /// so one for analytics makes every browser bypass the cache.
    ///
    /// Other cookies then cause no bypass and are not in a user's key. A handler whose response may
    /// be stored doesn't get them either, unless the policy has a
    /// [`key_cookie`](crate::CachePolicy::key_cookie) for them. So a cookie that you forgot can't
    /// put one user's page in everyone's entry. Layers outside the policy still see every cookie:
    /// list each one that such a layer takes a user from.
    pub fn credential_cookies(mut self, names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let names: Vec<String> = names.into_iter().map(|name| name.as_ref().to_owned()).collect();
        let is_malformed = |name: &String| {
            name.is_empty()
                || name.contains(|sign: char| sign.is_whitespace() || ";=,".contains(sign))
        };
        let valid = !names.iter().any(is_malformed);
        self.credentials.add_cookies(names);
        // The text is not repeated, since it may be a whole cookie with its value.
        self.require(
            valid,
            "`credential_cookies` takes each name by itself, without `=`, `;`, `,` or spaces",
        )
    }

    /// Carries a request's context, such as its task-locals, into the work that outlives it:
    /// a refresh, an audit, a fill that is finished in the background, or a write whose client has hung up.
    /// Without this, such work has the request and its tracing span, and no task-local.
    ///
    /// `wrap` is called inside the request, where it can read the context. It returns a future that
    /// runs the work in that context, and that is dropped unpolled if no such work turns up.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
    /// tokio::task_local!(static LANGUAGE: &'static str);
    ///
    /// let cache = tower_output_cache::Cache::builder()
    ///     .background_context(|work| {
    ///         let language = LANGUAGE.try_get().unwrap_or("en");
    ///         LANGUAGE.scope(language, work)
    ///     })
    ///     .connect("memory:")
    ///     .await?;
    /// # Ok(()) }
    /// ```
    ///
    /// If `wrap` panics, the request is answered all the same, and nothing is filled for it in the
    /// background. A later call replaces the hook.
    pub fn background_context<F: Future<Output = ()> + Send + 'static>(
        mut self,
        wrap: impl Fn(BackgroundWork) -> F + Send + Sync + 'static,
    ) -> Self {
        self.context_hook = ContextHook::new(wrap);
        self
    }

    /// Passes each of this instance's invalidations and soft purges on to a CDN, once it has taken
    /// effect here. `hook` gets them in batches, one at a time, on the app's runtime.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
    /// use tower_output_cache::{Cache, Purge};
    ///
    /// async fn purge(batch: Purge) -> std::io::Result<()> {
    ///     println!("ask the CDN to purge {:?}", batch.tags());
    ///     Ok(())
    /// }
    ///
    /// let cache = Cache::builder().purge_with(purge).connect("memory:").await?;
    /// cache.invalidate_tag("product:7").await?;
    /// cache.purged().await?; // only if you want to wait for the CDN
    /// # Ok(()) }
    /// ```
    ///
    #[doc = include_str!("manual/items/purge_with.md")]
    #[doc(alias("cdn", "fastly", "cloudflare", "varnish"))]
    pub fn purge_with<F, E>(mut self, hook: impl Fn(Purge) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        self.purge_hook = Some(PurgeHook::new(hook));
        self
    }

    /// The pause after each batch of [`purge_with`](Self::purge_with), in which the next one gathers:
    /// 100 ms by default, and at most 60 s. Raise it for a CDN that limits the rate of purges.
    pub fn purge_interval(mut self, interval: Duration) -> Self {
        self.purge_interval = interval;
        self.require(interval <= LONGEST_TIMEOUT, "`purge_interval` must be at most 60 s")
    }

    /// For handlers that read from a database's replica, which is at most `window` behind: up to 60 s.
    /// Each invalidation is made again after that time, so nothing that was filled from old data
    /// outlasts it.
    ///
    /// The instance that invalidated makes the second one, and [`shutdown`](Cache::shutdown) waits for it.
    /// If that process is killed within the window, such an entry can last until its TTL ends.
    pub fn replica_lag(mut self, window: Duration) -> Self {
        self.replica_lag = window;
        self.require(window <= LONGEST_TIMEOUT, "`replica_lag` must be at most 60 s")
    }

    /// [`CachePolicy::audit`](crate::CachePolicy::audit) for every policy that doesn't set its own.
    pub fn audit(mut self, fraction: f64) -> Self {
        match self.checks.set_audit(fraction) {
            Ok(()) => self,
            Err(mistake) => self.require(false, &mistake),
        }
    }

    /// How long a write may take from its commit until it has invalidated: 1 s by default, and at
    /// most 60 s. An entry that differs from its handler's answer is excused if it goes within this time.
    pub fn audit_grace(mut self, grace: Duration) -> Self {
        self.audit_grace = grace;
        self.require(grace <= LONGEST_TIMEOUT, "`audit_grace` must be at most 60 s")
    }

    /// [`CachePolicy::shadow`](crate::CachePolicy::shadow) for the whole cache, values included: every
    /// loader runs, and `get` finds nothing. Invalidations still reach the instances that do serve.
    pub fn shadow(mut self) -> Self {
        self.checks.shadow = true;
        self
    }

    /// Whether responses carry `Cache-Status`. They do by default.
    pub fn cache_status(mut self, enabled: bool) -> Self {
        self.cache_status = enabled;
        self
    }

    /// Keeps entries when Redis restarts or fails over. By default they are dropped, since an old
    /// snapshot or a lagging replica can bring invalidated ones back. Set it on every instance.
    ///
    /// Each instance then remembers the recent invalidations. Before it reads from the returning
    /// server, it replays those that the server lacks, or clears the cache if it can't tell.
    ///
    /// **This weakens the promise that an invalidation is final.** One that the server lacks and no
    /// running instance has heard of is lost, and an instance that didn't hear of one can serve the
    /// old entry until another has replayed it.
    ///
    #[doc = include_str!("manual/items/keep_after_restart.md")]
    #[cfg(feature = "redis")]
    pub fn keep_after_restart(mut self, keep: bool) -> Self {
        self.redis.keep_after_restart = keep;
        self
    }

    /// Makes an invalidation fail unless this many replicas confirm it (`WAIT`) within half the
    /// [`timeout`](Self::timeout). Until they do, the instance answers uncached. With all the
    /// replicas, it also catches an invalidation sent to a primary that has just been replaced.
    #[cfg(feature = "redis")]
    pub fn wait_for_replicas(mut self, replicas: u32) -> Self {
        self.redis.replicas = replicas;
        self
    }

    /// Makes every read a script that only the primary can run. It is for an endpoint that sends
    /// plain reads to replicas, where a read could otherwise be as old as the replica's lag. It
    /// costs Redis more for each read.
    ///
    #[doc = include_str!("manual/items/read_from_primary.md")]
    #[cfg(feature = "redis")]
    pub fn read_from_primary(mut self, enabled: bool) -> Self {
        self.redis.read_from_primary = enabled;
        self
    }

    /// Takes the store's user and password from `provider` in place of the URL, for a token that
    /// expires or a password that is rotated.
    ///
    /// ```no_run
    /// # #[tokio::main] async fn main() -> Result<(), tower_output_cache::Error> {
    /// use std::time::Duration;
    ///
    /// use tower_output_cache::{Cache, Login};
    ///
    /// async fn login() -> std::io::Result<Login> {
    ///     let token = tokio::fs::read_to_string("/run/secrets/redis-token").await?;
    ///     Ok(Login::new("shop", token.trim()).valid_for(Duration::from_secs(900)))
    /// }
    ///
    /// let cache = Cache::builder().login_with(login).connect("redis://cache.internal").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// It is called for each new connection, at most once a second for those that open together,
    /// and before a login [expires](Login::valid_for). Sentinels keep their own credentials.
    ///
    /// It runs on the cache's thread, so it must not block. If it fails, panics or takes over 10 s,
    /// open connections carry on, new ones count as an outage, and it is called again.
    #[cfg(any(feature = "redis", feature = "memcached"))]
    pub fn login_with<F, E>(mut self, provider: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Login, E>> + Send + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        self.logins = Some(Logins::new(provider));
        self
    }

    /// Makes the cache at `url`.
    ///
    /// | Store | URL |
    /// | --- | --- |
    /// | This process | `memory:` |
    /// | None: [`Cache::disabled`] | `off:` |
    /// | Redis | `redis://[user:password@]host[:port][/database]` |
    /// | Over a socket | `redis+unix:///path[?db=1&user=name&pass=password]` |
    /// | Cluster | `redis+cluster://[user:password@]host1:port,host2:port` |
    /// | Sentinel | `redis+sentinel://[user:password@]host1,host2/service[/database][?sentinel_username=name&sentinel_password=password]` |
    /// | Memcached | `memcached://[user:password@]host1[:port],host2[:port]` or `memcached+unix:///path` |
    ///
    /// `valkey` may stand for `redis`. `rediss` and `valkeys` use TLS, with the `redis-tls` feature.
    /// Memcached needs the `memcached` feature, and `memcacheds` the `memcached-tls` feature. A TLS
    /// URL that ends in `#insecure` accepts any certificate.
    ///
    /// A store that is down, overloaded or over its quota is no error: the cache logs that, passes requests through,
    /// and starts caching when the store is up.
    ///
    #[doc = include_str!("manual/items/connect.md")]
    ///
    /// # Errors
    ///
    /// If a setting or the URL is malformed, or the store turns down the credentials, the
    /// database or the commands that the cache needs. Also if the endpoint is one that the cache
    /// can't keep its promises on, such as one name for several Memcached servers.
    pub async fn connect(self, url: impl AsRef<str>) -> Result<Cache, Error> {
        self.check()?;
        match StoreUrl::parse(url.as_ref())? {
            StoreUrl::Memory => self.start(self.clone().in_memory()).await,
            StoreUrl::Off => Ok(self.disabled()),
            #[cfg(feature = "redis")]
            StoreUrl::Redis(servers) => self.connect_redis(*servers).await,
            #[cfg(feature = "memcached")]
            StoreUrl::Memcached(url) => {
                let store = crate::store::memcached::open(url, &self.prefix, self.logins.clone())?;
                self.connect_to(store).await
            }
        }
    }

    /// Makes the cache on a `redis::Client` that you configured, for example with a private CA or
    /// a client certificate, or on several as [`RedisServers`].
    ///
    /// # Errors
    ///
    /// As for [`connect`](Self::connect).
    #[cfg(feature = "redis")]
    pub async fn connect_redis(self, servers: impl Into<RedisServers>) -> Result<Cache, Error> {
        let RemoteSettings { timeout, idle_after, .. } = self.remote;
        let options =
            RedisOptions { timeout, idle_after, logins: self.logins.clone(), ..self.redis };
        let store = redis::open(servers.into(), &self.prefix, options);
        self.connect_to(store).await
    }

    /// Makes the cache on a [`Store`] of your own.
    ///
    /// # Errors
    ///
    /// If a setting is malformed. A store that fails is no error, as for [`connect`](Self::connect).
    pub async fn connect_store(self, store: impl Store) -> Result<Cache, Error> {
        let store = kv::open(vec![store], &self.prefix, |_| 0, None);
        self.connect_to(store).await
    }

    async fn connect_to(self, store: SharedStore) -> Result<Cache, Error> {
        self.check()?;
        let engine = Engine::connect(store, self.remote, Counters::new(&self.prefix)).await?;
        self.start(self.clone().finish(engine, false)).await
    }

    async fn start(&self, cache: Cache) -> Result<Cache, Error> {
        let Some(addition) = &self.on_connect else { return Ok(cache) };
        let settings = Settings {
            prefix: self.prefix.clone(),
            idle_after: self.remote.idle_after,
            replica_lag: self.replica_lag,
            purges_a_cdn: self.purge_hook.is_some(),
        };
        addition.start(&cache, settings).await.map(|()| cache)
    }

    /// There is room for one, and `mistake` is what a second call is told.
    #[cfg(feature = "postgres")]
    pub(crate) fn on_connect(mut self, addition: impl OnConnect + 'static, mistake: &str) -> Self {
        let is_first = self.on_connect.replace(Arc::new(addition)).is_none();
        self.require(is_first, mistake)
    }

    pub(crate) fn in_memory(self) -> Cache {
        let engine = Engine::in_memory(self.memory_capacity, Counters::new(&self.prefix));
        self.finish(engine, false)
    }

    pub(crate) fn disabled(self) -> Cache {
        let engine = Engine::in_memory(0, Counters::new(&self.prefix));
        self.finish(engine, true)
    }

    fn finish(self, engine: Engine, is_disabled: bool) -> Cache {
        let engine = engine
            .with_context_hook(self.context_hook)
            .with_purge_hook(self.purge_hook, self.purge_interval)
            .with_replica_lag(if is_disabled { Duration::ZERO } else { self.replica_lag })
            .with_audit_grace(self.audit_grace);
        Cache::new(
            engine,
            &self.version,
            self.credentials,
            self.checks,
            self.cache_status,
            is_disabled,
        )
    }

    fn require(mut self, condition: bool, rule: &str) -> Self {
        if !condition {
            self.mistake.get_or_insert_with(|| Error::invalid(rule.to_owned()));
        }
        self
    }

    fn check(&self) -> Result<(), Error> {
        self.mistake.clone().map_or(Ok(()), Err)
    }
}
