//! Requests that arrive on schedule, whether or not earlier ones were answered.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep_until, timeout_at};

use super::client::Client;

pub const REQUESTS_A_SECOND: usize = 2000;
/// How long a client waits before it hangs up, from when its request was due to be sent.
const PATIENCE: Duration = Duration::from_secs(1);

/// What became of one request.
pub struct Attempt {
    /// Whether it had a whole response with status 200 in time.
    pub answered: bool,
    /// How long after its due time the load generator got to it.
    pub delay: Duration,
    /// A failure other than a timeout or a status, such as running out of ports.
    pub error: Option<std::io::Error>,
}

/// The time in which `requests` arrive.
pub fn time_of(requests: usize) -> Duration {
    Duration::from_secs(1) * requests as u32 / REQUESTS_A_SECOND as u32
}

/// Requests `pages` in order from `start` on, from each of `servers` in turn.
pub async fn send(servers: &[SocketAddr], pages: &[u64], start: Instant) -> Vec<Attempt> {
    let clients: Vec<Arc<Client>> =
        servers.iter().map(|server| Arc::new(Client::new(*server))).collect();
    let mut running = Vec::with_capacity(pages.len());
    for (index, (page, client)) in pages.iter().zip(clients.iter().cycle()).enumerate() {
        let due = start + time_of(index);
        sleep_until(due.into()).await;
        running.push(tokio::spawn(attempt(Arc::clone(client), *page, due)));
    }
    let mut attempts = Vec::with_capacity(pages.len());
    for request in running {
        attempts.push(request.await.expect("a request ends"));
    }
    attempts
}

async fn attempt(client: Arc<Client>, page: u64, due: Instant) -> Attempt {
    let delay = due.elapsed();
    let result = timeout_at((due + PATIENCE).into(), client.get(page)).await.unwrap_or(Ok(false));
    let answered = matches!(result, Ok(true)) && due.elapsed() <= PATIENCE;
    Attempt { answered, delay, error: result.err() }
}
