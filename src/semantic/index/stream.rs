//! An index on a Redis without vector sets: a capped stream of items, which each instance copies.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Mutex;

use super::item::Item;
use super::redis::{Redis, script, text};
use super::scan::LocalIndex;
use crate::Error;

const KEY: &str = "items";
/// About how much is read in one call, which has to meet the store's deadline.
const PAGE_BYTES: usize = 128 << 10;

/// How far this instance has copied.
#[derive(Default)]
pub(super) struct Stream {
    progress: Mutex<Progress>,
    /// How many reads have been started.
    reads: AtomicU64,
}

#[derive(Default)]
struct Progress {
    /// The id of the last item that was read.
    last_id: Option<Vec<u8>>,
    /// The number of the latest read that reached the end.
    complete_read: u64,
}

impl Stream {
    /// Copies all that had been added at this call. If it is cut short, the next goes on from there.
    /// Items have as many dimensions as `like`.
    pub(super) async fn copy_to(
        &self,
        local: &LocalIndex,
        redis: Redis<'_>,
        like: &Item,
    ) -> Result<(), Error> {
        let page_size = (PAGE_BYTES / like.to_bytes().len()).clamp(1, 256);
        let earlier_reads = self.reads.load(SeqCst);
        let mut progress = self.progress.lock().await;
        // A read that started after this call serves every call that has waited for it.
        while progress.complete_read <= earlier_reads {
            let number = self.reads.fetch_add(1, SeqCst) + 1;
            let start = progress.last_id.as_deref().map_or(b"-".to_vec(), |id| [b"(", id].concat());
            let page = redis.run(script!("read"), &[KEY], vec![start, text(page_size)]).await?;
            for [id, item] in page.as_chunks().0 {
                if let Some(item) = Item::from_bytes(item, like.vector.dimensions()) {
                    local.add(item, id);
                }
                progress.last_id = Some(id.clone());
            }
            if page.len() < 2 * page_size {
                progress.complete_read = number;
            }
        }
        Ok(())
    }
}

/// The search before it has brought `local` up to date.
pub(super) async fn add(
    local: &LocalIndex,
    redis: Redis<'_>,
    item: &Item,
    capacity: usize,
    keep: Duration,
) -> Result<(), Error> {
    let arguments =
        vec![item.to_bytes(), text(capacity), text(keep.as_millis()), local.id_of(&item.key)];
    redis.run(script!("append"), &[KEY], arguments).await.map(drop)
}
