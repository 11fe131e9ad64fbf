//! Promise 3: no later read sees what an earlier load read.

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::Error;

use crate::origin::*;

#[derive(Clone, Copy, Debug)]
enum Write {
    Invalidate,
    Insert,
    InsertMany,
    Refresh,
    Clear,
    DisableAndEnable,
    Predicate,
}

impl Write {
    const ALL: [Self; 7] = [
        Self::Invalidate,
        Self::Insert,
        Self::InsertMany,
        Self::Refresh,
        Self::Clear,
        Self::DisableAndEnable,
        Self::Predicate,
    ];

    /// Changes a row from 0 to 1, and tells the cache.
    async fn make(self, origin: &Origin, cache: &Cache, key: u32) {
        origin.set(key, 1);
        match self {
            Self::Invalidate => _ = cache.invalidate(&key).await.unwrap(),
            Self::Insert => cache.insert(key, 1).await.unwrap(),
            Self::InsertMany => cache.insert_many([(key, 0), (key, 1)]).await.unwrap(),
            Self::Refresh => assert_eq!(cache.refresh(&key).await.unwrap(), 1),
            Self::Clear => cache.clear().await.unwrap(),
            Self::DisableAndEnable => (cache.disable(), cache.enable()).1,
            Self::Predicate => _ = cache.invalidate_local_if(|_, &value| value == 0),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_write_beats_every_kind_of_load() {
    for write in Write::ALL {
        for (kind, read_at_once) in
            ["miss", "background", "refresh"].into_iter().flat_map(|k| [(k, true), (k, false)])
        {
            let origin = Origin::taking(50);
            let cache = origin.behind(Cache::stale_while_revalidate().ttl(ms(1_000)));
            if kind != "miss" {
                cache.insert_local(1, 0);
                pass(1_000).await;
            }
            match kind {
                "refresh" => drop(cache.refresh(&1).now_or_never()),
                _ => drop(cache.get(&1).now_or_never()),
            }
            pass(10).await;
            origin.set_delay(5);
            write.make(&origin, &cache, 1).await;
            if read_at_once {
                assert_eq!(get(&cache, 1).await, 1, "{write:?} during a {kind}");
            }
            cache.wait_for_loads().await;
            assert_eq!(get(&cache, 1).await, 1, "{write:?} after a {kind}");
        }
    }
}

fn seed_the_next(key: u32, value: u32, load: &Load) {
    if key == 1 {
        load.insert_many([(2, value), (3, value)]);
    }
}

#[tokio::test(start_paused = true)]
async fn every_write_beats_an_earlier_loads_seed() {
    for write in Write::ALL {
        let origin = Origin::taking(50);
        let cache = origin.behind_then(Cache::pull_through(), seed_the_next);
        let load = spawn_get(&cache, 1);
        pass(10).await;
        origin.set_delay(5);
        write.make(&origin, &cache, 2).await;
        assert_eq!(load.await.unwrap().unwrap(), 0, "its caller still gets its value");
        assert_eq!(get(&cache, 2).await, 1, "{write:?}");
        let is_of_one_key =
            matches!(write, Write::Invalidate | Write::Insert | Write::InsertMany | Write::Refresh);
        assert_eq!(cache.contains(&3), is_of_one_key, "{write:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_overtaken_load_seeds_nothing() {
    let cache = Origin::taking(50).behind_then(Cache::pull_through(), seed_the_next);
    assert!(cache.get(&1).now_or_never().is_none());
    cache.invalidate_local(&1);
    cache.wait_for_loads().await;
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_context_that_outlives_its_load_seeds_nothing() {
    let (contexts, keep) = Log::new();
    let loader = move |_, load: Load| std::future::ready(Ok((keep(load), 0).1));
    let cache = Cache::pull_through().build_with_context(loader).unwrap();
    get(&cache, 1).await;
    contexts.take()[0].insert_many([(2, 0)]);
    assert!(!cache.contains(&2));
}

#[tokio::test(start_paused = true)]
async fn readers_keep_the_old_value_during_a_refresh_and_after_a_failed_one() {
    let origin = Origin::taking(50);
    let cache = origin.behind(Cache::pull_through());
    cache.insert_local(1, 7);
    let both = tokio::join!(cache.refresh(&1), pass(10).then(|()| get(&cache, 1)));
    assert_eq!((both.0.unwrap(), both.1), (0, 7));

    origin.set_down(true);
    assert!(matches!(cache.refresh(&1).await, Err(Error::Load(_))));
    assert_eq!(get(&cache, 1).await, 0);
}

#[tokio::test(start_paused = true)]
async fn refreshes_during_a_refresh_share_one_next_load() {
    let origin = &Origin::taking(50);
    let cache = &origin.behind(Cache::pull_through());
    let refresh = |n: u32| async move {
        pass(n.into()).await;
        origin.set(1, n);
        cache.refresh(&1).await.unwrap()
    };
    assert_eq!(join_all([0, 10, 20, 30].map(refresh)).await, [0, 30, 30, 30]);
    assert_eq!((origin.loads(), cache.peek(&1)), (2, Some(30)));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_a_predicate_overtakes_still_retires_the_old_value() {
    let origin = Origin::taking(50);
    let cache = origin.behind(Cache::pull_through());
    cache.insert_local(1, 7);
    let unrelated = pass(10).map(|()| cache.invalidate_local_if(|_, _| false));
    assert_eq!(tokio::join!(cache.refresh(&1), unrelated).0.unwrap(), 0);
    assert_eq!(get(&cache, 1).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_disabled_cache_loads_for_each_caller_and_keeps_nothing() {
    let origin = Origin::taking(5);
    let cache = origin.behind_then(Cache::pull_through(), seed_the_next);
    cache.insert_local(9, 9);
    cache.disable();
    join_all((0..3).map(|_| get(&cache, 1))).await;
    cache.insert(2, 2).await.unwrap();
    cache.refresh(&1).await.unwrap();
    assert_eq!((origin.loads(), cache.len(), cache.is_enabled()), (4, 0, false));

    assert!(cache.get(&1).now_or_never().is_none());
    cache.enable();
    cache.wait_for_loads().await;
    assert!(cache.is_empty(), "that load began while it was disabled");
    get(&cache, 1).await;
    cache.enable();
    assert_eq!(cache.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn invalidate_tells_whether_an_entry_was_held_even_if_expired() {
    let cache = Origin::default().behind(Cache::auto_fetch(9, ms(10)));
    get(&cache, 1).await;
    pass(10).await;
    assert_eq!(
        [cache.invalidate(&1).await.unwrap(), cache.invalidate(&1).await.unwrap()],
        [true, false]
    );
}

#[tokio::test(start_paused = true)]
async fn a_predicate_removes_just_its_matches_and_may_call_the_cache() {
    let cache = Origin::default().behind(Cache::auto_fetch(99, ms(10)));
    (0..10).for_each(|key| cache.insert_local(key, key));
    assert_eq!(cache.invalidate_local_if(|key, value| cache.contains(key) && value % 3 > 0), 6);
    assert_eq!(cache.values(), [0, 3, 6, 9]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_beats_the_seed_of_a_load_that_began_while_it_ran() {
    let cache = Origin::taking(50)
        .behind_then(Cache::pull_through(), |key, _, load| seed_the_next(key, 7, load));
    assert_eq!(tokio::join!(cache.refresh(&2), pass(10).then(|()| get(&cache, 1))).0.unwrap(), 0);
    assert_eq!((cache.peek(&2), cache.peek(&3)), (Some(0), Some(7)));
}

#[tokio::test(start_paused = true)]
async fn a_write_beats_a_load_that_never_suspends() {
    let cache = Origin::default().behind(Cache::pull_through());
    let writer = cache.clone();
    let loader = |key| async move { Ok((writer.insert_local(key, 1), 0).1) };
    assert_eq!((cache.get_with(&1, loader).await.unwrap(), get(&cache, 1).await), (0, 1));
}
