//! `batch_window` in front of a store, and threads that outlive a runtime.

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder::store::MemoryStore;
use larder::{Builder, Shared};
use tokio::time::Instant;

use crate::faulty::Faulty;
use crate::origin::*;

fn on(store: &MemoryStore) -> Builder<u32, u32, String> {
    Cache::pull_through().shared(Shared::new("n", store.clone()))
}

fn gathering(builder: Builder<u32, u32, String>) -> (Cache, Log<Vec<u32>>) {
    let (batches, log) = Log::new();
    let loader = move |mut keys: Vec<u32>| {
        keys.sort_unstable();
        log(keys.clone());
        pass(100).map(|()| Ok(keys.into_iter().map(|key| (key, key))))
    };
    (builder.batch_window(ms(5)).build_batched(loader).unwrap(), batches)
}

#[tokio::test(start_paused = true)]
async fn a_batch_has_the_keys_whose_lease_this_process_got_and_a_stored_key_does_not_wait() {
    let store = MemoryStore::new();
    let ((a, of_a), (b, of_b)) = (gathering(on(&store)), gathering(on(&store)));
    a.insert(1, 1).await.unwrap();
    let leased = spawn_get(&a, 2);
    pass(1).await;
    let start = Instant::now();
    assert_eq!((get(&b, 1).await, start.elapsed()), (1, ms(0)));
    assert_eq!(join_all([2, 3, 4].map(|key| get(&b, key))).await, [2, 3, 4]);
    assert_eq!((leased.await.unwrap().unwrap(), get(&a, 4).await), (2, 4));
    assert_eq!((of_a.take(), of_b.take()), (vec![vec![2]], vec![vec![3, 4]]));
}

#[tokio::test(start_paused = true)]
async fn a_thousand_reads_and_their_refreshes_make_ten_calls_each() {
    for has_no_broadcasts in [false, true] {
        let store = Faulty::new(&MemoryStore::new());
        store.faults().has_no_broadcasts = has_no_broadcasts;
        let builder = Cache::pull_through().ttl(ms(2_000)).stale_for(ms(60_000));
        let builder = builder.shared(Shared::new("n", store)).max_batch_size(100);
        let (cache, batches) = gathering(builder.max_concurrent_loads(2));
        join_all((0..1_000).map(|key| get(&cache, key))).await;
        assert_eq!(batches.take().len(), 10);
        pass(2_000).await;
        for key in 0..1_000 {
            get(&cache, key).await;
            pass(1).await;
        }
        cache.wait_for_loads().await;
        assert_eq!(batches.take().iter().map(Vec::len).collect::<Vec<_>>(), [100; 10]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_elsewhere_beats_only_its_key_in_a_batch_that_is_waiting() {
    let store = MemoryStore::new();
    let ((a, batches), (b, _)) = (gathering(on(&store)), gathering(on(&store)));
    let reads = [1, 2, 3].map(|key| spawn_get(&a, key));
    pass(1).await;
    b.insert(1, 7).await.unwrap();
    b.invalidate(&2).await.unwrap();
    pass(1).await;
    assert_eq!(get(&a, 2).await, 2);
    assert!(join_all(reads).await.into_iter().all(|read| read.unwrap().is_ok()));
    assert_eq!((get(&a, 1).await, batches.take()), (7, vec![vec![1, 2, 3]]));
    assert_eq!(
        (b.get_if_stored(&2).await.unwrap(), b.get_if_stored(&3).await.unwrap()),
        (Some(2), Some(3))
    );
}

/// Each key from 100 on needs the one that is 100 less. The others take this long.
fn layered(store: &MemoryStore, millis: u64) -> Cache {
    let loader = move |keys: Vec<u32>, load: Load| async move {
        for key in &keys {
            match key.checked_sub(100) {
                Some(next) => _ = load.cache().get(&next).await.map_err(|it| it.to_string())?,
                None => pass(millis).await,
            }
        }
        Ok(keys.into_iter().map(|key| (key, key)))
    };
    on(store).batch_window(ms(5)).build_batched_with_context(loader).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_read_a_key_that_came_to_be_in_its_own_batch() {
    let (cache, start) = (layered(&MemoryStore::new(), 0), Instant::now());
    assert_eq!(tokio::join!(get(&cache, 1), get(&cache, 101)), (1, 101));
    assert!(start.elapsed() < ms(100), "it waits for one look at the store, at most");
    assert_eq!((cache.peek(&1), cache.peek(&101)), (Some(1), Some(101)));
}

#[tokio::test(start_paused = true)]
async fn batches_of_two_processes_may_each_need_keys_whose_leases_the_other_has() {
    let (store, start) = (MemoryStore::new(), Instant::now());
    let (a, b) = (layered(&store, 0), layered(&store, 0));
    let (of_a, of_b) = (a.get_many((0..9).chain(110..119)), b.get_many((10..19).chain(100..109)));
    let (of_a, of_b) = tokio::try_join!(of_a, of_b).unwrap();
    assert_eq!((of_a.len(), of_b.len()), (18, 18));
    assert!(start.elapsed() < ms(1_500), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_slow_batch_that_waits_for_no_lease_keeps_its_own() {
    let store = MemoryStore::new();
    let (a, b) = (layered(&store, 2_500), layered(&store, 0));
    a.get_many([101, 102]).await.unwrap();
    assert_eq!(b.get_if_stored(&101).await.unwrap(), Some(101));
}

#[test]
fn a_thread_uses_a_runtime_that_is_left_when_the_last_one_used_has_ended() {
    let worker = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    for has_own_runtime in [true, false] {
        let (left, ending) = (worker(), worker());
        let cache = left.block_on(async { Origin::default().behind(on(&MemoryStore::new())) });
        ending.block_on(get(&cache, 1));
        drop(ending);
        let read = move || cache.get_blocking(&2, || Ok(7));
        let result = left.block_on(async {
            match has_own_runtime {
                true => tokio::task::spawn_blocking(read).await,
                false => {
                    tokio::task::spawn_blocking(|| std::thread::spawn(read).join().unwrap()).await
                }
            }
        });
        assert_eq!(result.unwrap().unwrap(), 7);
    }
}
