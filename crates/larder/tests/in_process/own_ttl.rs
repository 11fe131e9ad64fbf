//! `ttl_from`. In these tests a value is its own TTL, in milliseconds.

use std::panic::{AssertUnwindSafe, catch_unwind};

use larder::{Builder, Error, InsertOptions, Update};

use crate::origin::*;

fn builder() -> Builder<u32, u32, String> {
    Cache::builder().ttl(ms(1)).ttl_from(|_, &value| {
        assert_ne!(value, 13, "unlucky");
        ms(value.into())
    })
}

fn echo() -> Cache {
    builder()
        .build_batched(|keys: Vec<u32>| async { Ok(keys.into_iter().map(|k| (k, k))) })
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_value_gets_its_ttl_on_every_way_in() {
    let cache = echo();
    get(&cache, 20).await;
    cache.get_many([21, 22]).await.unwrap();
    cache.refresh(&23).await.unwrap();
    cache.get_with(&24, |key| async move { Ok(key) }).await.unwrap();
    cache.get_scoped(&25, async { Ok(25) }).await.unwrap();
    cache.get_blocking(&26, || Ok(26)).unwrap();
    let seeding = cache.get_with_context(&27, |key, load| async move {
        load.insert_many([(28, 28)]);
        Ok(key)
    });
    seeding.await.unwrap();
    cache.insert(29, 29).await.unwrap();
    cache.insert_many([(30, 30)]).await.unwrap();
    cache.insert_local_with(31, 31, InsertOptions::new().tag("t"));
    cache.update_local(32, |_| Update::Replace(32, InsertOptions::new()));
    cache.update_local(33, |_| Update::Modify(33));
    pass(19).await;
    for oldest in 20..=34 {
        let mut values = cache.values();
        values.sort_unstable();
        assert_eq!(values, Vec::from_iter(oldest..=33));
        pass(1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_ttl_that_is_given_wins_and_the_value_is_not_asked() {
    let cache = echo();
    cache.insert_local_with(1, 13, InsertOptions::new().ttl(ms(50)));
    let loading = cache.get_with_context(&2, |_, load| async move {
        load.set_ttl(ms(50));
        Ok(13)
    });
    loading.await.unwrap();
    pass(49).await;
    assert_eq!(cache.values(), [13, 13]);
    pass(1).await;
    assert!(cache.values().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_value_with_no_time_to_live_is_returned_and_takes_the_old_one_with_it() {
    let cache = echo();
    cache.insert_many([(0, 99), (1, 99)]).await.unwrap();
    assert_eq!(cache.refresh(&0).await.unwrap(), 0);
    cache.insert_local(1, 0);
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_panic_fails_only_its_own_key_or_reaches_the_caller_of_the_insert() {
    let cache = echo();
    assert!(matches!(cache.get_many([12, 13, 14]).await, Err(Error::Panicked { .. })));
    assert!(catch_unwind(AssertUnwindSafe(|| cache.insert_local(12, 13))).is_err());
    assert_eq!([12, 13, 14].map(|key| cache.peek(&key)), [Some(12), None, Some(14)]);
    assert_eq!(cache.get_scoped(&13, async { Ok(5) }).await.unwrap(), 5);
}

#[tokio::test(start_paused = true)]
async fn do_not_store_keeps_an_error_out_of_error_ttl_for_its_keys_alone() {
    let ((calls, log), builder) = (Log::new(), Cache::builder().error_ttl(ms(999)));
    let loader = move |keys: Vec<u32>, load: Load| {
        log(keys);
        load.for_key(&1).do_not_store();
        async { Err::<Vec<_>, _>(String::new()) }
    };
    let cache = builder.build_batched_with_context(loader).unwrap();
    for _ in 0..2 {
        assert!(cache.get_many([1, 2]).await.is_err());
    }
    assert_eq!(calls.take(), [vec![1, 2], vec![1]]);
}
