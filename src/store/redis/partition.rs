//! The protocol's steps as Redis commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use redis::{Cmd, RedisResult};

use super::activity::Activity;
use super::fill::{self, LastingStamps};
use super::link::Link;
use super::nodes::Node;
use super::reads::{Reads, strings};
use super::replies::{Head, millis, parse_records, parse_roster};
use super::scripts::{EXPIRE, FOLLOW, INVALIDATE, REPLACE, Script};
use crate::store::entry::Edition;
use crate::store::expiries::{Expiries, MAX_MARKS};
use crate::store::feed::{LARGE_FLEET, Receipt};
use crate::store::format::wall_clock;
use crate::store::key::Key;
use crate::store::outdated::Ending;
use crate::store::scope::Scope;
use crate::store::script::ScriptCall;
use crate::store::token::Token;
use crate::store::{
    Began, Begin, Commit, Committed, LOCK_TTL, LockUpdate, Partition, Position, Read, StoreFuture,
    UNSHAREABLE_TTL,
};
use crate::{Error, ErrorKind};

pub(super) struct RedisPartition {
    pub(super) link: Link,
    /// Connects only when it is first needed.
    pub(super) ping: Link,
    /// Set if invalidations wait for replicas: `WAIT` holds up its whole connection.
    pub(super) confirmed: Option<Link>,
    pub(super) replicas: u32,
    pub(super) replica_timeout: Duration,
    pub(super) reads: Reads,
    pub(super) lasting_stamps: LastingStamps,
    pub(super) activity: Arc<Activity>,
    /// How many members it had when they were last counted.
    pub(super) members: AtomicUsize,
}

impl RedisPartition {
    /// Brings the journal up to date with the log, if there is a journal.
    pub(super) async fn update_journal(&self) -> Result<(), Error> {
        let Some(journal) = &self.link.journal else { return Ok(()) };
        let Some(poll) = journal.start_poll() else { return Ok(()) };
        let arguments =
            |command: &mut Cmd| _ = command.arg(poll.from.epoch.as_bytes()).arg(poll.from.sequence);
        let (epoch, sequence, scopes): (Vec<u8>, u64, Option<Vec<u8>>) =
            self.link.logged_script(&FOLLOW, &[], arguments).await?;
        if let Some(epoch) = Token::parse(&epoch) {
            let scopes = scopes.and_then(|scopes| Scope::parse_all(&scopes));
            journal.finish_poll(poll, Position { epoch, sequence }, scopes.as_deref());
        }
        Ok(())
    }

    async fn replace(
        &self,
        name: &str,
        expected: &[u8],
        value: &[u8],
        ttl: Duration,
    ) -> Result<(), Error> {
        self.link
            .script(&REPLACE, &[name], |command| {
                _ = command.arg(expected).arg(value).arg(millis(ttl))
            })
            .await
    }

    async fn invalidate_on_replicas(
        &self,
        link: &Link,
        script: &Script,
        keys: &[String],
        arguments: impl Fn(&mut Cmd) + Copy,
    ) -> Result<Head, Error> {
        let (head, confirmed): (Head, u32) = link
            .run(|node| async move {
                let head = link.call_logged(&node, script, keys, arguments).await?;
                Ok((head, self.wait_for_replicas(&node).await?))
            })
            .await?;
        self.check_confirmations(confirmed).map(|()| head)
    }

    /// Returns how many have confirmed what was sent to `node` so far.
    async fn wait_for_replicas(&self, node: &Node) -> RedisResult<u32> {
        let mut wait = redis::cmd("WAIT");
        wait.arg(self.replicas).arg(millis(self.replica_timeout));
        wait.query_async(&mut node.connection.clone()).await
    }

    fn check_confirmations(&self, confirmed: u32) -> Result<(), Error> {
        if confirmed < self.replicas {
            let message =
                format!("only {confirmed} of {} Redis replicas confirmed in time", self.replicas);
            return Err(Error::new(ErrorKind::Rejected, message));
        }
        Ok(())
    }
}

