//! The scopes of the keys that something cached has read, each until some time.

use std::collections::{BTreeSet, HashMap};

use crate::store::scope::Scope;
use crate::write_behind::store::contract::{Listing, Reader, Readers, micros};

#[derive(Default)]
pub(super) struct ReaderList {
    times: HashMap<Scope, u64>,
    by_time: BTreeSet<(u64, Scope)>,
    /// Until then, a scope that had no room may have readers.
    unlisted_until: u64,
}

impl ReaderList {
    pub(super) fn add(&mut self, Reader { scope, lasts, capacity }: Reader, now: u64) {
        while let Some(&(time, oldest)) = self.by_time.first().filter(|(time, _)| *time < now) {
            self.remove(Listing(oldest, time));
        }
        let (needed, listed) = (now + micros(lasts), self.times.get(&scope).copied());
        if listed.is_none() && self.times.len() >= capacity {
            self.unlisted_until = self.unlisted_until.max(needed);
            return;
        }
        // It always changes, so that a drain which has seen the old time leaves it listed.
        let time = needed.max(listed.unwrap_or(0) + 1);
        self.by_time.remove(&(listed.unwrap_or(0), scope));
        self.by_time.insert((time, scope));
        self.times.insert(scope, time);
    }

    pub(super) fn find(&self, scopes: &[Scope], now: u64) -> Readers {
        let listing = |scope: &Scope| {
            self.times.get(scope).filter(|time| **time >= now).map(|time| Listing(*scope, *time))
        };
        Readers {
            may_be_unlisted: self.unlisted_until > now,
            listings: scopes.iter().map(listing).collect(),
        }
    }

    /// Unless it has another time by now.
    pub(super) fn remove(&mut self, Listing(scope, time): Listing) {
        if self.by_time.remove(&(time, scope)) {
            self.times.remove(&scope);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.times.is_empty()
    }
}
