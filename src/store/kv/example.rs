use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tower_output_cache::{Store, StoreError, Swap};

/// A map stands in for your database. A real store also frees what has expired.
#[derive(Clone, Default)]
pub struct MapStore(Arc<Mutex<Map>>);

type Map = HashMap<String, (Bytes, Instant)>;

fn live(map: &Map, key: &str) -> Option<Bytes> {
    map.get(key).filter(|(_, expiry)| Instant::now() < *expiry).map(|(value, _)| value.clone())
}

impl Store for MapStore {
    async fn get(&self, keys: &[String]) -> Result<Vec<Option<Bytes>>, StoreError> {
        let map = self.0.lock().unwrap();
        Ok(keys.iter().map(|key| live(&map, key)).collect())
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Duration) -> Result<bool, StoreError> {
        self.0.lock().unwrap().insert(key.to_owned(), (value, Instant::now() + ttl));
        Ok(true)
    }

    async fn delete(&self, keys: &[String]) -> Result<(), StoreError> {
        let mut map = self.0.lock().unwrap();
        for key in keys {
            map.remove(key);
        }
        Ok(())
    }

    async fn swap(&self, swaps: &[Swap]) -> Result<Vec<bool>, StoreError> {
        let mut map = self.0.lock().unwrap();
        let apply = |swap: &Swap| {
            let matches = live(&map, &swap.key) == swap.expected;
            if matches {
                map.insert(swap.key.clone(), (swap.value.clone(), Instant::now() + swap.ttl));
            }
            matches
        };
        Ok(swaps.iter().map(apply).collect())
    }
}
