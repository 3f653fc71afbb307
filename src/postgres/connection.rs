//! One connection to a server, which is made when it is needed.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, SimpleQueryMessage, SimpleQueryRow};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::Settings;
use crate::{Error, ErrorKind};

/// For a query, with any connecting. The server is told the same.
const DEADLINE: Duration = Duration::from_secs(5);
/// For one of several hosts to accept.
const HOST_DEADLINE: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    config: Config,
    tls: MakeRustlsConnect,
    /// Its number, if it is to a standby.
    standby: Option<usize>,
    open: Mutex<Option<Arc<Open>>>,
}

struct Open {
    client: Client,
    /// Dropping it closes the socket, even if the server never answers again.
    task: JoinSet<Result<(), tokio_postgres::Error>>,
}

impl Connection {
    pub(super) fn to_primary(url: &str) -> Result<Self, Error> {
        let mut settings = Settings::parse(url)?;
        settings.seek_primary();
        Self::new(settings, None)
    }

    pub(super) fn to_standby(url: &str, number: usize) -> Result<Self, Error> {
        Self::new(Settings::parse(url)?, Some(number))
    }

    fn new(settings: Settings, standby: Option<usize>) -> Result<Self, Error> {
        let (tls, mut config) = (MakeRustlsConnect::new(settings.tls()?), settings.config);
        config.connect_timeout(HOST_DEADLINE);
        Ok(Self { config, tls, standby, open: Mutex::default() })
    }

    /// Runs statements in one transaction and one round trip. It prepares nothing and keeps no state
    /// in the session, so a pooler may give each call another.
    pub(super) async fn query(&self, statements: &str) -> Result<Vec<SimpleQueryRow>, Error> {
        // A stricter isolation would make the app's own serializable transactions fail on the log.
        let sql = format!(
            "set transaction isolation level read committed; set local statement_timeout = {}; {statements}",
            DEADLINE.as_millis()
        );
        let attempts = async {
            match self.attempt(&sql).await {
                // The server may have restarted since the connection was last used.
                Err((_, true)) => self.attempt(&sql).await,
                result => result,
            }
        };
        let error = match timeout(DEADLINE, attempts).await {
            Ok(Ok(rows)) => return Ok(rows),
            Ok(Err((error, _))) => self.explain(&error),
            Err(_) => {
                Error::unavailable(format!("{} did not answer within {DEADLINE:?}", self.name()))
            }
        };
        self.forget();
        Err(error)
    }

    /// Says goodbye to the server, unless a query is under way.
    pub(super) fn close(&self) {
        let open = self.open.try_lock().ok().and_then(|mut open| open.take());
        if let Some(Open { client, mut task }) = open.and_then(Arc::into_inner) {
            drop(client);
            tokio::spawn(async move { timeout(DEADLINE, task.join_next()).await });
        }
    }

    fn forget(&self) {
        if let Ok(mut open) = self.open.try_lock() {
            *open = None;
        }
    }

    /// With an error comes whether the connection was an old one.
    async fn attempt(
        &self,
        sql: &str,
    ) -> Result<Vec<SimpleQueryRow>, (tokio_postgres::Error, bool)> {
        let mut slot = self.open.lock().await;
        let is_old = slot.is_some();
        let open = match &*slot {
            Some(open) => Arc::clone(open),
            None => Arc::clone(slot.insert(self.connect().await.map_err(|error| (error, false))?)),
        };
        drop(slot);
        let messages = open.client.simple_query(sql).await.map_err(|error| {
            self.forget();
            (error, is_old)
        })?;
        let row =
            |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
        Ok(messages.into_iter().filter_map(row).collect())
    }

    async fn connect(&self) -> Result<Arc<Open>, tokio_postgres::Error> {
        let (client, connection) = self.config.connect(self.tls.clone()).await?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        Ok(Arc::new(Open { client, task }))
    }

    fn explain(&self, error: &tokio_postgres::Error) -> Error {
        use ErrorKind::{InvalidInput, PermissionDenied, Unavailable};
        let cause = match (error.as_db_error(), error.source()) {
            (Some(error), _) => error.message().to_owned(),
            (None, Some(source)) => format!("{error}: {source}"),
            (None, None) => error.to_string(),
        };
        // PgBouncer, the driver and rustls have no codes for these.
        let says = |words: &[&str]| words.iter().any(|words| cause.contains(words));
        let (kind, cure) = match error.code() {
            Some(
                &SqlState::INVALID_SCHEMA_NAME
                | &SqlState::UNDEFINED_FUNCTION
                | &SqlState::UNDEFINED_TABLE,
            ) => (InvalidInput, "; run `Postgres::SCHEMA` in a migration of that database"),
            Some(&SqlState::INSUFFICIENT_PRIVILEGE) => (PermissionDenied, ""),
            Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE) if says(&["standby"]) => {
                (InvalidInput, "")
            }
            code if code.is_some_and(|code| code.code().starts_with("28"))
                || says(&[
                    "authentication failed",
                    "no such user",
                    "password missing",
                    "username missing",
                ]) =>
            {
                (PermissionDenied, "; check the user, the password and the sslmode in the URL")
            }
            code if code == Some(&SqlState::INVALID_CATALOG_NAME)
                || says(&["no such database"]) =>
            {
                (InvalidInput, "; check the database in the URL")
            }
            _ if says(&["invalid peer certificate"]) => (
                PermissionDenied,
                "; connect by the name in its certificate, and set sslrootcert to its CA's file",
            ),
            _ if says(&["does not support TLS", "channel binding", "invalid configuration"]) => {
                (InvalidInput, "; check the URL's parameters")
            }
            _ => (Unavailable, ""),
        };
        // A standby may have yet to replay the migration.
        let may_be_behind = self.standby.is_some() && says(&["does not exist"]);
        let kind = if may_be_behind && kind == InvalidInput { Unavailable } else { kind };
        Error::new(kind, format!("{} can't be followed: {cause}{cure}", self.name()))
    }

    fn name(&self) -> String {
        self.standby
            .map_or("PostgreSQL".to_owned(), |number| format!("PostgreSQL's standby {number}"))
    }
}
