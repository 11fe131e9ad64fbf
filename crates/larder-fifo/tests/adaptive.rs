//! What the adaptive policy does for each shape of workload. Every cache hashes with a seed of its
//! own, so the bounds leave room.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;
use std::time::Duration;

use larder_fifo::{Eviction, RawCache, Tick};

const CAPACITY: u64 = 1_000;

type Cache = RawCache<u64, ()>;

fn adaptive() -> Cache {
    RawCache::new(Eviction::Adaptive, CAPACITY as usize, u64::MAX)
}

/// The share of the requests that hit. A miss calls `load`.
fn hits_with(cache: &Cache, keys: impl Iterator<Item = u64>, mut load: impl FnMut(u64)) -> f64 {
    let (mut hits, mut requests) = (0, 0);
    for key in keys {
        requests += 1;
        match cache.read(&key, |_| ()) {
            Some(()) => hits += 1,
            None => load(key),
        }
    }
    f64::from(hits) / f64::from(requests)
}

fn hits(cache: &Cache, keys: impl Iterator<Item = u64>) -> f64 {
    hits_with(cache, keys, |key| _ = cache.insert(key, (), Tick::NEVER, 1))
}

fn passes(keys: Range<u64>, passes: usize) -> impl Iterator<Item = u64> {
    std::iter::repeat_n(keys, passes).flatten()
}

/// Each key twice, with `gap` new keys between.
fn twice(keys: Range<u64>, gap: u64) -> impl Iterator<Item = u64> {
    keys.flat_map(move |key| [key + gap, key])
}

/// Keys below `end`, which depend on the seed alone.
fn at_random(end: u64, seed: u64) -> impl Iterator<Item = u64> {
    let hasher = BuildHasherDefault::<DefaultHasher>::new();
    (0_u64..).map(move |count| hasher.hash_one((seed, count)) % end)
}

#[track_caller]
fn assert_near(hits: f64, best: f64) {
    assert!(hits > 0.9 * best, "{hits:.3} of the requests hit, where {best:.3} could");
}

#[test]
fn a_loop_of_any_length_hits_on_the_part_that_fits_from_its_second_pass() {
    for keys in [1_010, 1_350, 2_000, 4_000, 20_000] {
        let cache = adaptive();
        hits(&cache, 0..keys);
        assert_near(hits(&cache, passes(0..keys, 4)), CAPACITY as f64 / keys as f64);
    }
}

#[test]
fn a_loop_takes_over_a_cache_that_is_full_of_keys_that_were_once_popular() {
    for keys in [1_350, 2_500, 6_000] {
        let cache = adaptive();
        hits(&cache, passes(100_000..100_000 + CAPACITY, 5));
        hits(&cache, passes(0..keys, 12));
        assert_near(hits(&cache, passes(0..keys, 2)), CAPACITY as f64 / keys as f64);
    }
}

#[test]
fn a_long_scan_does_not_wear_down_a_hot_set_that_rests_meanwhile() {
    let cache = adaptive();
    hits(&cache, passes(0..800, 3));
    hits(&cache, 1_000..21_000);
    assert_near(hits(&cache, 0..800), 1.0);
}

#[test]
fn keys_that_are_read_again_soon_and_then_never_hit_as_under_lru() {
    for gap in [20, 100, 300] {
        let cache = adaptive();
        hits(&cache, twice(0..10_000, gap));
        assert_near(hits(&cache, twice(10_000..15_000, gap)), 0.5);
    }
}

#[test]
fn reading_each_key_of_a_loop_twice_running_does_not_flush_the_loop() {
    let cache = adaptive();
    let doubled = |count| passes(0..2_000, count).flat_map(|key| [key, key]);
    hits(&cache, doubled(2));
    assert_near(hits(&cache, doubled(4)), 0.75);
}

#[test]
fn it_follows_a_shift_from_bursts_to_a_loop_and_back() {
    let cache = adaptive();
    for start in [100_000, 200_000] {
        hits(&cache, twice(start..start + 10_000, 300));
        assert_near(hits(&cache, twice(start + 10_000..start + 12_000, 300)), 0.5);
        hits(&cache, passes(0..1_500, 10));
        assert_near(hits(&cache, passes(0..1_500, 2)), 1.0 / 1.5);
    }
}

