//! Finds the node that serves a partition, and shares connections to it.
//!
//! The `redis` crate's Cluster and managed connections reconnect and resend unseen. Validity is
//! tied to the server process behind a connection, and a stamp's token may be sent only once, so
//! the cache routes plain connections itself.

use std::collections::HashMap;
use std::io::ErrorKind as Io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{Client, ConnectionAddr, ConnectionInfo, ErrorKind, RedisError, RedisResult};
use tokio::time::timeout;

use super::dial::{Dialer, introduce};
use super::errors::{PART_OF_A_CLUSTER, io_error, with_address};
use super::login::Rotation;
use super::mistakes;
use super::servers::{RedisServers, Topology};
use super::slots::{Address, list_shards};
use crate::store::net::{Logins, sniff};
use crate::util::lock;

/// The least time that one sentinel or seed has to answer before the next is asked.
const SHORTEST_GUIDE_TIMEOUT: Duration = Duration::from_millis(500);
/// That time doubles whenever none answers within it, since they may be far away.
const LONGEST_GUIDE_TIMEOUT: Duration = Duration::from_secs(16);
const MAX_KNOWN_NODES: usize = 64;

type Shared = Arc<tokio::sync::Mutex<Weak<Node>>>;

/// Commands that block get a connection apart from the requests'.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Lane {
    Main,
    /// Following the log.
    Feed,
    /// Invalidations that wait for replicas.
    Confirmed,
    /// Finding out whether the server answers while a large transfer holds up the main lane.
    Ping,
    /// Asking sentinels and seeds.
    Guide,
}

/// A connection to one server process. It never reconnects.
pub(super) struct Node {
    pub(super) connection: MultiplexedConnection,
    /// Empty if the server won't say.
    pub(super) run_id: String,
    retired: AtomicBool,
    /// The failover that was the latest when this was opened.
    era: usize,
}

