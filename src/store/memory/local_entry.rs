//! An entry as this process holds it.
//!
//! An [`Entry`] with its header map takes over a kilobyte beside its body. Here all that a hit can
//! do without is [`Packed`] into one allocation with the body, so that far more entries fit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::time::Instant;

use super::packed::{Packed, allocated_in_arc};
use super::stamps::{HeldStamps, STAMP_BYTES, Stamps};
use crate::store::entry::{Content, Edition, Entry, Lifetime};
use crate::store::scope::Scope;

const SLIDES: u8 = 1;
const PROVISIONAL: u8 = 2;

/// Its times are whole numbers, since a `Duration` takes 16 bytes.
pub(crate) struct LocalEntry {
    packed: Packed,
    /// Where the stamps that `packed` numbers are held. The result of [`Self::as_purged`] holds
    /// none, so its numbers may be other stamps' by now, and it is never [valid](Self::is_valid).
    stamps: Option<Arc<Stamps>>,
    pub(crate) edition: Edition,
    /// As in [`Entry::loaded`].
    loaded_at: Instant,
    nanos_old_when_loaded: u64,
    fresh_nanos: u64,
    /// As in [`Entry::renewed`].
    renewed: AtomicU64,
    cost_micros: u32,
    pub(crate) status: StatusCode,
    /// Of [`SLIDES`] and [`PROVISIONAL`].
    flags: u8,
    /// It has been replaced, removed or evicted. Whoever still holds it must not serve it.
    removed: AtomicBool,
}

impl LocalEntry {
    pub(super) fn new(entry: &Entry, stamps: HeldStamps) -> Self {
        let (stamps, numbers) = stamps.into_parts();
        Self {
            packed: Packed::new(entry, &numbers),
            stamps: Some(stamps),
            edition: entry.edition,
            loaded_at: entry.loaded.0,
            nanos_old_when_loaded: nanos(entry.loaded.1),
            fresh_nanos: nanos(entry.lifetime.fresh),
            renewed: AtomicU64::new(entry.renewed.load(Ordering::Relaxed)),
            cost_micros: entry.content.cost.as_micros().try_into().unwrap_or(u32::MAX),
            status: entry.content.status,
            flags: (u8::from(!entry.lifetime.idle.is_zero()) * SLIDES)
                | (u8::from(numbers.len() > entry.scopes.len()) * PROVISIONAL),
            removed: AtomicBool::new(false),
        }
    }

    /// The whole entry, which shares the body.
    pub(crate) fn unpack(&self) -> Arc<Entry> {
        let (lifetime, headers, body) = self.open(0);
        Arc::new(Entry {
            edition: self.edition,
            content: Content {
                status: self.status,
                headers,
                body,
                made_etag: self.packed.made_etag(),
                cost: self.cost(),
                labels: self.packed.labels(),
                extra: self.packed.extra(),
            },
            lifetime,
            scopes: self.scopes().collect(),
            size: Some(self.packed.size()),
            loaded: (self.loaded_at, Duration::from_nanos(self.nanos_old_when_loaded)),
            renewed: AtomicU64::new(self.renewed.load(Ordering::Relaxed)),
            is_purged: self.packed.is_purged() || self.stamps.is_none(),
        })
    }

    /// Whether it is still in the table, and none of its scopes has been invalidated.
    #[inline]
    pub(crate) fn is_valid(&self) -> bool {
        !self.removed.load(Ordering::SeqCst)
            && self.stamps.as_ref().is_some_and(|stamps| stamps.all_hold(self.packed.stamps()))
    }

    /// The entry as soft purges have left it, if nothing else has ended it, and one of its stale
    /// windows is still open. The windows keep their lengths, and open at the first purge.
    #[cold]
    pub(super) fn as_purged(&self, now: Instant) -> Option<Self> {
        let lifetime = self.lifetime();
        if lifetime.keep <= lifetime.fresh {
            return None;
        }
        let purged_at = self.stamps.as_ref()?.purged_at(self.packed.stamps())?;
        let old_when_purged = self.elapsed(now).saturating_sub(now - purged_at);
        let purged = Self {
            packed: self.packed.clone(),
            stamps: None,
            fresh_nanos: self.fresh_nanos.min(nanos(old_when_purged)),
            renewed: AtomicU64::new(self.renewed.load(Ordering::Relaxed)),
            removed: AtomicBool::new(false),
            ..*self
        };
        (!self.removed.load(Ordering::SeqCst) && purged.is_kept(now)).then_some(purged)
    }

    /// Whether it was filled while the store was down, so that no other instance knows of it. Such
    /// an entry has the stamp of [`Scope::OUTAGE`] beside those of its scopes.
    #[inline]
    pub(crate) fn is_provisional(&self) -> bool {
        self.flags & PROVISIONAL != 0
    }

    /// Whether it has sliding expiry.
    #[inline]
    pub(crate) fn slides(&self) -> bool {
        self.flags & SLIDES != 0
    }

    pub(super) fn mark_removed(&self) {
        self.removed.store(true, Ordering::SeqCst);
    }

    /// The bytes that it takes, as if it shared no stamp but that of [`Scope::ALL`].
    pub(crate) fn weight(&self) -> usize {
        let stamps = self.packed.stamps().len().saturating_sub(1) * STAMP_BYTES;
        allocated_in_arc(size_of::<Self>()) + self.packed.weight() + stamps
    }