#[test]
fn a_loop_hits_under_a_bound_on_weight() {
    let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 5 * CAPACITY);
    let load = |key| _ = cache.insert(key, (), Tick::NEVER, 1 + key % 9);
    hits_with(&cache, 0..3_000, load);
    assert_near(hits_with(&cache, passes(0..3_000, 5), load), 1.0 / 3.0);
}

#[test]
fn a_loop_uses_a_capacity_that_is_lowered_or_raised() {
    let cache = adaptive();
    for capacity in [1_000, 400, 2_000] {
        cache.set_capacity(capacity);
        hits(&cache, passes(0..3_000, 3));
        assert_near(hits(&cache, passes(0..3_000, 2)), capacity as f64 / 3_000.0);
    }
}

#[test]
fn a_loop_goes_on_hitting_while_its_entries_expire() {
    let cache = adaptive();
    let at = |pass| Tick::PAST.plus(Duration::from_secs(pass));
    let pass = |pass| {
        while cache.sweep(at(pass)).is_some() {}
        hits_with(&cache, 0..2_000, |key| _ = cache.insert(key, (), at(pass + 8 + key % 5), 1))
    };
    // An entry lives for ten passes on average, and is loaded in one of them.
    assert_near((0..40).map(pass).sum::<f64>() / 40.0, 0.5 * 0.9);
}

#[test]
fn an_entry_with_three_words_of_value_takes_at_most_72_bytes_with_the_history() {
    let memory = allocation_counter::measure(|| {
        let cache = RawCache::new(Eviction::Adaptive, 100_000, u64::MAX);
        (0..=100_000_u64).for_each(|key| _ = cache.insert(key, [key; 3], Tick::NEVER, 1));
    });
    assert!(memory.bytes_max <= 72 * 100_000, "{memory:?}");
}

/// Writes each key, after `before`, and reads it `lag` writes later. Returns the share that is found.
fn codes(cache: &Cache, keys: Range<u64>, lag: u64, mut before: impl FnMut(u64)) -> f64 {
    let first = keys.start;
    let due = keys.filter_map(|key| {
        before(key);
        cache.insert(key, (), Tick::NEVER, 1 + key % 9);
        key.checked_sub(lag).filter(|&due| due >= first)
    });
    hits_with(cache, due, |_| ())
}

#[test]
fn codes_that_are_read_once_are_kept_from_the_first_eviction_on_at_any_capacity() {
    for capacity in (2..40).chain([200, 2_000]) {
        for lag in [capacity / 20, capacity / 3] {
            let cache = RawCache::new(Eviction::Adaptive, capacity as usize, u64::MAX);
            let insert = |key| _ = cache.insert(key, (), Tick::NEVER, 1);
            let due = (0..10 * capacity).inspect(|&key| insert(key)).skip(lag as usize);
            let found = hits_with(&cache, due.map(|key| key - lag), |_| ());
            assert_eq!(found, 1.0, "a capacity of {capacity} and a lag of {lag}");
        }
    }
}

#[test]
fn codes_are_kept_under_a_bound_on_weight_and_among_keys_that_are_loaded() {
    let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 5 * CAPACITY);
    assert!(codes(&cache, 0..10_000, 333, |_| ()) > 0.99);

    let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 5 * CAPACITY);
    let load = |key| _ = cache.insert(key, (), Tick::NEVER, 5);
    let mut hot = 0.0;
    let beside = |key| {
        hits_with(&cache, [1_000_000 + key].into_iter(), load);
        hot += hits_with(&cache, [2_000_000 + key % 100].into_iter(), load);
    };
    assert!(codes(&cache, 0..10_000, 160, beside) > 0.97 && hot > 9_500.0);
}

#[test]
fn results_that_are_polled_for_before_they_are_written_are_kept_after_a_few_losses() {
    let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 5 * CAPACITY);
    let poll = |key| assert_eq!(cache.read(&key, |_| ()), None);
    codes(&cache, 0..2_500, 333, poll);
    assert!(codes(&cache, 2_500..10_000, 333, poll) > 0.99);
}

#[test]
fn a_value_that_is_written_again_outlasts_those_that_were_not() {
    let cache = adaptive();
    for key in 1..10_000 {
        cache.insert(key, (), Tick::NEVER, 1);
        if key % 200 == 1 {
            assert_eq!(cache.insert(0, (), Tick::NEVER, 1).any(|(it, _)| *it.key() == 0), key > 1);
        }
    }
}

