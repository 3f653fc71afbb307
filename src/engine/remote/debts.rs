//! What this process owes the store: the commits and invalidations that are on their way, and the
//! invalidations that will follow a write that is still running. `shutdown` waits for them.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use crate::util::lock;

#[derive(Default)]
pub(super) struct Debts(Arc<Mutex<Ledger>>);

#[derive(Default)]
struct Ledger {
    next: u64,
    open: BTreeSet<u64>,
}

/// One of them. It is settled when this is dropped.
pub(in crate::engine) struct Debt {
    ledger: Arc<Mutex<Ledger>>,
    number: u64,
}

impl Debts {
    pub(super) fn incur(&self) -> Debt {
        let mut ledger = lock(&self.0);
        let number = ledger.next;
        ledger.next += 1;
        ledger.open.insert(number);
        Debt { ledger: Arc::clone(&self.0), number }
    }
}

impl Debt {
    /// Whether one that was incurred before this one is still open.
    pub(super) fn has_older(&self) -> bool {
        lock(&self.ledger).open.first().is_some_and(|oldest| *oldest < self.number)
    }
}

impl Drop for Debt {
    fn drop(&mut self) {
        lock(&self.ledger).open.remove(&self.number);
    }
}
