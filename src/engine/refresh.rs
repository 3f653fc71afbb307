//! Renewing an entry in the background, after a request has been answered from it.

use super::fill::Fill;
use super::flight::Role;
use super::lookup::Lookup;
use super::recent::Setback;
use super::turn::{Turn, join_flight, lead};

/// The chance to refresh the entry that a look-up has just found.
pub(crate) struct Refresh(Lookup);

impl Refresh {
    pub(super) fn new(mut lookup: Lookup) -> Self {
        lookup.forget_reader();
        Self(lookup)
    }

    /// Starts it, unless one is running or has just failed, or there is no room for one. `handler`
    /// is not called if another instance has done it, or if the result couldn't be stored.
    pub(crate) fn start<F: Future + Send>(
        self,
        handler: impl FnOnce(Box<Fill>) -> F + Send + 'static,
    ) {
        let mut lookup = self.0;
        if lookup.setback() == Some(Setback::Failed) {
            return;
        }
        let Some(room) = lookup.engine.background().room() else { return };
        let Role::Leader(leader) = join_flight(&lookup, false) else { return };
        let Some(context) = lookup.engine.capture_context() else { return };
        room.run(lookup.options.max_wait, context, async move {
            lookup.renew_budget();
            let slot = lookup.slot();
            match lead::<()>(&mut lookup, leader, &|_| slot, &mut || {}).await {
                Turn::Fill(mut fill) if fill.can_store() => {
                    fill.note_in_background();
                    handler(fill).await;
                }
                Turn::LookAgain => {
                    // This copies the other instance's entry to the near tier.
                    lookup.find(&|_| slot).await;
                }
                _ => {}
            }
        });
    }
}
