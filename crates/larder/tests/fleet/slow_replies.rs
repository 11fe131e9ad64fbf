//! A read that joins a flight while the store's reply is on its way back.

use std::sync::Mutex;
use std::sync::mpsc;

use futures_util::FutureExt;
use larder::Shared;
use larder::store::MemoryStore;

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn a_stale_entry_that_was_read_before_a_write_answers_no_read_after_it() {
    let builder = || Cache::stale_while_revalidate().ttl(ms(1_000)).stale_for(ms(60_000));
    let Pair { origin, a, b, to_a, .. } = Setup { builder, ..UNTRUSTING }.pair(10);
    get(&b, 1).await;
    pass(2_000).await;
    to_a.faults().delay = (0, 400);
    let _early = spawn_get(&a, 1);
    pass(10).await;
    origin.set(1, 1);
    b.invalidate(&1).await.unwrap();
    pass(300).await;
    assert_eq!(get(&a, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_put_that_was_accepted_before_a_write_answers_no_read_after_it() {
    let Pair { origin, a, b, to_a, .. } = UNTRUSTING.pair(100);
    let _early = spawn_get(&a, 1);
    pass(50).await;
    to_a.faults().delay = (0, 400);
    pass(60).await;
    origin.set(1, 1);
    b.invalidate(&1).await.unwrap();
    pass(300).await;
    assert_eq!(get(&a, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_slow_put_answers_those_who_joined_the_load_but_none_who_came_after_its_limit() {
    let builders: [fn() -> _; 2] =
        [|| Cache::pull_through().ttl(ms(100)), || Cache::pull_through().ttl(ms(0))];
    for builder in builders {
        let Pair { origin, a, to_a, .. } = Setup { builder, ..USUAL }.pair(100);
        let _leader = spawn_get(&a, 1);
        pass(50).await;
        let joiner = spawn_get(&a, 1);
        to_a.faults().delay = (0, 400);
        pass(350).await;
        origin.set(1, 1);
        assert_eq!((get(&a, 1).await, joiner.await.unwrap().unwrap()), (1, 0));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_tag_that_is_invalidated_between_the_reply_and_the_landing_beats_the_flight() {
    let (store, origin) = (MemoryStore::new(), Origin::default());
    let member = |builder: larder::Builder<_, _, _>| {
        origin.behind_then(
            builder.shared(Shared::new("n", store.clone()).store_timeout(ms(60_000))),
            |_, _, load| load.tag("t"),
        )
    };
    get(&member(Cache::pull_through()), 1).await;
    // The weigher runs in that gap, and holds the first flight there.
    let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let released = Mutex::new(released);
    let cache = member(Cache::pull_through().max_weight(9, move |_, _| {
        arrive.send(()).unwrap();
        tokio::task::block_in_place(|| released.lock().unwrap().recv().map_or(1, |()| 1))
    }));
    let _early = spawn_get(&cache, 1);
    arrived.recv().unwrap();
    origin.set(1, 1);
    cache.invalidate_tag("t").await.unwrap();
    let mut late = Box::pin(get(&cache, 1));
    assert_eq!(late.as_mut().now_or_never(), None);
    drop(release);
    assert_eq!(late.await, 1);
}
