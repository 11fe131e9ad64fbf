//! The reads that load nothing, or load inside their caller, in front of a store.

use futures_util::FutureExt;
use larder::store::MemoryStore;
use larder::{Error, InsertOptions, Shared, Update};
use tokio::time::Instant;

use crate::faulty::*;
use crate::origin::*;
use crate::writes::{WRITES, write};

#[tokio::test(start_paused = true)]
async fn get_if_stored_reads_what_another_inserted_keeps_a_copy_and_takes_no_lease() {
    let Pair { origin, a, b, to_b, .. } = USUAL.pair(0);
    a.insert(1, 7).await.unwrap();
    assert_eq!((b.get_if_present(&1), b.get_if_stored(&2).await.unwrap()), (None, None));
    assert_eq!((b.get_if_stored(&1).await.unwrap(), b.get_if_present(&1)), (Some(7), Some(7)));
    assert_eq!((origin.loads(), to_b.take_calls()), (0, vec!["get", "get"]));
    let start = Instant::now();
    assert_eq!((get(&a, 2).await, start.elapsed()), (0, ms(0)));
    to_b.faults().is_down = true;
    b.get_if_stored(&3).await.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn callers_of_get_if_stored_share_a_call_but_none_that_began_before_them() {
    let Pair { a, b, to_b, .. } = USUAL.pair(0);
    b.get_if_stored(&2).await.unwrap();
    to_b.faults().delay = (0, 100);
    to_b.take_calls();
    let late = async {
        pass(10).await;
        a.insert(1, 7).await.unwrap();
        let callers = (0..50).map(|n| pass(n).then(|()| b.get_if_stored(&1)));
        futures_util::future::try_join_all(callers).await.unwrap()
    };
    let (early, late) = tokio::join!(b.get_if_stored(&1), late);
    assert_eq!((early.unwrap(), late), (None, vec![Some(7); 50]));
    assert_eq!(to_b.take_calls(), ["get", "get"]);
}

#[tokio::test(start_paused = true)]
async fn get_if_stored_leaves_no_copy_of_what_a_write_overtook() {
    for (kind, is_local) in WRITES.into_iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let Pair { origin, a, b, to_a, .. } = USUAL.pair(0);
        get(&b, 1).await;
        to_a.faults().delay = (0, 100);
        let writing = async {
            pass(10).await;
            to_a.faults().delay = (0, 0);
            assert!(write(kind, &origin, if is_local { &a } else { &b }, 1).await);
        };
        tokio::join!(a.get_if_stored(&1), writing).0.unwrap();
        assert_ne!(a.peek(&1), Some(0), "{kind} {is_local}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_scoped_load_holds_and_renews_the_fleets_lease_and_gives_it_up_with_its_caller() {
    let Pair { origin, a, b, .. } = USUAL.pair(0);
    let slow = || pass(30_000).map(|()| Ok(7));
    let both = tokio::join!(a.get_scoped(&1, slow()), pass(10).then(|()| get(&b, 1)));
    assert_eq!((both.0.unwrap(), both.1, origin.loads()), (7, 7, 0));

    let (start, leaving) =
        (Instant::now(), tokio::time::timeout(ms(100), a.get_scoped(&2, slow())));
    assert_eq!(tokio::join!(leaving, pass(10).then(|()| get(&b, 2))).1, 0);
    assert!(start.elapsed() < ms(200));
    assert_eq!(a.get_scoped(&2, async { panic!("the store has it") }).await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_scoped_read_of_a_stale_value_waits_only_if_its_process_does_the_refresh() {
    let builder = || Cache::stale_while_revalidate().ttl(ms(1_000));
    let Pair { a, b, .. } = Setup { builder, ..USUAL }.pair(0);
    a.insert(1, 7).await.unwrap();
    pass(1_000).await;
    let start = Instant::now();
    let timed = async |cache: &Cache| {
        (cache.get_scoped(&1, pass(500).map(|()| Ok(8))).await.unwrap(), start.elapsed())
    };
    let both = tokio::join!(timed(&a), pass(10).then(|()| timed(&b)));
    assert_eq!(both, ((8, ms(500)), (7, ms(10))));
}

#[tokio::test(start_paused = true)]
async fn an_update_leaves_the_store_alone_and_yields_to_a_write_elsewhere() {
    let Pair { a, b, .. } = USUAL.pair(0);
    a.insert(1, 7).await.unwrap();
    a.update_local(1, |old| Update::Replace(old.unwrap() + 1, InsertOptions::new()));
    assert_eq!((get(&a, 1).await, get(&b, 1).await), (8, 7));
    assert_eq!(b.remove(&1).await.unwrap(), Some(7));
    pass(1).await;
    assert_eq!(a.peek(&1), None);
}

#[tokio::test(start_paused = true)]
async fn a_ttl_from_the_value_goes_with_it_to_a_process_that_has_a_shorter_one() {
    let store = MemoryStore::new();
    let builder = || Cache::builder().ttl(ms(1)).shared(Shared::new("n", store.clone()));
    let a = Origin::default().behind(builder().ttl_from(|_, &value| ms(value.into())));
    let b = Origin::default().behind(builder());
    a.insert(1, 50).await.unwrap();
    a.insert_many([(2, 50)]).await.unwrap();
    a.get_scoped(&3, async { Ok(50) }).await.unwrap();
    for (millis, expected) in [(49, Some(50)), (1, None)] {
        pass(millis).await;
        for key in 1..=3 {
            assert_eq!(b.get_if_stored(&key).await.unwrap(), expected);
        }
    }
}

fn on(store: &MemoryStore) -> Cache {
    Origin::default().behind(Cache::pull_through().shared(Shared::new("n", store.clone())))
}

#[test]
fn a_thread_shares_its_load_through_the_runtime_that_the_cache_was_built_on() {
    let (runtime, store) = (tokio::runtime::Runtime::new().unwrap(), MemoryStore::new());
    let (a, b) = runtime.block_on(async { (on(&store), on(&store)) });
    assert_eq!(a.get_blocking(&1, || Ok(7)).unwrap(), 7);
    assert_eq!(b.get_blocking(&1, || panic!("the store has it")).unwrap(), 7);
}

#[test]
fn a_thread_is_told_if_the_store_has_no_runtime_or_one_that_has_ended_or_is_not_driven() {
    let new = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let (idle, store) = (new(), MemoryStore::new());
    let build = || async { on(&store) };
    for cache in [on(&store), new().block_on(build()), idle.block_on(build())] {
        let error = cache.get_blocking(&1, || Ok(7)).unwrap_err();
        assert!(
            matches!(error, Error::Store(_)) && error.to_string().contains("needs a tokio runtime")
        );
        assert_eq!(cache.loads_in_flight(), 0);
    }
}
