//! Values in a cache that is shadowed: the loader always runs, and the cache works beside it.

use std::sync::Arc;

use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use super::Declare;
use super::load::Load;
use super::rule::ValueRule;
use super::spec::Spec;
use crate::engine::{Audit, EntryRule, Fill, Filled, HandlerId, Lookup, outcome_of_serving};
use crate::store::codec;
use crate::store::entry::Entry;
use crate::store::key::KeyHasher;
use crate::store::reuse::Reuse;
use crate::telemetry::{AuditResult, RequestDifference};

pub(super) async fn load<T, E, F>(
    rule: ValueRule,
    declare: impl Declare<T>,
    loader: impl FnOnce() -> F,
) -> Result<T, E>
where
    T: Serialize + DeserializeOwned,
    F: Future<Output = Result<T, E>>,
{
    let spec = rule.spec.clone();
    let (mut lookup, key) = (spec.lookup::<T>(HandlerId::UNKNOWN_SIZE), spec.key::<T>());
    let reuse = |entry: &Entry| EntryRule::<Result<T, E>>::reuse(&rule, entry, Instant::now());
    let found = lookup.find(&|_| key).await.map(|found| (reuse(&found.entry), found));
    let would_serve = found.as_ref().and_then(|(reuse, found)| outcome_of_serving(found, *reuse));
    let (result, outcome) = match found {
        Some((Reuse::Fresh, found)) => {
            lookup.note_found(&found);
            let (result, outcome) = (loader().await, found.hit());
            if let Ok(value) = &result {
                spec.pass_on(&spec.declared(None, value, &declare));
                compare(&spec, lookup, found.entry, value);
            }
            (result, outcome)
        }
        _ => {
            let load = Load::<(), _, _, _>::new(rule, declare, loader, || None);
            let fill = Fill::bare(lookup).await;
            let Filled { answer, outcome, .. } = fill.run(|fill| load.load(fill)).await;
            (answer, outcome)
        }
    };
    spec.count(would_serve.unwrap_or(outcome), &spec.span());
    result
}

fn compare<T: Serialize + DeserializeOwned>(
    spec: &Spec,
    lookup: Lookup,
    entry: Arc<Entry>,
    value: &T,
) {
    let same_request = Some(RequestDifference::default());
    let Some(audit) = Audit::begin(lookup, Arc::clone(&entry), same_request, false) else { return };
    match codec::encode(value, spec.max_size) {
        // An earlier release's entry has no shape.
        Ok(loaded) if entry.content.body.starts_with(codec::data(&loaded)) => {
            audit.conclude(AuditResult::Match)
        }
        // A set's order means nothing and a ranking's does, and both are written as lists.
        Ok(loaded) if codec::are_alike(&entry.content.body, &loaded) => {
            audit.conclude(AuditResult::Inconclusive)
        }
        Ok(loaded) => {
            let mismatch = entry.mismatch(StatusCode::OK, Some(&loaded));
            let hash = KeyHasher::new("observed").part(&loaded).finish().short();
            audit.conclude_after_grace(AuditResult::Mismatch(mismatch), Some(hash));
        }
        Err(_) => {}
    }
}
