//! A store that says that it may have lost the writes that it acknowledged last.

use std::time::Duration;

use larder::store::*;

use crate::faulty::*;
use crate::origin::*;
use crate::writes::{WRITES, write};

#[tokio::test(start_paused = true)]
async fn a_write_that_a_failover_has_undone_is_made_again() {
    for (kind, outage) in WRITES.into_iter().flat_map(|kind| [(kind, 0), (kind, 600_000)]) {
        let builder = || Cache::pull_through().ttl(Duration::MAX);
        let Pair { origin, a, b, to_a, .. } = Setup { builder, ..USUAL }.pair(0);
        let (name, reads) = (Namespace::new("rows"), [Read::new(b"i1e", Claim::Never)]);
        get(&b, 1).await;
        let old = to_a.get(&name, &reads, ms(1)).await.unwrap().remove(0).entry.unwrap();
        assert!(write(kind, &origin, &a, 1).await);
        pass(59_000).await;

        to_a.announce(Event::Gap);
        pass(outage + 1).await;
        let old = Record::new(old.data, old.tags, Duration::MAX, Duration::MAX);
        to_a.put(&name, b"i1e", &old, Put::Insert).await.unwrap();
        to_a.announce(Event::Live(None));
        pass(1).await;
        assert_eq!([get(&a, 1).await, get(&b, 1).await], [0, 0], "{kind} is undone");

        to_a.announce(Event::Failover(None));
        pass(1).await;
        assert_eq!(get(&a, 1).await, 1, "{kind}");
        pass(300).await;
        assert_eq!(get(&b, 1).await, 1, "{kind}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failover_repeats_no_old_write_and_clears_nothing_however_many_are_recent() {
    let Pair { a, to_a, .. } = USUAL.pair(0);
    pass(1).await;
    a.clear().await.unwrap();
    pass(120_000).await;
    for key in 0..12_000 {
        a.invalidate(&key).await.unwrap();
    }
    to_a.take_calls();
    to_a.announce(Event::Failover(None));
    pass(5_000).await;
    assert_eq!(to_a.take_calls(), ["delete"; 12_000]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_got_through_as_a_retry_is_made_again_too() {
    let Pair { a, to_a, .. } = USUAL.pair(0);
    pass(1).await;
    to_a.faults().is_down = true;
    a.refresh(&1).await.unwrap_err();
    to_a.faults().is_down = false;
    pass(1_000).await;
    to_a.take_calls();
    // This store does not say which server has a key, so any may.
    to_a.announce(Event::Failover(Some(7)));
    pass(1_000).await;
    assert_eq!(to_a.take_calls(), ["delete"]);
}
