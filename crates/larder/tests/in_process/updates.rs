//! Counters and their kin, which are kept with `update_local`.

use std::sync::{Arc, OnceLock};

use larder::{Eviction, InsertOptions, Update};

use crate::origin::*;

fn count(old: Option<&u32>) -> Update<u32> {
    Update::Modify(old.unwrap_or(&0) + 1)
}

#[tokio::test(start_paused = true)]
async fn a_counter_that_is_modified_starts_again_when_its_window_ends() {
    let cache = Origin::default().behind(Cache::builder().ttl(ms(60_000)));
    let mut counts = Vec::new();
    for _ in 0..7 {
        counts.push(cache.update_local(1, count).unwrap_or(0));
        pass(20_000).await;
    }
    assert_eq!(counts, [0, 1, 2, 0, 1, 2, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_modified_value_keeps_its_own_ttl_and_its_tags_and_is_weighed_again() {
    let builder = Cache::builder().ttl_from(|_, _| ms(1)).max_weight(99, |_, &value| value.into());
    let cache = Origin::default().behind(builder);
    for (key, tag) in [(1, "a"), (2, "b")] {
        cache.insert_local_with(key, 5, InsertOptions::new().ttl(ms(50)).tag(tag).tag("both"));
    }
    pass(49).await;
    assert_eq!([1, 2].map(|key| cache.update_local(key, count)), [Some(5); 2]);
    assert_eq!(cache.weight(), 12);
    cache.invalidate_tag("a").await.unwrap();
    assert_eq!((cache.entries(), cache.len()), (vec![(2, 6)], 1));
    pass(1).await;
    assert_eq!(cache.peek(&2), None);
}

#[tokio::test(start_paused = true)]
async fn modifying_a_stale_value_does_not_end_its_back_off() {
    let origin = Origin::default();
    let cache = origin.behind(Cache::builder().ttl(ms(10)).stale_for(ms(9_999)));
    cache.insert_local(1, 0);
    origin.set_down(true);
    pass(10).await;
    for round in 0..100 {
        assert_eq!(get(&cache, 1).await, round);
        pass(1).await;
        cache.update_local(1, count);
    }
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_update_that_keeps_its_value_keeps_it_from_going_idle() {
    let (cache, mut let_in) =
        (Origin::default().behind(Cache::builder().expire_after_idle(ms(100))), 0);
    for _ in 0..200 {
        let before = cache.update_local(1, |old| match old {
            Some(5) => Update::Keep,
            _ => Update::Replace(old.unwrap_or(&0) + 1, InsertOptions::new()),
        });
        let_in += u32::from(before != Some(5));
        pass(10).await;
    }
    assert_eq!(let_in, 5);
}

#[test]
fn an_update_that_keeps_its_value_keeps_it_from_being_evicted() {
    for eviction in [Eviction::Lru, Eviction::S3Fifo, Eviction::Adaptive] {
        let cache = Origin::default().behind(Cache::builder().capacity(10).eviction(eviction));
        cache.insert_local(0, 5);
        for key in 1..100 {
            assert_eq!(cache.update_local(0, |_| Update::Keep), Some(5), "{eviction:?}");
            cache.insert_local(key, 0);
        }
    }
}

#[test]
fn a_slow_update_decides_once_however_much_is_written_to_other_keys() {
    let (cache, mut runs) = (Origin::default().behind(Cache::builder()), 0);
    cache.update_local(0, |old| {
        runs += 1;
        if runs == 1 {
            (1..50_000).for_each(|key| cache.insert_local(key, 0));
            cache.invalidate_local_if(|&key, _| key == 1);
        }
        count(old)
    });
    assert_eq!((runs, cache.peek(&0)), (1, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_seed_that_is_tagged_while_it_is_being_modified_keeps_that_tag() {
    let context = Arc::new(OnceLock::<Load>::new());
    let in_weigher = Arc::clone(&context);
    // The weigher runs between reading the entry's tags and storing the new value.
    let builder = Cache::builder().max_weight(9, move |_, _| {
        in_weigher.get().inspect(|load| load.tag("t"));
        1
    });
    let cache = builder.build_with_context(move |_, load: Load| {
        load.insert_many([(2, 0)]);
        context.get_or_init(|| load.clone()).cache().update_local(2, count);
        async { Ok(0) }
    });
    let cache = cache.unwrap();
    assert_eq!((get(&cache, 1).await, cache.peek(&2)), (0, Some(1)));
    cache.invalidate_tag("t").await.unwrap();
    assert_eq!(cache.peek(&2), None);
}
