//! Logging a connection in, and keeping it logged in with a password that expires.

use std::io::ErrorKind as Io;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{ErrorKind, RedisResult};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::errors::{hide_password, io_error};
use crate::Error;
use crate::store::net::{Login, Logins};

const SHORTEST_RENEWAL_PAUSE: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(super) async fn log_in(
    connection: &mut MultiplexedConnection,
    login: &Login,
) -> RedisResult<()> {
    let Login { user, password, .. } = login;
    let mut result = redis::cmd("AUTH").arg(user).arg(password).exec_async(connection).await;
    // Some proxies know only passwords, as Redis did before version 6.
    let is_too_long = |error: &redis::RedisError| error.to_string().contains("number of arguments");
    if user.is_some() && result.as_ref().is_err_and(is_too_long) {
        result = redis::cmd("AUTH").arg(password).exec_async(connection).await;
    }
    result.map_err(|error| hide_password(error, password))
}

/// The logins of `login_with`, and when the open connections need the next.
pub(super) struct Rotation {
    logins: Logins,
    due: watch::Sender<Option<Instant>>,
}

/// Waits for each renewal without keeping the [`Rotation`] alive.
pub(super) struct Schedule(watch::Receiver<Option<Instant>>);

impl Rotation {
    pub(super) fn new(logins: Logins) -> Self {
        Self { logins, due: watch::Sender::new(None) }
    }

    pub(super) fn schedule(&self) -> Schedule {
        Schedule(self.due.subscribe())
    }

    /// Logs a new connection in.
    pub(super) async fn log_in(&self, connection: &mut MultiplexedConnection) -> RedisResult<()> {
        let mut attempt = async |login: Result<Login, Error>| {
            let login = login.map_err(|error| io_error(Io::Other, error.to_string()))?;
            self.expect_expiry(&login);
            log_in(connection, &login).await
        };
        match attempt(self.logins.current().await).await {
            // The password may have changed since the provider was last asked.
            Err(error) if error.kind() == ErrorKind::AuthenticationFailed => {
                attempt(self.logins.renewed().await).await
            }
            result => result,
        }
    }

    /// The login for the open connections.
    pub(super) async fn renew(&self) -> Result<Login, Error> {
        self.due.send_replace(None);
        self.logins.renewed().await.inspect(|login| self.expect_expiry(login))
    }

    pub(super) fn retry_soon(&self) {
        self.renew_within(RETRY_PAUSE);
    }

    fn expect_expiry(&self, login: &Login) {
        if let Some(time) = login.valid_for {
            self.renew_within(time / 3 * 2);
        }
    }

    fn renew_within(&self, time: Duration) {
        let Some(latest) = Instant::now().checked_add(time.max(SHORTEST_RENEWAL_PAUSE)) else {
            return;
        };
        self.due.send_modify(|due| *due = Some(due.map_or(latest, |due| due.min(latest))));
    }
}

impl Schedule {
    /// Returns `true` when a renewal is due, or `false` when there will be no more.
    pub(super) async fn next(&mut self) -> bool {
        loop {
            let due = *self.0.borrow_and_update();
            let changed = match due {
                Some(due) => timeout_at(due, self.0.changed()).await,
                None => Ok(self.0.changed().await),
            };
            match changed {
                Ok(Ok(())) => {}
                Ok(Err(_)) => return false,
                Err(_) => return true,
            }
        }
    }
}
