//! A partition's connection: opened on demand, greeted, and replaced when it breaks or the
//! partition moves.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use redis::{Cmd, ErrorKind, FromRedisValue, RedisResult, ServerErrorKind as Server};

use super::errors::{classify, is_demotion, is_in_moving_slot};
use super::journal::{Greeting, Journal};
use super::names::Names;
use super::nodes::{Lane, Node, Nodes};
use super::scripts::{self, Script};
use super::slots::Address;
use crate::Error;
use crate::store::scope::Scope;
use crate::store::token::Token;
use crate::store::{Position, RECORD_SCOPES};
use crate::util::lock;

/// While a slot migrates, a command whose keys are on both nodes can only be tried again.
const MIGRATION_PAUSE: Duration = Duration::from_millis(5);
const MAX_REDIRECTIONS: usize = 4;

pub(super) struct Link {
    pub(super) names: Names,
    nodes: Arc<Nodes>,
    lane: Lane,
    /// Set under `keep_after_restart`. A partition's links share it.
    pub(super) journal: Option<Arc<Journal>>,
    node: Mutex<Option<Arc<Node>>>,
    connecting: tokio::sync::Mutex<()>,
    /// The run id of the server that was last greeted.
    greeted: Mutex<Option<String>>,
    has_invalidated: AtomicBool,
}

impl Link {
    pub(super) fn new(
        nodes: Arc<Nodes>,
        names: Names,
        lane: Lane,
        journal: Option<Arc<Journal>>,
    ) -> Self {
        Self {
            names,
            nodes,
            lane,
            journal,
            node: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
            greeted: Mutex::default(),
            has_invalidated: AtomicBool::new(false),
        }
    }

    pub(super) fn disconnect(&self) {
        if let Some(node) = lock(&self.node).take() {
            node.retire();
        }
    }

    pub(super) async fn connect(&self) -> Result<(), Error> {
        self.run(|_| async { Ok(()) }).await
    }

    /// Whether its connection is from before a failover.
    pub(super) fn is_behind(&self) -> bool {
        lock(&self.node).as_ref().is_some_and(|node| self.nodes.has_failed_over_since(node))
    }

    /// Called before each invalidation is sent.
    pub(super) fn expect_invalidation(&self) {
        self.has_invalidated.store(true, Ordering::SeqCst);
    }

    /// Whether a new server would be wrongly trusted until this link has greeted it. That one may lack
    /// this instance's invalidations, or have no run id by which others could tell that it is new.
    pub(super) fn must_notice_a_new_server(&self) -> bool {
        self.has_invalidated.load(Ordering::SeqCst) || lock(&self.greeted).as_deref() == Some("")
    }

