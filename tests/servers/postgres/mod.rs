//! Following PostgreSQL, on real servers.

mod changes;
mod checker;
mod connecting;
mod fleet;
mod format;
mod replicas;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::get as get_route;
use http::StatusCode;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};
use tower_output_cache::{Cache, CacheBuilder, CacheLayer, CachePolicy, Postgres, Purge};

use crate::support::*;

const EVERYTHING: &str = "(everything)";

/// With the schema, and the watched table `items`, whose rows 1 to 100 are at version 1.
fn database() -> PostgresServer {
    let server = PostgresServer::start(free_port());
    server.sql(Postgres::SCHEMA);
    server.sql(
        "create table items (id int primary key, version int not null default 1);
         insert into items select generate_series(1, 100);
         select output_cache.watch('items', 'item:{id}')",
    );
    server
}

fn raise(id: impl std::fmt::Display) -> String {
    format!("update items set version = version + 1 where id = {id} returning version")
}

fn following(server: &PostgresServer) -> CacheBuilder {
    builder().follow(Postgres::new(server.url()))
}

/// An app's own connection, which is made again when it has closed.
#[derive(Clone)]
struct Session(String, Arc<tokio::sync::Mutex<Option<Client>>>);

impl Session {
    fn to(url: String) -> Self {
        Self(url, Arc::default())
    }

    /// The first value that the statements return, or nothing.
    async fn run(&self, sql: &str) -> Result<String, tokio_postgres::Error> {
        let mut open = self.1.lock().await;
        if open.as_ref().is_none_or(Client::is_closed) {
            let (client, connection) = tokio_postgres::connect(&self.0, NoTls).await?;
            tokio::spawn(connection);
            *open = Some(client);
        }
        let messages = open.as_ref().unwrap().simple_query(sql).await?;
        let value = messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        Ok(value.unwrap_or("").to_owned())
    }
}

/// `GET /7` shows an item's version. `PUT` raises it, and `POST` then fails. Neither has cache code.
fn shop(cache: &Cache, url: String) -> Router {
    async fn query(session: &Session, sql: String) -> Result<String, StatusCode> {
        session.run(&sql).await.map_err(|_| StatusCode::BAD_GATEWAY)
    }
    let show = async |State(session), Path(id): Path<u32>| {
        query(&session, format!("select version from items where id = {id}")).await
    };
    let write = async |State(session), Path(id): Path<u32>| query(&session, raise(id)).await;
    let fail = async move |session, id| (StatusCode::BAD_REQUEST, write(session, id).await);
    let page = get_route(show).route_layer(CachePolicy::ttl(HOUR).tag("item:{id}"));
    let routes = Router::new().route("/{id}", page.put(write).post(fail));
    routes.layer(CacheLayer::new(cache.clone())).with_state(Session::to(url))
}

async fn instance(builder: CacheBuilder, store: &str, server: &PostgresServer) -> (Cache, Router) {
    let cache = builder.connect(store).await.unwrap();
    let app = shop(&cache, server.url());
    (cache, app)
}

async fn hits(app: &Router, path: &str, version: &str) {
    eventually(&format!("{path} is a hit at version {version}"), || async {
        let seen = get(app, path).await;
        seen.is_hit() && seen.text() == version
    })
    .await;
}

/// A cache that notes what it invalidates.
struct Witness(Cache, Arc<Mutex<BTreeSet<String>>>);

impl Witness {
    async fn of(url: String) -> Self {
        let (seen, runtime) =
            (Arc::<Mutex<BTreeSet<String>>>::default(), tokio::runtime::Handle::current().id());
        let noted = Arc::clone(&seen);
        let hook = move |purge: Purge| {
            assert_eq!(tokio::runtime::Handle::current().id(), runtime);
            let everything = purge.is_all().then(|| EVERYTHING.to_owned());
            noted.lock().unwrap().extend(purge.tags().iter().cloned().chain(everything));
            async { Ok::<_, std::io::Error>(()) }
        };
        let builder = builder().follow(Postgres::new(url)).purge_with(hook);
        let witness = Self(
            builder.purge_interval(std::time::Duration::ZERO).connect("memory:").await.unwrap(),
            seen,
        );
        assert_eq!(witness.take().await, EVERYTHING);
        witness
    }

    /// What it has invalidated since the last call, in order and with spaces between.
    async fn take(&self) -> String {
        self.0.catch_up().await.unwrap();
        self.0.purged().await.unwrap();
        Vec::from_iter(std::mem::take(&mut *self.1.lock().unwrap())).join(" ")
    }

    fn problems(&self) -> String {
        self.0.stats().postgres.unwrap().problems.join("\n")
    }
}
