use std::time::{Duration, Instant};

use futures_util::StreamExt;
use larder_redis::RedisStore;
use larder_store::{
    Claim, Event, Events, Namespace, Put, PutOutcome, Read, Record, Reply, Store, StoreError,
};
use tokio::time::{sleep, timeout};

pub(crate) const MINUTE: Duration = Duration::from_secs(60);
/// How long a cache waits for a call by default.
const CALL_TIMEOUT: Duration = Duration::from_millis(500);

/// Calls the store as one cache named `users` would.
pub(crate) struct Cache {
    pub(crate) store: RedisStore,
    pub(crate) name: Namespace,
}

impl Cache {
    pub(crate) fn on(store: RedisStore) -> Self {
        Self { store, name: Namespace::new("users") }
    }

    pub(crate) async fn connect(url: String) -> Self {
        Self::on(RedisStore::connect(url).await.unwrap())
    }

    pub(crate) async fn try_get(&self, key: &str) -> Result<Reply, StoreError> {
        let reads = [Read::new(key.as_bytes(), Claim::IfDue)];
        Ok(self.store.get(&self.name, &reads, MINUTE).await?.remove(0))
    }

    pub(crate) async fn get(&self, key: &str) -> Reply {
        self.try_get(key).await.unwrap()
    }

    pub(crate) async fn has(&self, key: &str) -> bool {
        self.get(key).await.entry.is_some()
    }

    pub(crate) async fn put(
        &self,
        key: &str,
        tags: &[&str],
        put: Put<'_>,
    ) -> Result<PutOutcome, StoreError> {
        let tags = tags.iter().map(|tag| (*tag).into()).collect();
        let record = Record::new("value".into(), tags, MINUTE, MINUTE);
        self.store.put(&self.name, key.as_bytes(), &record, put).await
    }

    pub(crate) async fn insert(&self, key: &str, tags: &[&str]) {
        self.put(key, tags, Put::Insert).await.unwrap();
    }

    pub(crate) async fn load(&self, key: &str, tags: &[&str]) {
        let lease = self.get(key).await.lease.unwrap();
        let outcome = self.put(key, tags, Put::Load(&lease)).await.unwrap();
        assert!(matches!(outcome, PutOutcome::Stored(_)), "{outcome:?}");
    }

    pub(crate) async fn can_write(&self) -> bool {
        matches!(timeout(CALL_TIMEOUT, self.put("probe", &[], Put::Insert)).await, Ok(Ok(_)))
    }

    /// A live subscription of another member.
    pub(crate) async fn listen(&self) -> Events {
        let mut events = self.store.subscribe(&Namespace::new("users")).unwrap();
        until(&mut events, is_live).await;
        events
    }

    /// Checks that a write by this cache reaches `events`.
    pub(crate) async fn is_heard_by(&self, events: &mut Events) {
        self.store.delete(&self.name, b"heard").await.unwrap();
        until(events, |event| *event == Event::Key(b"heard".into())).await;
    }
}

pub(crate) fn is_live(event: &Event) -> bool {
    matches!(event, Event::Live(_))
}

pub(crate) fn is_gap(event: &Event) -> bool {
    *event == Event::Gap
}

/// Skips to the first event that is `wanted`.
pub(crate) async fn until(events: &mut Events, wanted: impl Fn(&Event) -> bool) -> Event {
    let first = async {
        loop {
            let event = events.next().await.expect("the stream never ends");
            if wanted(&event) {
                return event;
            }
        }
    };
    timeout(Duration::from_secs(10), first).await.expect("the event came")
}

pub(crate) async fn within_five_seconds(mut done: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !done().await {
        assert!(start.elapsed() < Duration::from_secs(5), "not within five seconds");
        sleep(Duration::from_millis(50)).await;
    }
}
