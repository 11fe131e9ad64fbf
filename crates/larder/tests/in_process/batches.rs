//! `get_many` and batch loaders.

use std::collections::HashMap;

use futures_util::FutureExt;
use larder::{Builder, Error};
use tokio::time::Instant;

use crate::origin::*;

/// Answers in reverse after 10 ms, leaves out 13, adds 99 unasked, and fails for 666.
pub(crate) fn batched(builder: Builder<u32, u32, String>) -> (Cache, Log<Vec<u32>>) {
    let (batches, log) = Log::new();
    let loader = move |keys: Vec<u32>| {
        log(keys.clone());
        pass(10).map(move |()| match keys.contains(&666) {
            true => Err("bad batch".to_owned()),
            false => Ok(keys
                .into_iter()
                .chain([99])
                .rev()
                .filter(|&key| key != 13)
                .map(|key| (key, key * 2))),
        })
    };
    (builder.build_batched(loader).unwrap(), batches)
}

fn doubles<const N: usize>(keys: [u32; N]) -> HashMap<u32, u32> {
    keys.map(|key| (key, key * 2)).into()
}

#[tokio::test(start_paused = true)]
async fn each_key_gets_its_own_value_and_one_invalidated_meanwhile_is_not_stored() {
    let (cache, batches) = batched(Cache::pull_through());
    cache.insert_local(4, 8);
    let meanwhile = pass(5).map(|()| cache.invalidate_local(&2));
    let values = tokio::join!(cache.get_many([1, 2, 13, 1, 3, 4]), meanwhile).0;
    assert_eq!((values.unwrap(), batches.take()), (doubles([1, 2, 3, 4]), vec![vec![1, 2, 13, 3]]));
    assert_eq!(
        [1, 2, 3, 13, 99].map(|key| cache.contains(&key)),
        [true, false, true, false, false]
    );
    assert!(matches!(cache.get(&13).await, Err(Error::Absent { .. })));
}

#[tokio::test(start_paused = true)]
async fn batches_and_single_reads_share_loads_key_by_key_and_outlive_their_callers() {
    let (cache, batches) = batched(Cache::pull_through());
    assert!(cache.get_many([1, 2]).now_or_never().is_none());
    let all = tokio::join!(biased; get(&cache, 3), cache.get_many([2, 3, 4]), get(&cache, 4), cache.get_many([]));
    assert_eq!(
        (all.0, all.1.unwrap(), all.2, all.3.unwrap()),
        (6, doubles([2, 3, 4]), 8, doubles([]))
    );
    let mut batches = batches.take();
    batches.sort();
    assert_eq!(batches, [vec![1, 2], vec![3], vec![4]]);
}

#[tokio::test(start_paused = true)]
async fn a_large_batch_is_split_and_one_part_failing_spares_the_others() {
    let (errors, log) = Log::new();
    let (cache, batches) = batched(
        Cache::pull_through().max_batch_size(2).on_background_error(move |&key, _| log(key)),
    );
    assert!(matches!(cache.get_many([1, 2, 666, 3, 4]).await, Err(Error::Load(_))));
    assert_eq!(batches.take(), [vec![1, 2], vec![666, 3], vec![4]]);
    assert_eq!((cache.len(), errors.take()), (3, vec![]));
}

#[tokio::test(start_paused = true)]
async fn stale_keys_are_served_at_once_and_refreshed_in_one_batch() {
    let (cache, batches) = batched(Cache::stale_while_revalidate().ttl(ms(100)));
    cache.insert_many([(1, 0), (13, 0)]).await.unwrap();
    pass(100).await;
    assert_eq!(cache.get_many([1, 13]).now_or_never().unwrap().unwrap(), [(1, 0), (13, 0)].into());
    cache.wait_for_loads().await;
    assert_eq!((batches.take(), cache.values()), (vec![vec![1, 13]], vec![2]));
}

#[tokio::test(start_paused = true)]
async fn with_a_one_key_loader_the_keys_load_concurrently() {
    let (cache, start) = (Origin::taking(10).behind(Cache::pull_through()), Instant::now());
    assert_eq!((cache.get_many(0..100).await.unwrap().len(), start.elapsed()), (100, ms(10)));
}

#[tokio::test(start_paused = true)]
async fn a_batch_context_speaks_for_all_keys_or_for_one() {
    let loader = |keys: Vec<u32>, load: Load| async move {
        assert!(matches!(load.cache().get(&keys[1]).await, Err(Error::Cycle { .. })));
        load.tag("all");
        load.for_key(&1).set_ttl(ms(10));
        load.for_key(&2).do_not_store();
        load.for_key(&77).do_not_store();
        Ok(keys.into_iter().map(|key| (key, key)))
    };
    let cache = Cache::auto_fetch(9, ms(100)).build_batched_with_context(loader).unwrap();
    cache.get_many(1..=3).await.unwrap();
    assert_eq!(cache.values(), [1, 3]);
    pass(10).await;
    assert_eq!(cache.values(), [3]);
    cache.invalidate_tag("all").await.unwrap();
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn keys_that_have_to_be_read_again_make_one_batch() {
    let expire = |_, _| std::future::ready(Ok(larder::Verdict::Expire));
    let (cache, batches) = batched(Cache::pull_through().sample_every(1, expire));
    cache.insert_many([(1, 0), (2, 0), (3, 0)]).await.unwrap();
    assert_eq!(
        (cache.get_many(1..=3).await.unwrap(), batches.take()),
        (doubles([1, 2, 3]), vec![vec![1, 2, 3]])
    );
}

#[tokio::test(start_paused = true)]
async fn failures_beyond_the_one_that_is_returned_are_reported() {
    let (origin, (errors, log)) = (Origin::taking(5), Log::new());
    let cache = origin.behind(Cache::pull_through().on_background_error(move |&key, _| log(key)));
    origin.set_down(true);
    assert!(cache.get_many(1..=3).await.is_err());
    assert_eq!(errors.take(), [2, 3]);
}