impl Node {
    /// Makes every user of this connection open a new one.
    pub(super) fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Nodes {
    topology: Topology,
    dialer: Dialer,
    /// Until a server has answered, a failure may be a mistake in the URL.
    has_connected: AtomicBool,
    usual_guide_timeout: Duration,
    guide_timeout: Mutex<Duration>,
    open: Mutex<HashMap<(String, Lane), Shared>>,
    /// The sentinel or seed to ask first.
    guide: AtomicUsize,
    /// Keeps the connection to it open.
    guide_node: Mutex<Option<Arc<Node>>>,
    /// A Cluster's primaries, which serve as seeds too; or the primary that a sentinel last named.
    known: Mutex<Vec<Address>>,
    /// How many failovers have been seen.
    era: AtomicUsize,
}

impl Nodes {
    pub(super) fn new(
        servers: RedisServers,
        timeout: Duration,
        logins: Option<Logins>,
    ) -> Arc<Self> {
        #[cfg(feature = "redis-tls")]
        if servers.uses_tls() && rustls::crypto::CryptoProvider::get_default().is_none() {
            // The `redis` crate can only use the process's default. Losing a race to set it is fine.
            #[allow(
                deprecated,
                reason = "ring builds anywhere; an app can install another provider first"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        #[cfg(feature = "redis-tls")]
        if servers.accepts_any_certificate() {
            crate::store::net::warn_of_insecure_tls();
        }
        let usual_guide_timeout = SHORTEST_GUIDE_TIMEOUT.max(timeout / 4);
        Arc::new(Self {
            dialer: Dialer::new(logins.map(Rotation::new), servers.tls_host_name()),
            has_connected: AtomicBool::new(false),
            usual_guide_timeout,
            guide_timeout: Mutex::new(usual_guide_timeout),
            topology: servers.0,
            open: Mutex::default(),
            guide: AtomicUsize::new(0),
            guide_node: Mutex::default(),
            known: Mutex::default(),
            era: AtomicUsize::new(0),
        })
    }

    pub(super) fn rotation(&self) -> Option<&Rotation> {
        self.dialer.rotation.as_ref()
    }

    /// The open connections that have a login from the [`Self::rotation`].
    pub(super) async fn logged_in(&self) -> Vec<Arc<Node>> {
        let open: Vec<Shared> = lock(&self.open)
            .iter()
            .filter(|((_, lane), _)| !self.leads_to_a_sentinel(*lane))
            .map(|(_, shared)| Arc::clone(shared))
            .collect();
        let mut nodes = Vec::new();
        for shared in open {
            // One that is being opened may have the old login.
            nodes.extend(shared.lock().await.upgrade());
        }
        nodes
    }

    fn leads_to_a_sentinel(&self, lane: Lane) -> bool {
        lane == Lane::Guide && matches!(self.topology, Topology::Sentinel { .. })
    }

    pub(super) fn is_current(&self, node: &Node) -> bool {
        !node.retired.load(Ordering::Relaxed) && !self.has_failed_over_since(node)
    }

    pub(super) fn has_failed_over_since(&self, node: &Node) -> bool {
        node.era != self.era()
    }

    fn era(&self) -> usize {
        self.era.load(Ordering::Relaxed)
    }

    /// Makes every link find its node anew.
    pub(super) fn retire_all(&self) {
        self.era.fetch_add(1, Ordering::Relaxed);
    }

    /// A connection to the node that serves `slot`, or to the one that a redirection named.
    pub(super) async fn serving(
        &self,
        slot: u16,
        moved: Option<Address>,
        lane: Lane,
    ) -> RedisResult<Arc<Node>> {
        let mut era = self.era();
        let server = match (&self.topology, moved) {
            (Topology::Single(_), Some(_)) => {
                return Err((ErrorKind::InvalidClientConfig, PART_OF_A_CLUSTER).into());
            }
            (Topology::Single(client), None) => client.get_connection_info().clone(),
            (Topology::Cluster { seeds }, moved) => {
                let first = seeds.first().ok_or_else(no_guides)?;
                let address = match moved.filter(|(host, _)| !host.is_empty()) {
                    Some(address) => address,
                    None => self.ask_cluster(seeds, first, slot).await?,
                };
                at(first, address)
            }
            (Topology::Sentinel { sentinels, service, primary }, _) => {
                let address;
                (address, era) = self.ask_sentinels(sentinels, service).await?;
                at(primary, address)
            }
        };
        let node = self.unless_mistaken(&server, self.connect(server.clone(), lane, era)).await?;
        self.has_connected.store(true, Ordering::Relaxed);
        Ok(node)
    }

    /// Runs an attempt to reach `server`. If that fails before any has succeeded, it looks for why.
    async fn unless_mistaken<T>(
        &self,
        server: &ConnectionInfo,
        attempt: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        if self.has_connected.load(Ordering::Relaxed) {
            return attempt.await;
        }
        // A server that answers with an error has understood the question.
        let answered = async {
            match attempt.await {
                Err(error) if error.is_io_error() => Err(error),
                answer => Ok(answer),
            }
        };
        let is_sentinel = matches!(self.topology, Topology::Sentinel { .. });
        let mistake = mistakes::find(&self.dialer, server, is_sentinel);
        Box::pin(sniff::or_mistake(answered, mistake)).await?
    }

    /// `era` is the one in which the address was learned, so a failover since then retires it.
    async fn connect(
        &self,
        server: ConnectionInfo,
        lane: Lane,
        era: usize,
    ) -> RedisResult<Arc<Node>> {
        let shared = {
            let mut open = lock(&self.open);
            open.retain(|_, node| {
                Arc::strong_count(node) > 1
                    || node.try_lock().is_ok_and(|node| node.strong_count() > 0)
            });
            Arc::clone(open.entry((server.addr().to_string(), lane)).or_default())
        };
        let mut shared = shared.lock().await;
        if let Some(node) = shared.upgrade().filter(|node| node.era == era && self.is_current(node))
        {
            return Ok(node);
        }
        let address = server.addr().clone();
        let located = |error| with_address(error, &address);
        let mut connection =
            self.dialer.dial(&server, self.leads_to_a_sentinel(lane)).await.map_err(located)?;
        let run_id = match lane {
            Lane::Guide => String::new(),
            _ => introduce(&mut connection).await.map_err(located)?,
        };
        let node = Arc::new(Node { connection, run_id, retired: AtomicBool::new(false), era });
        *shared = Arc::downgrade(&node);
        Ok(node)
    }

    /// Puts a question to one guide after another until one answers it.
    async fn ask<T, F: Future<Output = RedisResult<T>>>(
        &self,
        guides: &[ConnectionInfo],
        question: impl Fn(MultiplexedConnection, ConnectionAddr) -> F,
    ) -> RedisResult<T> {
        let (first, limit) = (self.guide.load(Ordering::Relaxed), *lock(&self.guide_timeout));
        let (mut failure, mut silent): (Option<RedisError>, usize) = (None, 0);
        for index in (first..first + guides.len()).map(|index| index % guides.len()) {
            // Set beforehand, since the caller's deadline may end the wait for this one.
            self.guide.store(index + 1, Ordering::Relaxed);
            let (guide, mut asked) = (&guides[index], None);
            let answer = async {
                let node =
                    asked.insert(self.connect(guide.clone(), Lane::Guide, self.era()).await?);
                let answer = question(node.connection.clone(), guide.addr().clone()).await;
                answer.map_err(|error| with_address(error, guide.addr()))
            };
            let answer = timeout(limit, self.unless_mistaken(guide, answer)).await;
            silent += usize::from(answer.is_err());
            match answer.unwrap_or_else(|_| Err(io_error(Io::TimedOut, "no answer in time"))) {
                Ok(answer) => {
                    self.guide.store(index, Ordering::Relaxed);
                    *lock(&self.guide_node) = asked;
                    *lock(&self.guide_timeout) = self.usual_guide_timeout;
                    return Ok(answer);
                }
                // A guide's refusal says more than another's silence.
                Err(error) => {
                    failure = failure.filter(|first| !first.is_io_error()).or(Some(error))
                }
            }
            if let Some(node) = asked {
                node.retire();
            }
        }
        if silent > 0 {
            *lock(&self.guide_timeout) = LONGEST_GUIDE_TIMEOUT.min(2 * limit);
        }
        Err(failure.unwrap_or_else(no_guides))
    }

    async fn ask_cluster(
        &self,
        seeds: &[Client],
        first: &Client,
        slot: u16,
    ) -> RedisResult<Address> {
        let mut guides = settings(seeds);
        guides.extend(lock(&self.known).iter().map(|address| at(first, address.clone())));
        self.ask(&guides, |connection, guide| async move {
            let shards = list_shards(connection, &guide).await?;
            let mut primaries: Vec<Address> =
                shards.iter().map(|(_, address)| address.clone()).collect();
            primaries.sort();
            primaries.dedup();
            primaries.truncate(MAX_KNOWN_NODES);
            *lock(&self.known) = primaries;
            let serving = shards.into_iter().find(|(slots, _)| slots.contains(&i64::from(slot)));
            let (_, address) = serving
                .ok_or_else(|| io_error(Io::Other, format!("no node serves slot {slot}")))?;
            Ok(address)
        })
        .await
    }

    /// The primary, and the era that it belongs to.
    async fn ask_sentinels(
        &self,
        sentinels: &[Client],
        service: &str,
    ) -> RedisResult<(Address, usize)> {
        let question = |mut connection: MultiplexedConnection, _| async move {
            let mut command = redis::cmd("SENTINEL");
            command.arg("GET-MASTER-ADDR-BY-NAME").arg(service);
            let primary: Option<Address> = command.query_async(&mut connection).await?;
            let unknown =
                (ErrorKind::InvalidClientConfig, "the sentinel doesn't know this service name");
            primary.ok_or(unknown.into())
        };
        let primary: Address = self.ask(&settings(sentinels), question).await?;
        let mut known = lock(&self.known);
        if known.first().is_some_and(|known| *known != primary) {
            tracing::info!(
                host = primary.0,
                port = primary.1,
                "Sentinel names a new Redis primary"
            );
            self.retire_all();
        }
        *known = vec![primary.clone()];
        Ok((primary, self.era()))
    }

    /// Asks the sentinels whether the primary has changed. Without them it stays as it is.
    pub(super) async fn check_primary(&self) {
        if let Topology::Sentinel { sentinels, service, .. } = &self.topology {
            let _ = self.ask_sentinels(sentinels, service).await;
        }
    }
}

/// The settings of `client` for another address.
fn at(client: &Client, (host, port): Address) -> ConnectionInfo {
    let server = client.get_connection_info().clone();
    let address = match server.addr().clone() {
        ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
            ConnectionAddr::TcpTls { host, port, insecure, tls_params }
        }
        _ => ConnectionAddr::Tcp(host, port),
    };
    server.set_addr(address)
}

fn settings(clients: &[Client]) -> Vec<ConnectionInfo> {
    clients.iter().map(|client| client.get_connection_info().clone()).collect()
}

fn no_guides() -> RedisError {
    (ErrorKind::InvalidClientConfig, "no seed or sentinel was given").into()
}
