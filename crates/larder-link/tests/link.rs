//! A link on the lease protocol, over two servers that keep nothing and can be switched off.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use larder_clock::Timeline;
use larder_health::StoreState;
use larder_lease::{Answer, Op, Server};
use larder_link::{Invalidation, Link, LinkSettings};
use larder_store::{Claim, Event, Events, Namespace, Read, StoreError};
use tokio::sync::broadcast;
use tokio::time::{Instant, sleep};

const TIMEOUT: Duration = Duration::from_millis(500);

/// Server 1 has the keys that end in an odd digit, and server 0 all else.
#[derive(Clone)]
struct Two {
    frozen: Arc<Mutex<Option<u64>>>,
    removed: Arc<Mutex<Vec<String>>>,
    events: broadcast::Sender<Event>,
}

larder_lease::impl_store!(Two);

impl Server for Two {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        if *self.frozen.lock().unwrap() == Some(self.node(ops[0].key())) {
            return std::future::pending().await;
        }
        sleep(Duration::from_millis(2)).await;
        let answer = |op: &Op<'_>| match op {
            Op::Change(key, _) => {
                self.removed
                    .lock()
                    .unwrap()
                    .extend(key.strip_prefix("n:larder:e:").map(Into::into));
                Answer::Done
            }
            _ => Answer::Missing,
        };
        Ok(ops.iter().map(answer).collect())
    }

    fn node(&self, key: &str) -> u64 {
        key.ends_with(['1', '3', '5', '7', '9']).into()
    }

    fn listen(&self, _: &Namespace) -> Option<Events> {
        let announced = stream::unfold(self.events.subscribe(), |mut events| async {
            Some((events.recv().await.ok()?, events))
        });
        Some(stream::iter([Event::Live(None)]).chain(announced).boxed())
    }
}

impl Two {
    fn linked() -> (Self, Link) {
        let (frozen, removed) = Default::default();
        let two = Self { frozen, removed, events: broadcast::channel(9).0 };
        let settings = LinkSettings {
            name: "n".into(),
            store_timeout: TIMEOUT,
            lease_ttl: TIMEOUT * 12,
            trust_in_outage: Duration::ZERO,
            timeline: Timeline::system(),
        };
        let link = Link::new(Arc::new(two.clone()), settings);
        link.keep_running();
        (two, link)
    }

    /// The keys of callers that were removed since the last look.
    fn take_removed(&self) -> Vec<String> {
        let removed = std::mem::take(&mut *self.removed.lock().unwrap());
        removed.into_iter().filter(|key| key.len() == 1).collect()
    }
}

async fn invalidate(link: &Link, key: &str) -> Result<(), StoreError> {
    let mut write = link.write(Invalidation::Key(key.into()));
    match write.ready_or_overtaken(false).await {
        Some(result) => result,
        None => write.invalidate().await,
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_server_is_down_alone_and_gets_what_it_is_owed_once_it_is_back() {
    let (two, link) = Two::linked();
    *two.frozen.lock().unwrap() = Some(1);
    for key in ["1", "3", "5"] {
        invalidate(&link, key).await.unwrap_err();
    }
    let start = Instant::now();
    let found = link.get(&[b"1", b"2", b"7"].map(|key| Read::new(key, Claim::Never))).await;
    assert!(matches!(&found[..], [Ok(owed), Ok(_), Err(_)] if owed.lease.is_err()));
    assert!(start.elapsed() < TIMEOUT / 10);
    assert_eq!((link.status().state, link.unsent_writes()), (StoreState::PartlyDown, 3));

    *two.frozen.lock().unwrap() = None;
    sleep(TIMEOUT * 3).await;
    assert_eq!((link.status().state, two.take_removed().len()), (StoreState::InUse, 3));
}

#[tokio::test(start_paused = true)]
async fn writes_that_wait_together_are_sent_once() {
    let (two, link) = Two::linked();
    let results = join_all((0..20).map(|_| invalidate(&link, "1"))).await;
    assert!(results.iter().all(Result::is_ok));
    assert_eq!((two.take_removed().len(), link.unsent_writes()), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn a_failover_repeats_the_writes_of_its_own_server() {
    let (two, link) = Two::linked();
    for key in ["1", "2"] {
        invalidate(&link, key).await.unwrap();
    }
    two.take_removed();
    two.events.send(Event::Failover(Some(1))).unwrap();
    sleep(TIMEOUT).await;
    assert_eq!(two.take_removed(), ["1"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_dropped_is_owed_and_a_flush_sends_it_at_once() {
    let (two, link) = Two::linked();
    drop(link.write(Invalidation::Key("2".into())));
    assert_eq!(link.status().state, StoreState::WritesOwed);
    let start = Instant::now();
    link.flush_writes().await;
    assert_eq!(two.take_removed(), ["2"]);
    assert!(start.elapsed() < TIMEOUT / 10);
}