    pub(super) async fn command<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        self.run(|node| async move { command.query_async(&mut node.connection.clone()).await })
            .await
    }

    /// Runs a script that starts with the prelude, with the keys and arguments after the prelude's.
    pub(super) async fn logged_script<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[String],
        arguments: impl Fn(&mut Cmd) + Copy,
    ) -> Result<T, Error> {
        self.run(|node| async move { self.call_logged(&node, script, keys, arguments).await }).await
    }

    /// Runs a script without the prelude. Its first key is the head all the same, since some proxies
    /// send a script to the shard of that.
    pub(super) async fn script<T: FromRedisValue>(
        &self,
        script: &Script,
        keys: &[&str],
        arguments: impl Fn(&mut Cmd) + Copy,
    ) -> Result<T, Error> {
        let arguments = |command: &mut Cmd| {
            arguments(command.arg(1 + keys.len()).arg(&self.names.head).arg(keys))
        };
        self.run(|node| async move { script.call(&mut node.connection.clone(), arguments).await })
            .await
    }

    pub(super) async fn call_logged<T: FromRedisValue>(
        &self,
        node: &Node,
        script: &Script,
        keys: &[String],
        arguments: impl Fn(&mut Cmd),
    ) -> RedisResult<T> {
        let arguments = |command: &mut Cmd| arguments(self.add_keys(command, node, keys));
        script.call(&mut node.connection.clone(), arguments).await
    }

    /// Adds the prelude's keys, `keys`, and the prelude's arguments.
    fn add_keys<'a>(&self, command: &'a mut Cmd, node: &Node, keys: &[String]) -> &'a mut Cmd {
        command.arg(keys.len() + 2).arg(&self.names.head).arg(&self.names.log).arg(keys);
        // A new token each time: one sent twice could bring a deleted stamp back.
        command.arg(Token::random().as_bytes()).arg(&node.run_id)
    }

    /// Runs `attempt` on the partition's node, again if the connection was found broken or the
    /// partition has moved. The caller's deadline bounds the wait for a migrating slot.
    pub(super) async fn run<T, F>(&self, attempt: impl Fn(Arc<Node>) -> F) -> Result<T, Error>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let mut moved: Option<Address> = None;
        let mut redirections = 0;
        // A near tier has to learn that its connection was lost.
        let mut may_reconnect = self.lane != Lane::Feed;
        loop {
            let (result, node) = match self.node(moved.clone()).await {
                Ok(node) => (attempt(Arc::clone(&node)).await, Some(node)),
                Err(error) => (Err(error), None),
            };
            let error = match result {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::Server(Server::Ask | Server::TryAgain) => {
                    tokio::time::sleep(MIGRATION_PAUSE).await
                }
                _ if is_in_moving_slot(&error) => tokio::time::sleep(MIGRATION_PAUSE).await,
                ErrorKind::Server(Server::Moved) if redirections < MAX_REDIRECTIONS => {
                    redirections += 1;
                    moved = error.redirect_node().and_then(|(address, _)| parse_address(address));
                    // Other partitions may still live on that node, so it is not retired.
                    lock(&self.node)
                        .take_if(|held| node.as_ref().is_some_and(|node| Arc::ptr_eq(held, node)));
                }
                kind if matches!(kind, ErrorKind::Io | ErrorKind::Parse) || is_demotion(&error) => {
                    // A replica still answers reads, so the other connections would not notice.
                    if node.is_some() && is_demotion(&error) {
                        self.nodes.retire_all();
                    }
                    if let Some(node) = &node {
                        node.retire();
                    }
                    if node.is_none() || !std::mem::take(&mut may_reconnect) {
                        return Err(classify(error));
                    }
                }
                _ => return Err(classify(error)),
            }
        }
    }

    async fn node(&self, moved: Option<Address>) -> RedisResult<Arc<Node>> {
        let current = || lock(&self.node).clone().filter(|node| self.nodes.is_current(node));
        if let Some(node) = current() {
            return Ok(node);
        }
        let _connecting = self.connecting.lock().await;
        if let Some(node) = current() {
            return Ok(node);
        }
        let node = self.nodes.serving(self.names.slot, moved, self.lane).await?;
        self.greet(&node).await.inspect_err(|error| {
            if error.is_io_error() {
                node.retire();
            }
        })?;
        *lock(&self.node) = Some(Arc::clone(&node));
        Ok(node)
    }

    async fn greet(&self, node: &Node) -> RedisResult<()> {
        let main = self.lane == Lane::Main;
        let keep = self.journal.is_some();
        let before = lock(&self.greeted).clone();
        let doubts = before.as_ref().is_some_and(|before| match node.run_id.as_str() {
            // Any reconnection may be a restart.
            "" => main,
            // Others may have filled this server while invalidations still went to the old one.
            run_id => run_id != before && !keep && self.has_invalidated.load(Ordering::SeqCst),
        });
        let arguments = |command: &mut Cmd| _ = command.arg(u8::from(keep)).arg(u8::from(doubts));
        let whole_cache = self.names.stamps(&[Scope::ALL]);
        let (epoch, sequence, ended): (Vec<u8>, u64, Vec<u8>) =
            self.call_logged(node, &scripts::GREET, &whole_cache, arguments).await?;
        if let (Some(journal), Some(epoch)) = (&self.journal, Token::parse(&epoch)) {
            let (position, ended) = (Position { epoch, sequence }, String::from_utf8_lossy(&ended));
            let greeting = Greeting { run_id: &node.run_id, position, ended: &ended };
            let lacking = journal.lacking(&greeting);
            self.replay(node, &lacking).await?;
            journal.trust(&greeting);
            // The server could die again before the next poll has read the replay back.
            journal.note(&lacking, None);
        }
        *lock(&self.greeted) = Some(node.run_id.clone());
        if main && before.is_none() && !keep && node.run_id.is_empty() && self.names.is_first() {
            tracing::warn!(
                "Redis won't tell its run id, so a restart can't be told from a lost connection, and each \
                 reconnection clears the cache; allow INFO, or use `keep_after_restart`"
            );
        }
        Ok(())
    }

    /// Sends a returning server the invalidations that it lacks.
    async fn replay(&self, node: &Node, scopes: &[Scope]) -> RedisResult<()> {
        if scopes.is_empty() {
            return Ok(());
        }
        // In one round trip, or a long replay to a distant server would never meet its deadline.
        let mut pipeline = redis::pipe();
        for record in scopes.chunks(RECORD_SCOPES) {
            let mut command = scripts::INVALIDATE.by_text();
            self.add_keys(&mut command, node, &self.names.stamps_and_mark(record))
                .arg(Scope::join(record));
            pipeline.add_command(command).ignore();
        }
        pipeline.exec_async(&mut node.connection.clone()).await?;
        if scopes.contains(&Scope::ALL) {
            tracing::info!("Redis is back with data that may be out of date; it is cleared");
        } else {
            tracing::info!(
                scopes = scopes.len(),
                "Redis is back; replayed the invalidations that it lacked"
            );
        }
        Ok(())
    }
}

fn parse_address(address: &str) -> Option<Address> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host.trim_matches(['[', ']']).to_owned(), port.parse().ok()?))
}
