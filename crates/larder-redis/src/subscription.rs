//! A subscription is an endless run of sessions with a gap after each.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, PollNext};
use futures_util::{Stream, StreamExt};
use larder_store::{Event, Events, Namespace};
use redis::aio::PubSubSink;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use crate::broadcast;
use crate::link::Link;
use crate::topology::NODE_TIMEOUT;

const PING_EVERY: Duration = Duration::from_secs(1);
/// How long an answered ping vouches for the subscription, from when it was sent.
const TRUST_FOR: Duration = Duration::from_secs(3);
/// The longest pause between sessions. It is random so that a fleet does not return all at once.
const RETRY_WITHIN: Duration = Duration::from_millis(400);

pub(crate) fn events(link: Arc<Link>, namespace: Namespace) -> Events {
    let sessions = stream::unfold(true, move |first| {
        let (link, namespace) = (Arc::clone(&link), namespace.clone());
        async move {
            if !first {
                sleep(RETRY_WITHIN.mul_f64(rand::random_range(0.25..1.0))).await;
            }
            let session = timeout(NODE_TIMEOUT, session(&link, &namespace)).await.ok().flatten();
            Some((stream::iter(session).flatten().chain(stream::iter([Event::Gap])), false))
        }
    });
    let mut in_gap = false;
    let is_news = move |event: &Event| {
        let was_in_gap = std::mem::replace(&mut in_gap, *event == Event::Gap);
        ready(!(was_in_gap && in_gap))
    };
    sessions.flatten().filter(is_news).boxed()
}

/// The events of one connection, for as long as none can have been lost.
async fn session(link: &Arc<Link>, namespace: &Namespace) -> Option<Events> {
    let connection = link.connection().await.ok()?;
    let client = connection.subscriber().await.ok()?;
    let (mut sink, messages) = client.get_async_pubsub().await.ok()?.split();
    let sent = Instant::now();
    sink.subscribe(broadcast::channel(namespace, connection.database())).await.ok()?;

    // `None` marks the end of either source, which is the end of the session.
    let member = namespace.member();
    let writes = messages
        .filter_map(move |message| ready(broadcast::decode(message.get_payload_bytes(), member)))
        .map(Some)
        .chain(stream::iter([None]));
    let pongs = pongs(sink, sent).map(Some).chain(stream::iter([None]));
    // Writes go first, because a pong vouches for all that the server sent before it.
    let both = stream::select_with_strategy(writes, pongs, |(): &mut ()| PollNext::Left)
        .take_while(|event| ready(event.is_some()));
    // After a failover the old master still answers pings, but hears no writes.
    let events = both.filter_map(ready).take_until(link.replaced(connection));
    Some(stream::iter([live(sent)]).chain(events).boxed())
}

fn pongs(sink: PubSubSink, subscribed: Instant) -> impl Stream<Item = Event> {
    stream::unfold((sink, subscribed), |(mut sink, last)| async move {
        sleep_until(last + PING_EVERY).await;
        let sent = Instant::now();
        timeout_at(last + TRUST_FOR, sink.ping::<()>()).await.ok()?.ok()?;
        Some((live(sent), (sink, sent)))
    })
}

fn live(sent: Instant) -> Event {
    Event::Live(Some((sent + TRUST_FOR).into_std()))
}
