//! The cache that people write by hand: GET, and on a miss SETEX.

use std::time::Duration;

use redis::AsyncCommands;
use redis::aio::ConnectionManager;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::contenders::{TTL, connection};

/// For each call to Redis. It is this crate's default too.
const DEADLINE: Duration = Duration::from_millis(250);

pub struct GetAndSetex {
    /// It reconnects by itself.
    redis: ConnectionManager,
    misses: Semaphore,
}

impl GetAndSetex {
    pub async fn connect(url: &str, max_misses: Option<usize>) -> Self {
        let misses = Semaphore::new(max_misses.unwrap_or(Semaphore::MAX_PERMITS));
        Self { redis: connection(url).await, misses }
    }

    /// `None` if it refuses a miss because too many are running. A GET that fails is a miss.
    pub async fn get_or_render(
        &self,
        page: u64,
        render: impl Future<Output = String>,
    ) -> Option<String> {
        let mut redis = self.redis.clone();
        if let Ok(Ok(Some(body))) = timeout(DEADLINE, redis.get(page)).await {
            return Some(body);
        }
        // The permit covers the SETEX too. A handler that only uses CPU never yields, so without
        // that there would never be two misses at once to count.
        let _permit = self.misses.try_acquire().ok()?;
        let body = render.await;
        let _ = timeout(DEADLINE, redis.set_ex::<_, _, ()>(page, &body, TTL.as_secs())).await;
        Some(body)
    }
}
