//! Caches that are large enough to be divided, and for a call's work to come in steps.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::thread;
use std::time::Duration;

use larder_fifo::{Cause, Eviction, ManualClock, RawCache, Removed, Tick, Timeline};

const POLICIES: [Eviction; 4] =
    [Eviction::Fifo, Eviction::Lru, Eviction::S3Fifo, Eviction::Adaptive];
const LARGE: u64 = 12_000;

type Cache = RawCache<u64, u64>;

fn full(eviction: Eviction, capacity: u64) -> Cache {
    let cache = Cache::new(eviction, capacity as usize, u64::MAX);
    (0..capacity).for_each(|key| assert_eq!(cache.insert(key, 1, Tick::NEVER, 1).count(), 0));
    cache
}

fn random(seed: u64) -> impl FnMut(u64) -> u64 {
    let mut state = seed;
    move |below| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) % below
    }
}

/// The weight of each key, which is also its value.
struct Model {
    held: HashMap<u64, u64>,
    weight: u64,
    bounds: (usize, u64),
}

impl Model {
    fn fits(&self) -> bool {
        self.held.len() <= self.bounds.0 && self.weight <= self.bounds.1
    }

    fn evict(&mut self, removed: Removed<u64, u64>) {
        for (entry, _) in removed.filter(|(_, cause)| *cause == Cause::Evicted) {
            assert!(!self.fits(), "it evicted while there was room");
            self.weight -= self.held.remove(entry.key()).unwrap();
        }
        assert!(self.fits());
    }
}

#[test]
fn the_bounds_are_exact_while_a_cache_is_divided_and_joined_again_and_again() {
    let (cache, mut random) = (Cache::new(Eviction::Adaptive, usize::MAX, u64::MAX), random(1));
    let mut model = Model { held: HashMap::new(), weight: 0, bounds: (0, 0) };
    let many = usize::MAX;
    for bounds in [(9_000, u64::MAX), (50, 900), (many, 60_000), (5_000, 30_000), (10_000, 50_000)]
    {
        model.bounds.0 = bounds.0;
        model.bounds.1 = cache.max_weight();
        model.evict(cache.set_capacity(bounds.0));
        model.bounds = bounds;
        model.evict(cache.set_max_weight(bounds.1));
        for step in 1..=40_000 {
            let key = random(40_000);
            if random(10) == 0 {
                let removed = cache.remove_if(&key, |_| true).map(|entry| *entry.value());
                assert_eq!(removed, model.held.remove(&key));
                model.weight -= removed.unwrap_or(0);
            } else {
                let weight =
                    if step % 19_000 == 0 { bounds.1.min(60_000) / 2 } else { 1 + random(9) };
                model.weight += weight;
                model.weight -= model.held.insert(key, weight).unwrap_or(0);
                model.evict(cache.insert(key, weight, Tick::NEVER, weight));
                assert_eq!(cache.read(&key, |entry| *entry.value()), Some(weight));
            }
            assert_eq!((cache.len(), cache.weight()), (model.held.len(), model.weight));
        }
        let pair = |entry: &larder_fifo::Entry<u64, u64>| Some((*entry.key(), *entry.value()));
        for pairs in [cache.oldest_first(pair), cache.scan(pair).collect()] {
            assert_eq!(pairs.len(), model.held.len());
            assert!(HashMap::from_iter(pairs) == model.held);
        }
    }
}

#[test]
fn threads_that_fill_a_cache_evict_exactly_what_does_not_fit() {
    let cache = Cache::new(Eviction::Adaptive, LARGE as usize, u64::MAX);
    let insert = |key| {
        let evicted = cache.insert(key, 1, Tick::NEVER, 1).count();
        assert!(cache.len() <= LARGE as usize);
        evicted
    };
    let evicted: usize = thread::scope(|threads| {
        let fill =
            |n| threads.spawn(move || (n * LARGE..(n + 1) * LARGE).map(insert).sum::<usize>());
        [0, 1, 2, 3].map(fill).into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    assert_eq!((evicted as u64, cache.scan(|_| Some(())).count() as u64), (3 * LARGE, LARGE));
}

#[test]
fn the_expired_make_room_before_the_live_in_whichever_part_they_are() {
    let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
    let timeline = Timeline::new(clock.clone());
    let soon = timeline.now().plus(second);
    let cache = Cache::new(Eviction::Adaptive, LARGE as usize, u64::MAX).with_timeline(timeline);
    for key in 0..LARGE {
        cache.insert(key, 1, if key % 1_000 == 0 { soon } else { Tick::NEVER }, 1);
    }
    clock.advance(second);
    let removed = (LARGE..LARGE + 13).flat_map(|key| cache.insert(key, 1, Tick::NEVER, 1));
    let causes: Vec<_> = removed.map(|(_, cause)| cause).collect();
    assert_eq!(causes, [[Cause::Expired; 12].as_slice(), &[Cause::Evicted]].concat());
}

#[test]
fn a_key_gets_room_though_all_others_are_in_another_part() {
    /// Any but the last few hash alike.
    #[derive(PartialEq, Eq)]
    struct Crowded(u64);
    impl Hash for Crowded {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            hasher.write_u64(if self.0 < LARGE { self.0 % 16 } else { self.0 });
        }
    }
    let cache = RawCache::new(Eviction::Adaptive, 8_200, u64::MAX);
    (0..8_200).for_each(|key| _ = cache.insert(Crowded(key), (), Tick::NEVER, 1));
    for key in LARGE..LARGE + 200 {
        assert_eq!(cache.insert(Crowded(key), (), Tick::NEVER, 1).count(), 1);
        assert!(cache.peek(&Crowded(key), |_| ()).is_some());
    }
    assert_eq!(cache.scan(|_| Some(())).count(), 8_200);
}

#[test]
fn the_other_policies_keep_one_order_at_any_size() {
    for eviction in [Eviction::Fifo, Eviction::Lru, Eviction::S3Fifo] {
        let cache = full(eviction, LARGE);
        let inserted = (LARGE..LARGE + 100).flat_map(|key| cache.insert(key, 1, Tick::NEVER, 1));
        let mut evicted: Vec<_> = inserted.map(|(entry, _)| *entry.key()).collect();
        evicted.extend(cache.set_capacity(100).map(|(entry, _)| *entry.key()));
        assert!(evicted.into_iter().eq(0..LARGE), "{eviction:?}");
    }
}

#[test]
fn s3_fifo_passes_over_no_more_entries_for_a_victim_as_the_cache_grows() {
    for capacity in [20_000, 60_000] {
        let cache = full(Eviction::S3Fifo, capacity);
        (0..capacity).for_each(|key| _ = cache.read(&key, |_| ()));
        let (victim, _) = cache.insert(capacity, 1, Tick::NEVER, 1).next().unwrap();
        assert_eq!(*victim.key(), 16_384);
    }
}

#[test]
fn a_bound_is_lowered_while_other_threads_insert() {
    for eviction in POLICIES {
        let cache = full(eviction, LARGE);
        let insert = |key| cache.insert(key, 1, Tick::NEVER, 1).count();
        let evicted = thread::scope(|threads| {
            let inserts = threads.spawn(|| {
                (LARGE..2 * LARGE).map(insert).inspect(|&n| assert!(n <= 1)).sum::<usize>()
            });
            let evicted = cache.set_capacity(1_000).count();
            assert!(cache.len() <= 1_000);
            evicted + inserts.join().unwrap()
        });
        assert_eq!(evicted + cache.len(), 2 * LARGE as usize, "{eviction:?}");
    }
}
