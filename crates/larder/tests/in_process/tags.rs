//! Invalidation by tag.

use futures_util::FutureExt;
use larder::InsertOptions;
use tokio::time::Instant;

use crate::origin::*;

fn tag_by_parity(key: u32, _: u32, load: &Load) {
    load.tag(if key.is_multiple_of(2) { "even" } else { "odd" });
    load.tag(String::from("all"));
}

#[tokio::test(start_paused = true)]
async fn a_tag_takes_all_its_entries_at_once_and_no_others() {
    let origin = Origin::default();
    let cache = origin.behind_then(Cache::pull_through(), tag_by_parity);
    cache.get_many(0..5_000).await.unwrap();
    cache.insert(0, 7).await.unwrap();
    cache.invalidate_tag("even").now_or_never().unwrap().unwrap();
    assert!(cache.len() > 4_000, "the caller did not wait for them to be freed");
    assert_eq!((cache.values().len(), cache.peek(&0)), (2_501, Some(7)));

    origin.set(4_998, 1);
    assert_eq!(get(&cache, 4_998).await, 1);
    pass(1).await;
    assert_eq!((cache.len(), cache.peek(&4_998)), (2_502, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_tag_beats_a_load_that_names_it_only_afterwards_and_spares_the_others() {
    let origin = Origin::taking(50);
    let cache = origin.behind_then(Cache::pull_through(), tag_by_parity);
    let early = [1, 2, 4].map(|key| spawn_get(&cache, key));
    pass(10).await;
    origin.set(2, 1);
    cache.invalidate_tag("even").await.unwrap();
    assert_eq!(tokio::join!(get(&cache, 1), get(&cache, 2)), (0, 1));
    assert_eq!((origin.loads(), cache.contains(&1), cache.contains(&4)), (4, true, false));
    assert!(early.iter().all(|caller| caller.is_finished()));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_has_named_the_tag_is_overtaken_at_once() {
    let cache = Origin::taking(5).behind(Cache::pull_through());
    let slow = cache.get_with_context(&1, |_, load| async move {
        load.tag("t");
        pass(1_000).await;
        load.insert_many([(2, 7)]);
        Ok(7)
    });
    assert!(slow.now_or_never().is_none());
    cache.invalidate_tag("t").await.unwrap();
    let start = Instant::now();
    assert_eq!((get(&cache, 1).await, start.elapsed()), (0, ms(5)));
    cache.wait_for_loads().await;
    assert_eq!(cache.values(), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_value_whose_tag_was_invalidated_neither_stands_in_nor_comes_back_as_previous() {
    let loader = |key, load: Load| async move {
        let previous = load.previous();
        pass(50).await;
        previous.filter(|_| key % 2 == 0).ok_or("down".to_owned())
    };
    let cache = Cache::pull_through()
        .ttl(ms(10))
        .stale_if_error(ms(999))
        .build_with_context(loader)
        .unwrap();
    for key in 0..1_000 {
        cache.insert_with(key, 7, InsertOptions::new().tag("t")).await.unwrap();
    }
    pass(10).await;
    let invalidate = pass(5).then(|()| cache.invalidate_tag("t"));
    assert!(tokio::join!(cache.get(&999), cache.get(&998), invalidate).0.is_err());
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn seeds_take_their_loads_tags_whether_named_before_or_after() {
    for (tag_at, invalidate_at) in
        [0, 20].into_iter().flat_map(|at| [5, 15, 25, 99].map(|i| (at, i)))
    {
        let loader = move |_, load: Load| async move {
            let seed = pass(10).map(|()| load.insert_many([(1, 7), (2, 7)]));
            tokio::join!(seed, pass(tag_at).map(|()| load.tag("t")), pass(30));
            Ok(7)
        };
        let cache = Cache::pull_through().build_with_context(loader).unwrap();
        assert!(cache.get(&1).now_or_never().is_none());
        pass(invalidate_at).await;
        cache.invalidate_tag("t").await.unwrap();
        cache.wait_for_loads().await;
        assert!(cache.is_empty(), "tagged at {tag_at}, invalidated at {invalidate_at}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_tag_beats_the_refresh_of_its_entry_and_no_later_load_however_many_entries_it_has() {
    for (entries, is_evicted) in [(1, false), (1, true), (1_000, false)] {
        let (origin, last) = (Origin::taking(50), entries - 1);
        let cache = origin.behind(Cache::auto_fetch(entries as usize, ms(10)).stale_for(ms(999)));
        for key in 0..entries {
            cache.insert_with(key, 7, InsertOptions::new().tag("t")).await.unwrap();
        }
        pass(10).await;
        assert_eq!(get(&cache, last).await, 7);
        pass(1).await;
        is_evicted.then(|| cache.insert_local(9, 9));
        origin.set(last, 1);
        cache.invalidate_tag("t").await.unwrap();
        let both = tokio::join!(get(&cache, last), pass(5).then(|()| get(&cache, last)));
        assert_eq!((both, origin.loads()), ((1, 1), 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_read_does_not_get_the_error_of_a_load_that_a_tag_has_beaten() {
    let cache = Origin::default().behind(Cache::pull_through());
    let failing = cache.get_with_context(&1, |_, load| {
        pass(50).map(move |()| Err((load.tag("t"), "no row".to_owned()).1))
    });
    assert!(failing.now_or_never().is_none());
    cache.invalidate_tag("t").await.unwrap();
    assert_eq!(get(&cache, 1).await, 0);
}

/// The load of key 1 seeds key 2, and names its tag 100 ms later.
fn tagging_late(origin: &Origin) -> Cache {
    let origin = origin.clone();
    let loader = move |key, load: Load| {
        let loading = origin.load(key);
        async move {
            let value = loading.await?;
            if key == 1 {
                load.insert_many([(2, value)]);
                pass(100).await;
                load.tag("late");
            }
            Ok(value)
        }
    };
    Cache::pull_through().build_with_context(loader).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_seed_takes_a_late_tag_unless_it_was_really_replaced() {
    for (meanwhile, expected) in
        [("predicate", 1), ("failed refresh", 1), ("flood", 1), ("insert", 7)]
    {
        let origin = Origin::default();
        let cache = tagging_late(&origin);
        let seeding = spawn_get(&cache, 1);
        pass(10).await;
        origin.set_down(true);
        match meanwhile {
            "predicate" => assert_eq!(cache.invalidate_local_if(|_, _| false), 0),
            "failed refresh" => _ = cache.refresh(&2).await.unwrap_err(),
            "flood" => (10..40_000).for_each(|key| _ = cache.invalidate_local(&key)),
            _ => cache.insert_local(2, 7),
        }
        origin.set_down(false);
        seeding.await.unwrap().unwrap();
        origin.set(2, 1);
        cache.invalidate_tag("late").await.unwrap();
        assert_eq!(get(&cache, 2).await, expected, "{meanwhile}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_kept_error_goes_with_its_own_key_or_tag() {
    let loads = std::sync::atomic::AtomicU32::new(0);
    let cache = larder::Cache::<String, (), u32>::builder()
        .error_ttl(std::time::Duration::from_secs(60))
        .build_with_context(move |key: String, load| {
            load.tag(key);
            std::future::ready(Err::<(), _>(
                loads.fetch_add(1, std::sync::atomic::Ordering::SeqCst),
            ))
        })
        .unwrap();
    let failed_load = async |key: &str| match cache.get(key).await {
        Err(larder::Error::Load(number)) => *number,
        other => panic!("{other:?}"),
    };
    assert_eq!([failed_load("a").await, failed_load("b").await, failed_load("a").await], [0, 1, 0]);
    cache.invalidate_tag("a").await.unwrap();
    assert_eq!([failed_load("a").await, failed_load("b").await], [2, 1]);
    cache.invalidate_local("b");
    assert_eq!([failed_load("a").await, failed_load("b").await], [2, 3]);
}
