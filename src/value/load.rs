//! A read that this process can't answer at once. It is the engine's front door for values.

use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Instrument;

use super::rule::ValueRule;
use super::spec::Spec;
use super::{Background, Declare, Inline};
use crate::Reason;
use crate::engine::{
    self, Draft, Fill, Filled, FrontDoor, HandlerId, Lookup, OnMiss, Refresher, Verdict,
};
use crate::store::codec;
use crate::store::entry::Entry;
use crate::store::reuse::{Failure, Reuse};
use crate::store::scope::Scope;
use crate::telemetry::Outcome;

/// `M` is [`Inline`] or [`Background`].
pub(super) struct Load<M, D, L, E> {
    rule: ValueRule,
    declare: D,
    loader: L,
    /// The error for a read that gets no place under `max_concurrent_fills`, if it can have one.
    refusal: fn() -> Option<E>,
    /// An entry that was stored by a reader with other tags. The new one keeps those as well, or
    /// the two readers would replace each other's entries for ever. It never keeps a namespace, which
    /// would let one tenant read what was loaded for another.
    other_readers_entry: Option<Arc<Entry>>,
    mode: PhantomData<fn() -> M>,
}

impl<M, T, E, F, D, L> Load<M, D, L, E>
where
    T: Serialize + DeserializeOwned,
    F: Future<Output = Result<T, E>>,
    D: Declare<T>,
    L: FnOnce() -> F,
{
    pub(super) fn new(rule: ValueRule, declare: D, loader: L, refusal: fn() -> Option<E>) -> Self {
        Self { rule, declare, loader, refusal, other_readers_entry: None, mode: PhantomData }
    }

    pub(super) async fn answer(self) -> Result<T, E>
    where
        Self: FrontDoor<Answer = Result<T, E>>,
    {
        let spec = self.rule.spec.clone();
        let span = spec.span();
        let (result, outcome) = engine::answer(spec.lookup::<T>(HandlerId::UNKNOWN_SIZE), self)
            .instrument(span.clone())
            .await;
        spec.count(outcome, &span);
        result
    }

    fn note_miss(&mut self, unusable: Option<&(Arc<Entry>, Reuse)>) -> OnMiss {
        // Tags that differ on every read pile up only until an entry has no room for their names.
        let has_other_tags = |(entry, reuse): &&(Arc<Entry>, Reuse)| {
            *reuse == Reuse::Declined && !entry.content.labels.are_full()
        };
        self.other_readers_entry =
            unusable.filter(has_other_tags).map(|(entry, _)| Arc::clone(entry));
        OnMiss::Coalesce
    }

    pub(super) async fn load(self, fill: Box<Fill>) -> Filled<Result<T, E>> {
        let Self { rule: ValueRule { spec, .. }, declare, loader, other_readers_entry, .. } = self;
        let started = Instant::now();
        let value = match loader().await {
            Ok(value) => value,
            Err(error) => {
                let failure = Some(Failure::Service);
                let outcome =
                    Outcome::Miss(fill.end(Verdict::Failed(Reason::ServiceError, failure)).await);
                return Filled { answer: Err(error), outcome, failure };
            }
        };
        let cost = started.elapsed();
        let encoded = encode(&spec, &value);
        let declared = spec.declared(encoded.as_deref().ok(), &value, &declare);
        spec.pass_on(&declared);
        let entry = encoded.and_then(|encoded| {
            let mut draft = spec.draft(declared, encoded)?;
            draft.content.cost = cost;
            if let Some(entry) = other_readers_entry {
                keep_tags(&mut draft, &entry);
            }
            fill.make_entry(&mut draft)
        });
        let stored = fill.end(entry.map_or_else(Verdict::Unshareable, Verdict::Store)).await;
        Filled { answer: Ok(value), outcome: Outcome::Miss(stored), failure: None }
    }
}

impl<T, E, F, D, L> FrontDoor for Load<Inline, D, L, E>
where
    T: Serialize + DeserializeOwned,
    F: Future<Output = Result<T, E>>,
    D: Declare<T>,
    L: FnOnce() -> F,
{
    type Answer = Result<T, E>;
    type Rule = ValueRule;

    fn rule(&self) -> &ValueRule {
        &self.rule
    }

    fn on_miss(&mut self, _: &Lookup, unusable: Option<&(Arc<Entry>, Reuse)>) -> OnMiss {
        self.note_miss(unusable)
    }

    fn rule_and_before_waiting(&mut self) -> (&ValueRule, impl FnMut() + Send) {
        (&self.rule, || {})
    }

    /// The loader may borrow from its caller, so no other request can carry it on.
    fn fill(self, fill: Box<Fill>) -> impl Future<Output = Filled<Result<T, E>>> {
        fill.run(|fill| self.load(fill))
    }

    /// Its rule never asks for one.
    fn refresher(self, _: Arc<Entry>) -> Option<Refresher> {
        None
    }

    fn refuse(&self, _: Reason) -> Option<Result<T, E>> {
        (self.refusal)().map(Err)
    }
}

impl<T, E, F, D, L> FrontDoor for Load<Background, D, L, E>
where
    T: Serialize + DeserializeOwned + Send + 'static,
    E: Send + 'static,
    F: Future<Output = Result<T, E>> + Send + 'static,
    D: Declare<T> + Send + Sync + 'static,
    L: FnOnce() -> F + Send + 'static,
{
    type Answer = Result<T, E>;
    type Rule = ValueRule;

    fn rule(&self) -> &ValueRule {
        &self.rule
    }

    fn on_miss(&mut self, _: &Lookup, unusable: Option<&(Arc<Entry>, Reuse)>) -> OnMiss {
        self.note_miss(unusable)
    }

    fn rule_and_before_waiting(&mut self) -> (&ValueRule, impl FnMut() + Send) {
        (&self.rule, || {})
    }

    fn fill(self, fill: Box<Fill>) -> impl Future<Output = Filled<Result<T, E>>> {
        fill.run_detachable(|fill| self.load(fill), |_| std::future::ready(()))
    }

    /// The new entry keeps the old one's tags only if a reader asks for them again.
    fn refresher(self, _: Arc<Entry>) -> Option<Refresher> {
        Some(Box::new(|fill| Box::pin(async { _ = fill.run(|fill| self.load(fill)).await })))
    }

    fn refuse(&self, _: Reason) -> Option<Result<T, E>> {
        (self.refusal)().map(Err)
    }
}

fn encode<T: Serialize + DeserializeOwned>(spec: &Spec, value: &T) -> Result<Vec<u8>, Reason> {
    codec::encode(value, spec.max_size).map_err(|cause| {
        if spec.cache.engine().complaints().is_news(std::any::type_name::<T>()) {
            tracing::error!(%cause, "a value can't be cached; more of its type are only counted");
        }
        Reason::Encoding
    })
}

fn keep_tags(draft: &mut Draft, entry: &Entry) {
    draft.declared.extend(entry.content.labels.iter().map(|tag| Scope::tag(&tag)));
    draft.tags.extend(entry.content.labels.iter().map(String::from));
    draft.tags.sort_unstable();
    draft.tags.dedup();
}
