//! Hot keys and many writes, on a store that is well.

use futures_util::future::join_all;
use tokio::time::Instant;

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn writes_of_one_key_or_tag_that_wait_together_are_one_call() {
    for is_tag in [false, true] {
        let Pair { a, to_a, .. } = USUAL.pair(0);
        to_a.faults().delay = (5, 5);
        let mut writes = Vec::new();
        for _ in 0..3_000 {
            let a = a.clone();
            writes.push(tokio::spawn(async move {
                let start = Instant::now();
                if is_tag { a.invalidate_tag("t").await } else { a.invalidate(&1).await.map(drop) }
                    .map(|()| start.elapsed())
            }));
            pass(1).await;
        }
        let slowest = join_all(writes).await.into_iter().map(|it| it.unwrap().unwrap()).max();
        assert!(slowest <= Some(ms(20)) && to_a.take_calls().len() <= 302, "{slowest:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn of_the_writes_that_wait_together_the_last_wins_and_all_share_its_fate() {
    let Pair { a, b, to_a, .. } = USUAL.pair(0);
    to_a.faults().delay = (5, 5);
    let writes =
        tokio::join!(biased; a.insert(1, 1), a.insert(1, 2), a.invalidate(&1), a.insert(1, 3));
    assert!(matches!(writes, (Ok(()), Ok(()), Ok(_), Ok(()))));
    assert_eq!((to_a.take_calls(), a.peek(&1), get(&b, 1).await), (vec!["put"; 2], Some(3), 3));

    let failing = async { to_a.faults().is_down = true };
    let writes = tokio::join!(biased; a.insert(1, 4), failing, a.insert(1, 5), a.invalidate(&1));
    assert!(matches!(writes, (_, (), Err(_), Err(_))) && a.peek(&1).is_none());
}
