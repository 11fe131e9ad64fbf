//! Using a cache without its loader: reads that load nothing, updates, and loaders for one call.

use std::sync::Arc;

use futures_util::FutureExt;
use larder::{Eviction, InsertOptions, ManualCache, Source, Update};

use crate::origin::*;

fn add_one(old: Option<&u32>) -> Update<u32> {
    Update::Replace(old.unwrap_or(&0) + 1, InsertOptions::new())
}

#[tokio::test(start_paused = true)]
async fn a_session_that_is_read_with_get_if_present_stays_and_one_that_is_peeked_at_does_not() {
    let sessions = larder::Cache::pull_through().expire_after_idle(ms(300)).build_manual().unwrap();
    sessions.insert_many([("read", 1), ("peeked", 2)]).await.unwrap();
    for _ in 0..100 {
        pass(50).await;
        assert_eq!(sessions.get_if_present("read"), Some(1));
        sessions.peek("peeked");
    }
    assert_eq!(sessions.entries(), [("read", 1)]);
    pass(300).await;
    assert_eq!(sessions.get_if_present("read"), None);
}

#[tokio::test(start_paused = true)]
async fn get_if_present_is_a_use_but_starts_no_load_and_no_sampler() {
    let origin = Origin::default();
    let builder = Cache::stale_while_revalidate().ttl(ms(100)).capacity(2).eviction(Eviction::Lru);
    let cache = origin.behind(builder.record_stats().sample_every(1, |_, _| async { panic!() }));
    cache.insert_many([(1, 1), (2, 2)]).await.unwrap();
    assert_eq!(cache.get_if_present(&1), Some(1));
    cache.insert_local(3, 3);
    pass(100).await;
    assert_eq!([1, 2].map(|key| cache.get_if_present(&key)), [Some(1), None]);
    pass(100).await;
    assert_eq!(cache.get_if_stored(&1).await.unwrap(), None);
    let stats = cache.stats().unwrap();
    assert_eq!([stats.hits, stats.stale_hits, stats.misses, origin.loads() as u64], [1, 1, 2, 0]);
}

#[test]
fn updates_from_many_threads_lose_nothing() {
    let cache: ManualCache<(), u32> = larder::Cache::pull_through().build_manual().unwrap();
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| (0..5_000).for_each(|_| _ = cache.update_local((), add_one)));
        }
    });
    assert_eq!(cache.peek(&()), Some(20_000));
}

#[tokio::test(start_paused = true)]
async fn an_update_beats_a_load_unless_it_keeps() {
    let replace = Update::Replace(7, InsertOptions::new());
    for (update, left) in [(Update::Keep, Some(0)), (replace, Some(7)), (Update::Remove, None)] {
        let cache = Origin::taking(10).behind(Cache::pull_through());
        assert!(cache.get(&1).now_or_never().is_none());
        assert_eq!(cache.update_local(1, |_| update.clone()), None);
        cache.wait_for_loads().await;
        assert_eq!(cache.peek(&1), left);
    }
}