#[test]
fn loads_that_take_a_while_are_not_taken_for_losses() {
    let (cache, mut loading) = (adaptive(), std::collections::VecDeque::new());
    let mut load = |key| {
        loading.push_back(key);
        if loading.len() > 100 {
            cache.insert(loading.pop_front().unwrap(), (), Tick::NEVER, 1);
        }
    };
    hits_with(&cache, passes(0..2_000, 6), &mut load);
    assert_near(hits_with(&cache, passes(0..2_000, 6), &mut load), 0.5);
}

#[test]
fn the_first_eviction_takes_a_cold_key_however_the_cache_was_filled() {
    for capacity in [3, 4, 10, 100, 1_000, 10_000] {
        for is_loaded in [false, true] {
            let cache = RawCache::new(Eviction::Adaptive, capacity as usize, u64::MAX);
            if is_loaded {
                hits(&cache, 0..capacity);
            } else {
                (0..capacity).for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 1));
            }
            hits(&cache, (0..capacity).chain(passes(capacity - 2..capacity, 5)));
            let (evicted, _) = cache.insert(capacity, (), Tick::NEVER, 1).next().unwrap();
            assert!(*evicted.key() < capacity - 2, "{capacity}, {is_loaded}: {evicted:?}");
        }
    }
}

/// Inserts a table that fills four fifths of the cache, with `then` after each row, and then keys that
/// nobody reads, with `reads` of the table after each. Returns the share of the rows that are left.
fn table_in_a_flood(cache: &Cache, reads: usize, mut then: impl FnMut(u64)) -> f64 {
    let capacity = cache.capacity() as u64;
    let rows = 0..capacity * 4 / 5;
    for key in 0..6 * capacity {
        cache.insert(key, (), Tick::NEVER, 1);
        if rows.contains(&key) {
            then(key);
        } else {
            hits_with(cache, at_random(rows.end, key).take(reads), |_| ());
        }
    }
    hits_with(cache, rows, |_| ())
}

/// Now and then a new key is mistaken for one that was evicted, and takes a row's place.
#[track_caller]
fn assert_whole(rows_left: f64, cache: &Cache, reads: usize) {
    let capacity = cache.capacity() as f64;
    let lost = (1.0 - rows_left) * 0.8 * capacity;
    assert!(lost < 2.5 + capacity / 100.0, "{lost} rows of {capacity}, at {reads} reads a write");
}

#[test]
fn a_table_that_was_inserted_first_outlasts_a_flood_of_writes_however_seldom_it_is_read() {
    for capacity in [50, 200, 2_000, 20_000] {
        for reads in [1, 4, 20] {
            let cache = RawCache::new(Eviction::Adaptive, capacity, u64::MAX);
            assert_whole(table_in_a_flood(&cache, reads, |_| ()), &cache, reads);
        }
    }
}

#[test]
fn a_table_outlasts_a_flood_of_codes_of_which_a_few_are_read() {
    for capacity in [2_000, 9_000, 20_000] {
        let cache = RawCache::new(Eviction::Adaptive, capacity as usize, u64::MAX);
        let rows = 0..capacity * 7 / 10;
        for key in 0..4 * capacity {
            cache.insert(key, (), Tick::NEVER, 1);
            if key >= rows.end {
                let code = (key % 10 == 0).then(|| key - capacity / 20);
                hits_with(&cache, at_random(rows.end, key).take(1).chain(code), |_| ());
            }
        }
        assert_near(hits_with(&cache, rows, |_| ()), 1.0);
    }
}

#[test]
fn a_table_outlasts_a_flood_though_weights_make_the_shards_grow_and_shrink() {
    let (cache, rows) = (RawCache::new(Eviction::Adaptive, usize::MAX, 100_000), 0..16_000);
    for key in 0..200_000 {
        cache.insert(key, (), Tick::NEVER, 1 + key % 9);
        if key >= rows.end {
            hits_with(&cache, at_random(rows.end, key).take(1), |_| ());
        }
    }
    assert_near(hits_with(&cache, rows, |_| ()), 1.0);
}

