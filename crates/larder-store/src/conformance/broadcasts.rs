use std::time::Duration;

use futures_util::StreamExt;
use tokio::time::timeout;

use super::member::{LONG, Member, awkward_texts, fresh};
use crate::{Event, Events, Put};

const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn other_members_hear_each_write(me: Member<'_>) {
    let mut events = subscribe(&me.peer()).await;
    let key = || Event::Key(b"k".into());

    me.delete(b"k").await;
    assert_eq!(next_write(&mut events).await, key(), "a delete of a missing key");
    let lease = me.lease(b"k", LONG).await;
    me.put(b"k", &fresh(b"v"), Put::Refresh(&lease)).await;
    assert_eq!(next_write(&mut events).await, key(), "a refresh");
    me.put(b"k", &fresh(&vec![0; 3 << 20]), Put::Insert).await;
    assert_eq!(next_write(&mut events).await, key(), "a large insert");
    let version = me.insert(b"k", &fresh(b"v")).await;
    assert_eq!(next_write(&mut events).await, key(), "an insert");
    me.discard(b"k", version).await;
    assert_eq!(next_write(&mut events).await, key(), "a discard");
    me.discard(b"k", version).await;
    assert_eq!(next_write(&mut events).await, key(), "a discard of a version that is gone");
    me.clear().await;
    assert_eq!(next_write(&mut events).await, Event::Clear);

    for text in awkward_texts() {
        let key = [text.as_bytes(), b"\xff"].concat();
        me.delete(&key).await;
        assert_eq!(next_write(&mut events).await, Event::Key(key));
        me.invalidate_tag(&text).await;
        assert_eq!(next_write(&mut events).await, Event::Tag(text));
    }
}

pub(super) async fn nothing_else_is_broadcast(me: Member<'_>) {
    let (mut events, peer) = (subscribe(&me).await, me.peer());
    me.insert(b"own write", &fresh(b"v")).await;
    me.neighbour("-other").delete(b"another name").await;

    let lease = peer.lease(b"lease", LONG).await;
    peer.renew(b"lease", &lease, LONG).await;
    peer.release(b"lease", &lease).await;
    peer.put(b"refused", &fresh(b"v"), Put::Refresh(&lease)).await;
    let lease = peer.lease(b"load", LONG).await;
    peer.load(b"load", &fresh(b"v"), &lease).await;

    peer.invalidate_tag("end").await;
    assert_eq!(next_write(&mut events).await, Event::Tag("end".into()));
}

pub(super) async fn a_subscription_stays_live(me: Member<'_>) {
    // A thread of its own has no runtime.
    let created =
        std::thread::scope(|scope| scope.spawn(|| me.store.subscribe(&me.namespace)).join());
    let mut events = created.expect("subscribing needs a runtime").expect("no stream this time");
    if let Some(until) = until_live(&mut events).await {
        let next = next(&mut events).await;
        assert!(std::time::Instant::now() < until, "the promise ran out before the next one");
        assert!(matches!(next, Event::Live(Some(later)) if later > until), "then came {next:?}");
    }
}

async fn subscribe(member: &Member<'_>) -> Events {
    let mut events = member.store.subscribe(&member.namespace).expect("no stream this time");
    until_live(&mut events).await;
    events
}

async fn until_live(events: &mut Events) -> Option<std::time::Instant> {
    loop {
        match next(events).await {
            Event::Live(until) => return until,
            Event::Gap => {}
            other => panic!("{other:?} came before the subscription was live"),
        }
    }
}

async fn next(events: &mut Events) -> Event {
    timeout(PATIENCE, events.next()).await.expect("no event came").expect("the stream ended")
}

async fn next_write(events: &mut Events) -> Event {
    let mut writes = events.filter(|event| std::future::ready(!matches!(event, Event::Live(_))));
    timeout(PATIENCE, writes.next()).await.expect("no broadcast came").expect("the stream ended")
}
