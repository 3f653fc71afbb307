use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;
use crate::store::key::KeyHasher;

#[derive(Default)]
struct Thing {
    weight: usize,
    is_dead: AtomicBool,
    is_removed: AtomicBool,
}

impl Value for Arc<Thing> {
    fn weight(&self) -> usize {
        self.weight - SLOT_BYTES
    }

    fn is_dead(&self, _: Instant) -> bool {
        self.is_dead.load(Relaxed)
    }

    fn note_removed(&self) {
        assert!(!self.is_removed.swap(true, Relaxed), "it was removed twice");
    }
}

fn key(number: u32) -> Key {
    KeyHasher::new("").part(number.to_be_bytes()).finish()
}

fn thing(weight: usize) -> Arc<Thing> {
    Arc::new(Thing { weight, ..Thing::default() })
}

/// Asks for each key as a cache's user would, and counts the hits. A hundred values fit in 10,000.
fn visit(table: &Table<Arc<Thing>>, keys: std::ops::Range<u32>) -> usize {
    let is_hit = |key: &Key| table.get(key).is_some() || !table.insert(*key, thing(100));
    keys.map(key).filter(is_hit).count()
}

#[test]
fn it_holds_the_latest_value_of_a_key_or_none_and_stays_within_its_capacity() {
    let (table, mut random) = (Table::new(20_000), fastrand::Rng::with_seed(1));
    let (keys, mut latest) = (Vec::from_iter((0..300).map(key)), HashMap::new());
    for _ in 0..10_000 {
        let key = *random.choice(&keys).unwrap();
        match random.u8(..10) {
            0 => {
                table.remove_if(&key, |_| true);
                assert!(table.get(&key).is_none());
            }
            1 => table.remove_if(&key, |thing: &Arc<Thing>| thing.is_dead.swap(true, Relaxed)),
            2..6 => {
                let heaviest = if random.u8(..100) == 0 { 25_000 } else { 300 };
                let thing = thing(random.usize(SLOT_BYTES..heaviest));
                let fits = thing.weight <= 18_000;
                assert_eq!(table.insert(key, Arc::clone(&thing)), fits);
                let old = if fits { latest.insert(key, thing) } else { latest.remove(&key) };
                assert!(old.is_none_or(|old| old.is_removed.load(Relaxed)));
            }
            _ => {
                let held = latest.get(&key).filter(|thing| !thing.is_removed.load(Relaxed));
                assert_eq!(table.get(&key).as_ref().map(Arc::as_ptr), held.map(Arc::as_ptr));
            }
        }
        latest.retain(|_, thing| !thing.is_removed.load(Relaxed));
        let weight: usize = latest.values().map(|thing| thing.weight).sum();
        assert!(table.weight() == weight as u64 && weight <= 20_000);
    }
}

#[test]
fn a_scan_leaves_the_values_that_are_in_use() {
    let table = Table::new(10_000);
    assert_eq!([(); 3].map(|()| visit(&table, 0..80)), [0, 80, 80]);
    assert_eq!(visit(&table, 1000..3000), 0);
    assert_eq!(visit(&table, 0..80), 80);
}

#[test]
fn keys_that_come_into_use_push_out_those_that_have_gone_out_of_it() {
    let table = Table::new(10_000);
    (0..5).for_each(|_| _ = visit(&table, 0..100));
    (0..10).for_each(|_| _ = visit(&table, 100..160));
    assert_eq!(visit(&table, 100..160), 60);
}

#[test]
fn a_popular_key_keeps_its_standing_when_its_value_is_replaced_or_removed() {
    let table = Table::new(10_000);
    visit(&table, 1000..1100);
    (0..3).for_each(|_| _ = visit(&table, 0..2));
    table.remove_if(&key(0), |_| true);
    (0..2).for_each(|number| _ = table.insert(key(number), thing(100)));
    visit(&table, 2000..3000);
    assert_eq!(visit(&table, 0..2), 2);
}

#[test]
fn a_value_may_be_larger_than_a_shard_and_stays_while_it_is_in_use() {
    const MIB: usize = 1 << 20;
    let table = Table::new(64 * MIB as u64);
    assert!(table.shards.len() >= 4);
    let flood = |keys: std::ops::Range<u32>| {
        for number in keys {
            table.insert(key(number), thing(MIB / 16));
            table.get(&key(0));
        }
    };
    flood(1..2000);
    assert!(table.insert(key(0), thing(32 * MIB)) && !table.insert(key(1), thing(33 * MIB)));
    (0..2).for_each(|_| _ = table.get(&key(0)));
    flood(2000..6000);
    assert!(table.get(&key(0)).is_some());
    let (lengths, weights): (Vec<usize>, Vec<u64>) =
        table.shards.iter().map(|shard| (read(shard).len(), read(shard).weight())).unzip();
    assert_eq!(weights.iter().sum::<u64>(), 64 * MIB as u64);
    assert!(lengths.iter().all(|length| *length > 512 / lengths.len() / 2), "{lengths:?}");
}

#[test]
fn a_node_is_as_large_as_it_is_charged() {
    use crate::store::entry::Item;
    use crate::store::memory::LocalEntry;
    assert!(size_of::<queues::Node<Item<LocalEntry>>>() <= 64);
}