    /// Its lifetime, its header fields in a map with `room` for more, and its body.
    #[inline]
    pub(crate) fn open(&self, room: usize) -> (Lifetime, HeaderMap, Bytes) {
        self.packed.open(Duration::from_nanos(self.fresh_nanos), room)
    }

    pub(crate) fn header_lines(&self) -> usize {
        self.packed.header_lines()
    }

    #[cfg(feature = "values")]
    pub(crate) fn body(&self) -> Bytes {
        self.packed.body()
    }

    pub(crate) fn scopes(&self) -> impl Iterator<Item = Scope> + Clone {
        self.packed.scopes()
    }

    /// How long the handler took, up to 71 minutes.
    #[inline]
    pub(crate) fn cost(&self) -> Duration {
        Duration::from_micros(self.cost_micros.into())
    }

    #[inline]
    pub(crate) fn lifetime(&self) -> Lifetime {
        self.packed.lifetime(Duration::from_nanos(self.fresh_nanos))
    }

    /// The time since it was stored.
    #[inline]
    pub(crate) fn elapsed(&self, now: Instant) -> Duration {
        Duration::from_nanos(self.nanos_old_when_loaded)
            + now.saturating_duration_since(self.loaded_at)
    }

    #[inline]
    pub(super) fn is_kept(&self, now: Instant) -> bool {
        let elapsed = self.elapsed(now);
        elapsed < Duration::from_nanos(self.fresh_nanos) || elapsed < self.lifetime().keep
    }

    /// Whether it is fresh, or may be served while a refresh runs.
    pub(crate) fn is_servable(&self, now: Instant) -> bool {
        let lifetime = self.lifetime();
        self.elapsed(now) < lifetime.fresh.max(lifetime.while_revalidating)
    }

    /// The time since it was stored, or last renewed by a hit.
    pub(crate) fn unrenewed(&self, now: Instant) -> Duration {
        let renewed = Duration::from_millis(self.renewed.load(Ordering::Relaxed));
        self.elapsed(now).saturating_sub(renewed)
    }

    pub(crate) fn renew(&self, now: Instant) {
        self.renewed.fetch_max(self.elapsed(now).as_millis() as u64, Ordering::Relaxed);
    }

    /// Under sliding expiry, whether it has gone without a hit for too long.
    pub(crate) fn has_idled_out(&self, now: Instant) -> bool {
        self.slides() && self.unrenewed(now) >= self.lifetime().idle
    }
}

impl Drop for LocalEntry {
    fn drop(&mut self) {
        if let Some(stamps) = &self.stamps {
            stamps.release(self.packed.stamps());
        }
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use http::{HeaderName, HeaderValue};

    use super::*;
    use crate::store::entry::Ageing;
    use crate::store::labels::Labels;

    /// Draws from names and values that packing knows, and from others.
    fn random_headers(random: &mut fastrand::Rng) -> HeaderMap {
        let names = ["content-type", "etag", "vary", "link", "x-own", "content-typed"];
        let values: [&[u8]; 5] = [b"application/json", b"", b"\xff\x80", b"no-cache", &[b'v'; 300]];
        let line = |_| {
            let name = HeaderName::from_static(random.choice(names).unwrap());
            (name, HeaderValue::from_bytes(random.choice(values).unwrap()).unwrap())
        };
        let mut headers = HeaderMap::new();
        (0..12).map(line).skip(3).for_each(|(name, value)| _ = headers.append(name, value));
        headers
    }

    #[test]
    fn an_entry_unpacks_as_it_was() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in [0, 1, 127, 128, 64 << 10, (64 << 10) + 1].repeat(20) {
            let mut content = Content {
                status: StatusCode::from_u16(random.u16(200..600)).unwrap(),
                headers: if random.bool() { random_headers(&mut random) } else { HeaderMap::new() },
                body: vec![random.u8(..); length].into(),
                made_etag: random.bool(),
                cost: Duration::from_micros(random.u64(..1 << 32)),
                labels: Labels::new(&vec!["täg".to_owned(); random.usize(..3)]),
                ..Content::default()
            };
            if random.bool() {
                content.extra.add_trailers(&random_headers(&mut random));
            }
            let [ttl, max_age, stale_while_revalidate, stale_if_error, initial_age] =
                [(); 5].map(|()| Duration::from_millis(random.u64(..1 << 35) >> random.u8(..36)));
            let sliding = Some(max_age);
            let ageing =
                Ageing { sliding, stale_while_revalidate, stale_if_error, ..Ageing::default() };
            let lifetime = Lifetime { initial_age, ..ageing.lifetime(ttl, true) };
            let scopes: Vec<Scope> = (0..random.u64(1..40)).map(Scope).collect();
            let mut entry = Entry::new(content.clone(), lifetime, scopes.as_slice().into());
            entry.own_body();
            if random.bool() {
                entry = entry.purged(Duration::ZERO, Instant::now());
            }
            entry.renew(ttl);

            let stamps = Stamps::new(16);
            let held = stamps.confirm(&stamps.watch(&[]), &scopes).unwrap();
            let unpacked = LocalEntry::new(&entry, held).unpack();
            assert_eq!(unpacked.content, content);
            let rest = |entry: &Entry| {
                let renewed = entry.renewed.load(Ordering::Relaxed);
                let scopes = entry.scopes.clone();
                (entry.edition, entry.lifetime, scopes, entry.loaded, renewed, entry.is_purged)
            };
            assert_eq!(rest(&unpacked), rest(&entry));
        }
    }
}
