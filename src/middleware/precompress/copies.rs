//! The encoded copies of entries in this process, each of which is made once.

use std::collections::HashMap;
use std::fmt;
use std::num::NonZero;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderValue;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use super::encoding::Encoding;
use crate::store::entry::Edition;
use crate::util::{detach, lock};

const LEAST_CAPACITY: usize = 1 << 20;
/// What a copy takes beyond its body.
const OVERHEAD_BYTES: usize = 256;
/// While bodies of this many bytes wait to be encoded, any further one is sent plain. Each counts for
/// at least the second figure.
const MAX_WAITING_BYTES: usize = 32 << 20;
const LEAST_WAITING_BYTES: usize = 16 << 10;
/// After this a request takes the plain body, and the encoding goes on for later ones.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// An edition is 56 random bits. The length makes it still less likely that two bodies have one id.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CopyId {
    pub(super) edition: Edition,
    pub(super) length: usize,
    pub(super) encoding: Encoding,
}

#[derive(Clone)]
pub(super) struct Encoded {
    pub(super) body: Bytes,
    pub(super) length: HeaderValue,
}

/// `None` for a body that is to be sent plain, so that it isn't tried again.
type Made = Option<Encoded>;

pub(super) struct Copies {
    made: Cache<CopyId, Made, ByLength>,
    /// The copies that are being made, and what their bodies count for in all.
    pending: Mutex<(HashMap<CopyId, watch::Receiver<Made>>, usize)>,
    /// One for each core.
    encoders: Semaphore,
    longest_copy: usize,
}

#[derive(Clone)]
struct ByLength;

/// One copy on its way. Dropping it frees its place, also if its runtime ends.
struct Job {
    copies: Arc<Copies>,
    id: CopyId,
    result: watch::Sender<Made>,
}

impl Copies {
    pub(super) fn new(capacity: usize) -> Arc<Self> {
        let capacity = capacity.max(LEAST_CAPACITY);
        // A copy has to fit well in one shard.
        let mut options = OptionsBuilder::new();
        options.shards(2).estimated_items_capacity(capacity >> 14).weight_capacity(capacity as u64);
        let options = options.build().expect("it has both capacities");
        let (hasher, lifecycle) = (DefaultHashBuilder::default(), DefaultLifecycle::default());
        Arc::new(Self {
            made: Cache::with_options(options, ByLength, hasher, lifecycle),
            pending: Mutex::default(),
            encoders: Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)),
            longest_copy: capacity / 4,
        })
    }

    pub(super) async fn get_or_make(self: &Arc<Self>, id: CopyId, plain: Bytes) -> Made {
        match self.made.get(&id) {
            Some(made) => made,
            None => Box::pin(self.make(id, plain)).await,
        }
    }

    async fn make(self: &Arc<Self>, id: CopyId, plain: Bytes) -> Made {
        let mut job = None;
        let mut result = {
            let (pending, bytes) = &mut *lock(&self.pending);
            if let Some(result) = pending.get(&id) {
                result.clone()
            } else if let Some(made) = self.made.get(&id) {
                return made;
            } else if *bytes >= MAX_WAITING_BYTES {
                return None;
            } else {
                let (sender, result) = watch::channel(None);
                pending.insert(id, result.clone());
                *bytes += id.length.max(LEAST_WAITING_BYTES);
                job = Some(Job { copies: Arc::clone(self), id, result: sender });
                result
            }
        };
        // In a task, so that the work isn't lost if this client hangs up.
        if let Some(job) = job {
            detach(job.run(plain));
        }
        timeout(LONGEST_WAIT, result.changed()).await.ok()?.ok()?;
        result.borrow().clone()
    }
}

impl Job {
    async fn run(self, plain: Bytes) {
        let (copies, CopyId { length, encoding, .. }) = (&self.copies, self.id);
        let _encoder = copies.encoders.acquire().await;
        let encoded = tokio::task::spawn_blocking(move || encoding.encode(&plain)).await;
        let encoded = encoded.ok().and_then(Result::ok).map(Vec::into_boxed_slice);
        let encoded_length = encoded.as_ref().map(|body| body.len());
        tracing::debug!(encoding = encoding.name(), length, encoded_length, "encoded a body");
        let made = encoded
            .filter(|body| body.len() < length && body.len() <= copies.longest_copy)
            .map(|body| Encoded { length: body.len().into(), body: body.into() });
        copies.made.insert(self.id, made.clone());
        self.result.send_replace(made);
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let (pending, bytes) = &mut *lock(&self.copies.pending);
        pending.remove(&self.id);
        *bytes -= self.id.length.max(LEAST_WAITING_BYTES);
    }
}

impl Weighter<CopyId, Made> for ByLength {
    fn weight(&self, _: &CopyId, made: &Made) -> u64 {
        (OVERHEAD_BYTES + made.as_ref().map_or(0, |copy| copy.body.len())) as u64
    }
}

impl fmt::Debug for Copies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Copies").field("bytes", &self.made.weight()).finish_non_exhaustive()
    }
}