#[test]
fn a_table_whose_rows_were_read_back_at_once_outlasts_a_flood_too() {
    for reads in [2, 20] {
        let cache = adaptive();
        let read_back = |key| assert_eq!(cache.read(&key, |_| ()), Some(()));
        assert_whole(table_in_a_flood(&cache, reads, read_back), &cache, reads);
    }
}

#[test]
fn a_table_in_constant_use_outlasts_a_flood_in_the_smallest_caches() {
    for capacity in 3..=50 {
        let cache = RawCache::new(Eviction::Adaptive, capacity, u64::MAX);
        assert_eq!(table_in_a_flood(&cache, 20, |_| ()), 1.0, "a capacity of {capacity}");
    }
}

#[test]
fn a_table_in_constant_use_outlasts_a_flood_that_began_before_it() {
    let cache = adaptive();
    (0..2 * CAPACITY).for_each(|key| _ = cache.insert(1 << 32 | key, (), Tick::NEVER, 1));
    let read_some = |key| _ = hits_with(&cache, at_random(key + 1, key).take(20), drop);
    assert_near(table_in_a_flood(&cache, 40, read_some), 1.0);
}

#[test]
fn codes_that_are_checked_for_and_read_back_are_kept_for_their_later_read() {
    for capacity in [50, 200, 2_000] {
        let (cache, lag) = (RawCache::new(Eviction::Adaptive, capacity, u64::MAX), capacity / 3);
        let found_of = |keys: Range<usize>| {
            let written =
                keys.inspect(|&key| _ = hits(&cache, [(key + lag) as u64; 2].into_iter()));
            hits_with(&cache, written.map(|key| key as u64), |_| ())
        };
        found_of(0..8 * capacity);
        assert!(found_of(8 * capacity..40 * capacity) > 0.9, "a capacity of {capacity}");
    }
}

#[test]
fn sessions_that_outlive_the_small_queue_are_kept_to_their_end() {
    for (reads, lag) in [(3, CAPACITY / 5), (6, CAPACITY / 10)] {
        let cache = adaptive();
        let found_of = |keys: Range<u64>| {
            let written = keys.inspect(|&key| _ = cache.insert(key + CAPACITY, (), Tick::NEVER, 1));
            let due = written.flat_map(|key| (1..=reads).map(move |it| key + CAPACITY - it * lag));
            hits_with(&cache, due.filter(|&key| key >= CAPACITY), |_| ())
        };
        found_of(0..5 * CAPACITY);
        assert_near(found_of(5 * CAPACITY..20 * CAPACITY), 1.0);
    }
}

#[test]
fn lowering_the_capacity_of_a_cache_that_never_filled_keeps_what_was_read() {
    let cache = adaptive();
    (0..400).for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 1));
    hits(&cache, 0..100);
    cache.set_capacity(250);
    assert_eq!(hits_with(&cache, 0..100, |_| ()), 1.0);
}

#[test]
fn a_few_values_in_constant_use_cost_no_code_its_place() {
    let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 5 * CAPACITY);
    let hot = 1_000_000..1_000_100;
    hot.clone().for_each(|key| _ = cache.insert(key, (), Tick::NEVER, 5));
    let read = |key| assert_eq!(cache.read(&(hot.start + key % 100), |_| ()), Some(()));
    assert!(codes(&cache, 0..10_000, 300, read) > 0.99);
}

#[test]
fn values_that_were_read_often_and_are_done_with_make_room_for_new_ones() {
    let (cache, lag) = (adaptive(), CAPACITY / 3);
    let found_of = |keys: Range<u64>| {
        let written = keys.inspect(|&key| _ = cache.insert(key + lag, (), Tick::NEVER, 1));
        hits_with(&cache, written.flat_map(|key| [key; 3]), |_| ())
    };
    found_of(0..2 * CAPACITY);
    assert!(found_of(2 * CAPACITY..10 * CAPACITY) > 0.99);
}

#[test]
fn a_lost_code_is_noticed_among_many_reads_of_keys_that_never_were() {
    let cache = RawCache::new(Eviction::Adaptive, usize::MAX, 5 * CAPACITY);
    let guess = |key| _ = hits_with(&cache, (1..=30).map(|guess| guess << 32 | key), |_| ());
    codes(&cache, 0..4_000, 333, guess);
    assert!(codes(&cache, 4_000..10_000, 333, guess) > 0.9);
}