impl Partition for RedisPartition {
    fn reconnect(&self) -> StoreFuture<'_, ()> {
        Box::pin(async move {
            let links = [&self.link].into_iter().chain(&self.confirmed);
            links.clone().chain([&self.ping]).for_each(Link::disconnect);
            for link in links {
                link.connect().await?;
            }
            if !self.link.names.is_first() {
                return Ok(());
            }
            if let Some(link) = &self.confirmed {
                check_wait(link).await?;
            }
            self.reads.sample(&self.link).await
        })
    }

    fn ping(&self) -> StoreFuture<'_, ()> {
        Box::pin(async move {
            self.ping.command(redis::cmd("MGET").arg(self.ping.names.stamps(&[Scope::ALL]))).await
        })
    }

    fn read<'a>(&'a self, keys: &'a [Key], scopes: &'a [Scope]) -> StoreFuture<'a, Read> {
        self.activity.note_call();
        Box::pin(self.reads.read(&self.link, keys, scopes, self.activity.is_unwatched()))
    }

    fn begin<'a>(&'a self, begin: Begin<'a>) -> StoreFuture<'a, Began> {
        Box::pin(async move {
            let began = fill::begin(&self.link, &self.lasting_stamps, begin).await?;
            if let Began::Granted(ticket) | Began::Unshareable(ticket) = &began {
                // What its handler reads from the cache must be no older than its stamps.
                self.reads.note_heard(ticket.position);
            }
            Ok(began)
        })
    }

    fn commit<'a>(&'a self, commit: Commit<'a>) -> StoreFuture<'a, Committed> {
        Box::pin(fill::commit(&self.link, &self.lasting_stamps, commit))
    }

    fn read_log(&self, sequence: u64, count: u64) -> StoreFuture<'_, Vec<Vec<Scope>>> {
        Box::pin(async move {
            let range = [1, count].map(|step| format!("{}-0", sequence.saturating_add(step)));
            match self.reads.on_key(&self.link, ("XRANGE", &self.link.names.log), &range).await {
                Ok(records) => Ok(parse_records(&records, sequence)),
                // Something else has been written under the log's name, or there are no streams.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Rejected | ErrorKind::InvalidInput) =>
                {
                    Ok(Vec::new())
                }
                Err(error) => Err(error),
            }
        })
    }

    fn touch<'a>(&'a self, key: &'a Key, ttl: Duration) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            let name = self.link.names.entry(key);
            self.reads.on_key(&self.link, ("PEXPIRE", &name), &[millis(ttl).to_string()]).await
        })
    }

    fn lock_owner<'a>(&'a self, key: &'a Key) -> StoreFuture<'a, Option<Token>> {
        Box::pin(async move {
            let name = self.link.names.lock(key);
            let answer = self.reads.on_key(&self.link, ("MGET", &name), &[]).await?;
            let owner = strings(answer, 1)?.pop().flatten();
            Ok(owner.and_then(|owner| Token::parse(&owner)))
        })
    }

    fn update_lock<'a>(
        &'a self,
        key: &'a Key,
        owner: Token,
        update: LockUpdate,
    ) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            let (value, ttl): (&[u8], _) = match update {
                LockUpdate::Renew => (owner.as_bytes(), LOCK_TTL),
                LockUpdate::Release => (b"", Duration::ZERO),
                LockUpdate::MarkUnshareable => (b"pass", UNSHAREABLE_TTL),
            };
            self.replace(&self.link.names.lock(key), owner.as_bytes(), value, ttl).await
        })
    }

    fn discard<'a>(&'a self, key: &'a Key, edition: Edition) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            self.replace(&self.link.names.entry(key), &edition.0, b"", Duration::ZERO).await
        })
    }

    fn invalidate<'a>(
        &'a self,
        scopes: &'a [Scope],
        ending: Ending,
    ) -> StoreFuture<'a, Option<Receipt>> {
        Box::pin(async move {
            let (names, record) = (&self.link.names, Scope::join(scopes));
            let note = |scope: &Scope| names.entry(&Expiries::key(*scope));
            let (script, mut keys): (&Script, Vec<String>) = match ending {
                Ending::Invalidated => (&INVALIDATE, Vec::new()),
                Ending::Expired => (&EXPIRE, scopes.iter().map(note).collect()),
            };
            keys.extend(names.stamps_and_mark(scopes));
            let is_small_fleet = self.members.load(Ordering::Relaxed) < LARGE_FLEET;
            let arguments = |command: &mut Cmd| {
                command.arg(&record);
                if ending == Ending::Expired {
                    command.arg(format!("{:013}", wall_clock().as_millis())).arg(MAX_MARKS);
                }
                command.arg(is_small_fleet);
            };
            self.activity.note_call();
            self.link.expect_invalidation();
            let head = match &self.confirmed {
                Some(link) => self.invalidate_on_replicas(link, script, &keys, arguments).await?,
                None => self.link.logged_script(script, &keys, arguments).await?,
            };
            let roster = parse_roster(&head)?;
            self.reads.note_heard(roster.position);
            if let Some(journal) = &self.link.journal {
                journal.note(scopes, Some(roster.position));
            }
            if is_small_fleet {
                self.members.store(roster.members.len(), Ordering::Relaxed);
            }
            let members = is_small_fleet.then_some(roster.members);
            Ok(Some(Receipt { record: roster.position, members }))
        })
    }

    fn run_script(&self, call: ScriptCall) -> StoreFuture<'_, Vec<Vec<u8>>> {
        Box::pin(async move {
            let (names, script) = (&self.link.names, &Script::of_addition(call.source));
            let keys: Vec<String> = call.keys.iter().map(|key| names.of_addition(key)).collect();
            let arguments = |command: &mut Cmd| {
                command.arg(1 + keys.len()).arg(&names.head).arg(&keys).arg(&call.arguments);
            };
            let confirmation = self.confirmed.as_ref().zip(call.took_effect);
            let link = confirmation.map_or(&self.link, |(link, _)| link);
            let attempt = |node: Arc<Node>| async move {
                let answer: Vec<Vec<u8>> =
                    script.call(&mut node.connection.clone(), arguments).await?;
                let confirmed = match confirmation {
                    Some((_, took_effect)) if took_effect(&answer) => {
                        self.wait_for_replicas(&node).await?
                    }
                    _ => self.replicas,
                };
                Ok((answer, confirmed))
            };
            let (answer, confirmed) = link.run(attempt).await?;
            // An instance that counts as idle is slow to hear of a failover.
            if call.took_effect.is_some_and(|took_effect| took_effect(&answer)) {
                self.activity.note_call();
            }
            self.check_confirmations(confirmed).map(|()| answer)
        })
    }
}

/// Without `WAIT` every invalidation would fail, and the cache would stay off after the first.
async fn check_wait(link: &Link) -> Result<(), Error> {
    link.command::<()>(redis::cmd("WAIT").arg(0).arg(1)).await.map_err(|error| match error.kind() {
        ErrorKind::InvalidInput => {
            Error::invalid("this Redis has no WAIT command: remove `wait_for_replicas`")
                .caused_by(error)
        }
        _ => error,
    })
}
