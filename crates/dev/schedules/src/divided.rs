//! Here an adaptive cache is divided at three entries, and joined again below two.

use std::time::Duration;

use larder_fifo::{Cause, Eviction, ManualClock, RawCache, Removed, Tick, Timeline};
use shuttle::thread::scope;

use crate::explore;

/// Each value is its entry's weight.
type Cache = RawCache<u8, u64>;

fn filled(len: u8, capacity: usize, max_weight: u64) -> Cache {
    let cache = Cache::new(Eviction::Adaptive, capacity, max_weight);
    (0..len).for_each(|key| assert_eq!(insert(&cache, key, 1), []));
    cache
}

fn keys(removed: Removed<u8, u64>) -> Vec<u8> {
    removed.map(|(entry, _)| *entry.key()).collect()
}

fn insert(cache: &Cache, key: u8, weight: u64) -> Vec<u8> {
    keys(cache.insert(key, weight, Tick::NEVER, weight))
}

/// The counts, the queues and the shards agree, and each of `all` keys is held or has `left`.
fn assert_whole(cache: &Cache, mut left: Vec<u8>, all: u8) {
    let held = cache.oldest_first(|entry| Some(*entry.key()));
    let weights: Vec<_> = cache.scan(|entry| Some(*entry.value())).collect();
    assert_eq!((cache.len(), cache.len()), (held.len(), weights.len()));
    assert_eq!(cache.weight(), weights.iter().sum());
    assert!(cache.len() <= cache.capacity() && cache.weight() <= cache.max_weight());
    left.extend(held);
    left.sort_unstable();
    assert_eq!(left, Vec::from_iter(0..all));
}

#[test]
fn inserts_that_race_the_division_evict_exactly_what_does_not_fit() {
    explore(|| {
        let cache = filled(2, 5, u64::MAX);
        let write = |keys: [u8; 2]| {
            let left = keys.map(|key| insert(&cache, key, 1)).concat();
            assert!(cache.len() <= 5 && (left.is_empty() || cache.len() == 5));
            left
        };
        let left = scope(|threads| {
            let others = [[2, 3], [4, 5]].map(|keys| threads.spawn(move || write(keys)));
            [write([6, 7]), others.map(|other| other.join().unwrap()).concat()].concat()
        });
        assert_eq!(cache.len(), 5);
        assert_whole(&cache, left, 8);
    });
}

#[test]
fn entries_that_need_the_room_of_every_shard_get_it_while_others_come_and_go() {
    explore(|| {
        let cache = filled(5, 5, 6);
        let left = scope(|threads| {
            let others = [
                threads.spawn(|| insert(&cache, 5, 6)),
                threads.spawn(|| [insert(&cache, 6, 5), insert(&cache, 7, 1)].concat()),
                threads.spawn(|| Vec::from_iter(cache.remove_if(&0, |_| true).map(|_| 0))),
            ];
            [insert(&cache, 8, 2), others.map(|other| other.join().unwrap()).concat()].concat()
        });
        assert_whole(&cache, left, 9);
    });
}

#[test]
fn a_lowered_bound_holds_from_its_return_on_whatever_was_under_way() {
    for (capacity, max_weight) in [(1, 9), (3, 9), (9, 2)] {
        explore(move || {
            let cache = filled(4, 9, 9);
            let left = scope(|threads| {
                let others = [
                    threads.spawn(|| [insert(&cache, 4, 1), insert(&cache, 5, 1)].concat()),
                    threads.spawn(|| insert(&cache, 6, 3)),
                ];
                let left = [cache.set_capacity(capacity), cache.set_max_weight(max_weight)];
                assert!(cache.len() <= capacity && cache.weight() <= max_weight);
                [left.map(keys), others.map(|other| other.join().unwrap())].concat().concat()
            });
            assert_whole(&cache, left, 7);
        });
    }
}

#[test]
fn clearing_hands_back_every_entry_once() {
    explore(|| {
        let cache = filled(4, 4, u64::MAX);
        let left = scope(|threads| {
            let other = threads.spawn(|| [4, 5, 6, 7].map(|key| insert(&cache, key, 1)).concat());
            let cleared = cache.clear().map(|entry| *entry.key()).collect();
            [cleared, insert(&cache, 8, 1), other.join().unwrap()].concat()
        });
        assert_whole(&cache, left, 9);
    });
}

#[test]
fn no_live_entry_is_evicted_while_another_call_frees_the_expired() {
    explore(|| {
        let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
        let timeline = Timeline::new(clock.clone());
        let soon = timeline.now().plus(second);
        let cache = Cache::new(Eviction::Adaptive, 5, u64::MAX).with_timeline(timeline);
        (0..5)
            .for_each(|key| _ = cache.insert(key, 1, if key < 2 { soon } else { Tick::NEVER }, 1));
        clock.advance(second);
        let write = |key| {
            let mut removed = cache.insert(key, 1, Tick::NEVER, 1);
            assert!(removed.all(|(_, cause)| cause == Cause::Expired));
        };
        scope(|threads| {
            threads.spawn(|| write(5));
            threads.spawn(|| cache.sweep(soon).map(keys));
            write(6);
        });
        assert_whole(&cache, vec![0, 1], 7);
    });
}

/// The writer adds a key before it removes the last, so one of the two is there at every moment.
#[test]
fn a_listing_is_of_one_moment() {
    explore(|| {
        let cache = filled(4, 9, u64::MAX);
        scope(|threads| {
            threads.spawn(|| {
                for key in 4..7 {
                    insert(&cache, key, 1);
                    cache.remove_if(&(key - 1), |_| true);
                }
            });
            let mut moving = cache.oldest_first(|entry| Some(*entry.key()).filter(|&key| key >= 3));
            moving.sort_unstable();
            assert!(moving.len() == 1 || matches!(moving[..], [old, new] if old + 1 == new));
        });
    });
}

/// The removals leave the shards so empty that they move the entries that stay.
#[test]
fn a_scan_sees_each_entry_that_stays_once_and_no_key_twice() {
    explore(|| {
        let cache = filled(44, 99, u64::MAX);
        (0..30).for_each(|key| _ = cache.remove_if(&key, |_| true));
        scope(|threads| {
            threads.spawn(|| {
                (30..40).for_each(|key| _ = cache.remove_if(&key, |_| true));
                insert(&cache, 30, 1);
            });
            let mut seen: Vec<_> = cache.scan(|entry| Some(*entry.key())).collect();
            seen.sort_unstable();
            assert!(seen.is_sorted_by(|a, b| a < b) && seen.ends_with(&[40, 41, 42, 43]));
        });
    });
}