#[tokio::test(start_paused = true)]
async fn an_update_decides_again_if_its_value_is_changed_or_invalidated_meanwhile() {
    let changes: [(fn(&Cache), _); 4] = [
        (|cache| cache.insert_local(1, 20), 21),
        (|cache| cache.clear_local(), 1),
        (|cache| cache.invalidate_tag("t").now_or_never().unwrap().unwrap(), 1),
        (|cache| _ = (cache.invalidate_local(&1), cache.get_blocking(&1, || Ok(30))), 31),
    ];
    for (change, expected) in changes {
        let (cache, mut change) = (Origin::default().behind(Cache::pull_through()), Some(change));
        cache.insert_local_with(1, 10, InsertOptions::new().tag("t"));
        cache.update_local(1, |old| {
            change.take().inspect(|change| change(&cache));
            add_one(old)
        });
        assert_eq!(cache.peek(&1), Some(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn an_update_and_a_local_insert_take_a_ttl_and_tags() {
    let cache = Origin::default().behind(Cache::pull_through());
    for (key, options) in [(0, InsertOptions::new().ttl(ms(5))), (2, InsertOptions::new().tag("t"))]
    {
        cache.insert_local_with(key, 7, options.clone());
        cache.update_local(key + 1, |_| Update::Replace(7, options.clone()));
    }
    pass(5).await;
    assert_eq!(cache.entries(), [(2, 7), (3, 7)]);
    cache.invalidate_tag("t").await.unwrap();
    assert_eq!(cache.entries(), []);
}

#[tokio::test(start_paused = true)]
async fn remove_hands_back_only_a_value_that_could_be_served_and_beats_a_load() {
    let cache = Origin::taking(10).behind(Cache::pull_through().ttl(ms(5)).stale_if_error(ms(99)));
    cache.insert_many([(1, 7), (2, 7)]).await.unwrap();
    assert_eq!(cache.remove(&1).await.unwrap(), Some(7));
    pass(5).await;
    assert!(cache.get(&2).now_or_never().is_none());
    assert_eq!(cache.remove_local(&2), None);
    cache.wait_for_loads().await;
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_loader_for_one_call_refreshes_reads_and_batches_in_the_same_cache() {
    let (cache, (batches, log)) =
        (larder::Cache::pull_through().build_manual().unwrap(), Log::new());
    let giving = |value| cache.with_loader(move |_: u32, _| pass(5).map(move |()| Ok(value)));
    let (first, second) = (giving(1), giving(2));
    let (began, joined) = tokio::join!(biased; first.get_reading(&1), second.get(&1));
    assert_eq!((began.unwrap().source, joined.unwrap()), (Source::Loader, 1));
    assert_eq!(second.refresh(&1).await.unwrap(), 2);
    let batched = cache.with_batch_loader(move |keys: Vec<u32>, load| {
        log(keys.clone());
        load.tag("t");
        async { Ok(keys.into_iter().map(|key| (key, 3))) }
    });
    assert_eq!(batched.get_many(1..=3).await.unwrap(), [(1, 2), (2, 3), (3, 3)].into());
    cache.invalidate_tag("t").await.unwrap();
    assert_eq!((batches.take(), cache.entries()), (vec![vec![2, 3]], vec![(1, 2)]));
}

/// `get` takes only what owns to the key's type, because that is all that some programs infer it from.
#[tokio::test]
async fn a_borrowed_key_tells_the_keys_type_and_text_finds_a_key_of_shared_text() {
    let inferred = larder::Cache::pull_through().build_without_loader().unwrap();
    let loader = |key| std::future::ready(Ok::<_, ()>(size_of_val(&key)));
    assert_eq!(inferred.get_with("a", loader).await.unwrap(), size_of::<String>());

    let shared_text: ManualCache<Arc<str>, u32> =
        larder::Cache::pull_through().build_manual().unwrap();
    shared_text.insert_local("a".into(), 1);
    assert_eq!(
        (shared_text.get_if_present("a"), shared_text.remove_local("a")),
        (Some(1), Some(1))
    );
}

#[test]
fn a_cache_tells_its_settings_and_its_size() {
    let builder = Cache::stale_while_revalidate().name("users").expire_after_idle(ms(5));
    let cache = Origin::default().behind(builder.ttl(ms(9)).capacity(7));
    cache.insert_local(1, 1);
    let settings = cache.settings();
    assert_eq!((settings.capacity, settings.max_weight), (Some(7), None));
    assert_eq!([settings.ttl, settings.stale_for], [Some(ms(9)); 2]);
    assert_eq!((settings.expire_after_idle, settings.eviction), (Some(ms(5)), Eviction::Adaptive));
    assert!(format!("{cache:?}").ends_with("capacity: Some(7), .. }"), "{cache:?}");
}

#[tokio::test(start_paused = true)]
async fn a_configured_capacity_of_zero_switches_the_cache_off() {
    for (capacity, loads) in [(0, 2), (1, 1)] {
        let origin = Origin::default();
        let cache = origin.behind(Cache::builder().capacity_or_disabled(capacity));
        assert_eq!([get(&cache, 1).await, get(&cache, 1).await], [0, 0]);
        assert_eq!((origin.loads(), cache.len()), (loads, capacity));
    }
}
