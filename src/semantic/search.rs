//! One request's search for an earlier one that means the same.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::embedder::Failure;
use super::guard::{self, Opposites, Words};
use super::index::{Group, Index, Indexes, Item, Neighbour};
use super::options::Semantic;
use super::verifier::SemanticMatch;
use crate::SemanticMiss;
use crate::engine::Engine;
use crate::store::key::{Key, KeyHasher};

/// How many of the closest prompts, and how many of the newest, the guard looks at.
const TO_COMPARE: usize = 32;
/// How many of each are then looked up.
const TO_LOOK_UP: usize = 4;
/// Scores are this exact, so one that is this close to the threshold meets it.
const ROUNDING: f32 = 0.0001;

pub(crate) struct Search<'a> {
    settings: &'a Semantic,
    engine: &'a Engine,
    index: Arc<Index>,
    prompt: String,
    item: Item,
}

/// What a search needs to know of its request.
pub(crate) struct Asked<'a, F> {
    /// Stands for the policy.
    pub(crate) policy: Key,
    pub(crate) key: Key,
    pub(crate) body: &'a [u8],
    /// The key that it would have with another body.
    pub(crate) key_with_body: F,
}

impl<'a> Search<'a> {
    /// Finds the prompt, and has it embedded.
    pub(crate) async fn begin(
        settings: &'a Semantic,
        engine: &'a Engine,
        asked: Asked<'_, impl FnOnce(&[u8]) -> Key>,
    ) -> Result<Self, Failure> {
        let prompt = settings.finder.find(asked.body, settings.max_tokens)?;
        let group = Group::of(&(asked.key_with_body)(&prompt.rest));
        let request =
            KeyHasher::new("prompt").part(asked.key.as_bytes()).part(&prompt.text).finish();
        let vector = settings.embedder.embed(request, &prompt.text, settings.timeout).await?;

        let mut name = KeyHasher::new("semantic");
        name.part(asked.policy.as_bytes()).part(&settings.model).part([settings.has_guard.into()]);
        name.list([vector.dimensions(), settings.capacity].map(|number| number.to_string()));
        let index = engine.additions().get::<Indexes>().get(name.finish(), settings.capacity);
        let words = match settings.has_guard {
            true => Words::of(&prompt.text, group.as_bytes()),
            false => Words::default(),
        };
        let item = Item { group, key: asked.key, words, vector };
        Ok(Self { settings, engine, index, prompt: prompt.text, item })
    }

    /// The keys to try, with their scores, the closest first.
    pub(crate) async fn suggestions(&self) -> Result<Vec<(Key, f32)>, Failure> {
        let Self { settings, item, .. } = self;
        let search = self.index.search(self.engine, item, settings.threshold - ROUNDING);
        let mut similar = search.await.map_err(index_failure)?;
        similar.retain(|neighbour| neighbour.key != item.key);
        keep_closest_and_newest(&mut similar, TO_COMPARE);
        let had_some = !similar.is_empty();
        if had_some && settings.has_guard {
            let opposites = Opposites::of(&self.prompt, item.group.as_bytes());
            similar.retain(|neighbour| guard::accepts(&item.words, &opposites, &neighbour.words));
        }
        if had_some && similar.is_empty() {
            return Err(SemanticMiss::Guard.into());
        }
        keep_closest_and_newest(&mut similar, TO_LOOK_UP);
        Ok(similar.iter().map(|neighbour| (neighbour.key, neighbour.score.min(1.0))).collect())
    }

    pub(crate) fn has_verifier(&self) -> bool {
        self.settings.verifier.is_some()
    }

    pub(crate) async fn verifier_accepts(&self, answer: Bytes, score: f32) -> bool {
        let Some(verifier) = &self.settings.verifier else { return true };
        let found = SemanticMatch { prompt: self.prompt.clone(), answer, score };
        verifier.accepts(found, self.settings.timeout).await
    }

    /// Lets later searches find this request, whose response has been stored or is about to be.
    pub(crate) async fn remember(self, keep: Duration) -> Result<(), Failure> {
        let added = self.index.add(self.engine, self.item.clone(), keep);
        self.in_time(added).await?.map_err(index_failure)
    }

    /// Gives `work` on the store one deadline, however many calls it makes.
    pub(crate) async fn in_time<F: Future>(&self, work: F) -> Result<F::Output, Failure> {
        let limit = self.settings.timeout;
        timeout(limit, work)
            .await
            .map_err(|_| index_failure(format!("it took more than {limit:?}")))
    }
}

fn index_failure(cause: impl ToString) -> Failure {
    Failure(SemanticMiss::IndexError, Some(cause.to_string()))
}

/// Keeps `count` of each, the closest first. The index doesn't know which entries have ended. A common
/// question leaves a dead one behind for each TTL, and these would crowd out the live one by score alone.
fn keep_closest_and_newest(neighbours: &mut Vec<Neighbour>, count: usize) {
    neighbours.sort_by_key(|neighbour| std::cmp::Reverse(neighbour.added));
    let oldest_of_newest = neighbours.iter().take(count).next_back().map(|last| last.added);
    neighbours.sort_by(|one, other| other.score.total_cmp(&one.score));
    let mut rank = 0;
    neighbours.retain(|neighbour| {
        rank += 1;
        rank <= count || Some(neighbour.added) >= oldest_of_newest
    });
    neighbours.truncate(2 * count);
}
