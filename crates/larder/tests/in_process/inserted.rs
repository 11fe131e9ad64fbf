//! A full cache that is filled by `insert` keeps what was just inserted.

use crate::origin::*;

#[test]
fn a_login_state_is_there_when_it_is_read_for_any_lag_up_to_a_third_of_the_capacity() {
    for lag in [1, 100, 666] {
        let cache = Origin::default().behind(Cache::builder().capacity(2_000));
        for key in 0..10_000 {
            cache.insert_local(key, key);
            if let Some(due) = key.checked_sub(lag) {
                assert_eq!(cache.get_if_present(&due), Some(due), "with a lag of {lag}");
            }
        }
        assert!((0..2_000).all(|key| !cache.contains(&key)));
    }
}

#[test]
fn a_code_that_is_taken_too_late_teaches_the_cache_to_keep_codes_longer() {
    let cache = Origin::default().behind(Cache::builder().capacity(1_000));
    // A check that the code is free makes each insert look like a load. Half are never taken.
    let is_lost = |&key: &u32| {
        assert_eq!(cache.get_if_present(&key), None);
        cache.insert_local(key, 0);
        key >= 300 && key % 2 == 0 && cache.remove_local(&(key - 300)).is_none()
    };
    assert_eq!((0..10_000).filter(is_lost).filter(|&key| key > 5_000).count(), 0);
}

#[test]
fn a_value_that_outweighs_its_shard_stays_while_it_is_read() {
    const HEAVY: u64 = u64::MAX;
    let builder = larder::Cache::builder().max_weight(16_000, |_, weight: &u64| *weight);
    let (cache, mut misses): (larder::ManualCache<u64, u64>, _) =
        (builder.build_manual().unwrap(), 0);
    for key in 0..160_000_u64 {
        cache.insert_local(key, 1);
        cache.get_if_present(&key.saturating_sub(100));
        if key % 320 == 0 && cache.get_if_present(&HEAVY).is_none() {
            misses += u32::from(key >= 64_000);
            cache.insert_local(HEAVY, 3_200);
        }
    }
    assert!(misses <= 3, "{misses} of 300");
}
