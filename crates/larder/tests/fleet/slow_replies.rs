//! A read that joins a flight while the store's reply is on its way back.

use crate::faulty::*;
use crate::origin::*;

const UNTRUSTING: Setup =
    Setup { broadcasts: false, shared: |shared| shared.local_ttl(ms(0)), ..USUAL };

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
