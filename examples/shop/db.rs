//! The shop's data, in SQLite. Nothing here knows of the cache.

use std::path::Path;
use std::sync::{Arc, Mutex};

use rusqlite::{Connection, Params};
use serde::{Deserialize, Serialize};

use crate::BoxError;

#[derive(Serialize)]
pub struct Product {
    pub id: u32,
    #[serde(flatten)]
    pub details: Details,
}

#[derive(Serialize, Deserialize)]
pub struct Details {
    pub name: String,
    pub cents: u32,
}

#[derive(Clone)]
pub struct Db(Arc<Mutex<Connection>>);

impl Db {
    pub fn open(path: &Path) -> Result<Self, BoxError> {
        let connection = Connection::open(path)?;
        connection.execute_batch(include_str!("schema.sql"))?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    pub async fn product(&self, id: u32) -> Result<Option<Product>, BoxError> {
        Ok(self.select("id = ?1", (id,)).await?.pop())
    }

    pub async fn search(&self, text: String) -> Result<Vec<Product>, BoxError> {
        self.select("instr(lower(name), lower(?1))", (text,)).await
    }

    pub async fn favourites(&self, user: String) -> Result<Vec<Product>, BoxError> {
        self.select("id IN (SELECT product FROM favourites WHERE user = ?1)", (user,)).await
    }

    pub async fn save(&self, id: u32, details: Details) -> Result<usize, BoxError> {
        let upsert = "INSERT INTO products VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET name = ?2, cents = ?3";
        self.run(move |db| db.execute(upsert, (id, details.name, details.cents))).await
    }

    pub async fn remove(&self, id: u32) -> Result<usize, BoxError> {
        self.run(move |db| db.execute("DELETE FROM products WHERE id = ?1", (id,))).await
    }

    /// `false` if there is no such product.
    pub async fn add_favourite(&self, user: String, id: u32) -> Result<bool, BoxError> {
        let insert = "INSERT OR REPLACE INTO favourites SELECT ?1, id FROM products WHERE id = ?2";
        Ok(self.run(move |db| db.execute(insert, (user, id))).await? > 0)
    }

    pub async fn cut_prices(&self) -> Result<usize, BoxError> {
        self.run(|db| db.execute("UPDATE products SET cents = cents * 9 / 10", ())).await
    }

    pub async fn views(&self, id: u32) -> Result<i64, BoxError> {
        let sum = "SELECT coalesce(sum(total), 0) FROM views WHERE product = ?1";
        self.run(move |db| db.query_one(sum, (id,), |row| row.get(0))).await
    }

    /// Each row is a key, a product, a total and a version. An older version changes nothing.
    pub async fn save_views(&self, rows: Vec<(String, u32, u32, i64)>) -> Result<(), BoxError> {
        let upsert = "INSERT INTO views VALUES (?1, ?2, ?3, ?4)
                      ON CONFLICT DO UPDATE SET total = ?3, version = ?4 WHERE version < ?4";
        self.run(move |db| {
            let transaction = db.unchecked_transaction()?;
            for row in rows {
                transaction.prepare_cached(upsert)?.execute(row)?;
            }
            transaction.commit()
        })
        .await
    }

    pub async fn random_token(&self) -> Result<String, BoxError> {
        self.run(|db| db.query_one("SELECT lower(hex(randomblob(16)))", (), |row| row.get(0))).await
    }

    async fn select(
        &self,
        condition: &'static str,
        values: impl Params + Send + 'static,
    ) -> Result<Vec<Product>, BoxError> {
        self.run(move |db| {
            let mut query = db.prepare_cached(&format!(
                "SELECT id, name, cents FROM products WHERE {condition} ORDER BY id"
            ))?;
            let rows = query.query_map(values, |row| {
                Ok(Product {
                    id: row.get(0)?,
                    details: Details { name: row.get(1)?, cents: row.get(2)? },
                })
            });
            rows?.collect()
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, BoxError> {
        let db = Arc::clone(&self.0);
        let result = tokio::task::spawn_blocking(move || {
            work(&db.lock().unwrap_or_else(std::sync::PoisonError::into_inner))
        });
        Ok(result.await??)
    }
}
