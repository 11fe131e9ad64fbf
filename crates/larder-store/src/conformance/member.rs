use std::time::Duration;

use crate::{Claim, Entry, Lease, Namespace, Put, PutOutcome, Read, Record, Reply, Store, Version};

/// Longer than any check runs.
pub(super) const LONG: Duration = Duration::from_secs(600);
/// Short enough to wait for.
pub(super) const BRIEF: Duration = Duration::from_millis(300);
/// Allows for a store that rounds up to whole milliseconds, or whose clock runs a little apart.
pub(super) const SLACK: Duration = Duration::from_millis(20);

/// One cache's view of the store under test. Any error from the store fails the check.
pub(super) struct Member<'a> {
    pub(super) store: &'a dyn Store,
    pub(super) namespace: Namespace,
    /// The store of its peers.
    other: &'a dyn Store,
}

impl<'a> Member<'a> {
    pub(super) fn of_new_name(store: &'a dyn Store, other: &'a dyn Store) -> Self {
        let name = format!("conformance-{:016x}", larder_random::token());
        Self { store, namespace: Namespace::new(name), other }
    }

    /// A member of the name that is this one's with `suffix` added.
    pub(super) fn neighbour(&self, suffix: &str) -> Self {
        let namespace = Namespace::new(format!("{}{suffix}", self.namespace.name()));
        Self { namespace, ..*self }
    }

    /// Another member of the same name.
    pub(super) fn peer(&self) -> Self {
        Self { store: self.other, other: self.store, ..self.neighbour("") }
    }

    pub(super) async fn get(&self, reads: &[Read<'_>], lease_ttl: Duration) -> Vec<Reply> {
        let replies = self.store.get(&self.namespace, reads, lease_ttl).await.expect("get failed");
        assert_eq!(replies.len(), reads.len(), "the number of replies");
        replies
    }

    pub(super) async fn read(&self, key: &[u8], claim: Claim) -> Reply {
        self.get(&[Read::new(key, claim)], LONG).await.remove(0)
    }

    pub(super) async fn entry(&self, key: &[u8]) -> Option<Entry> {
        self.read(key, Claim::Never).await.entry
    }

    pub(super) async fn data(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.entry(key).await.map(|entry| entry.data)
    }

    pub(super) async fn takes(&self, key: &[u8], claim: Claim) -> bool {
        self.read(key, claim).await.lease.is_some()
    }

    pub(super) async fn lease(&self, key: &[u8], ttl: Duration) -> Lease {
        let reply = self.get(&[Read::new(key, Claim::Always)], ttl).await.remove(0);
        reply.lease.expect("`Claim::Always` took no lease")
    }

    pub(super) async fn put(&self, key: &[u8], record: &Record, put: Put<'_>) -> PutOutcome {
        self.store.put(&self.namespace, key, record, put).await.expect("put failed")
    }

    pub(super) async fn insert(&self, key: &[u8], record: &Record) -> Version {
        match self.put(key, record, Put::Insert).await {
            PutOutcome::Stored(version) => version,
            other => panic!("an insert came to {other:?}"),
        }
    }

    /// Whether the record was stored under `lease`.
    pub(super) async fn load(&self, key: &[u8], record: &Record, lease: &Lease) -> bool {
        match self.put(key, record, Put::Load(lease)).await {
            PutOutcome::Stored(_) => true,
            PutOutcome::Refused => false,
            outcome => panic!("the outcome for a small record was {outcome:?}"),
        }
    }

    pub(super) async fn renew(&self, key: &[u8], lease: &Lease, ttl: Duration) -> bool {
        self.store.renew(&self.namespace, key, lease, ttl).await.expect("renew failed")
    }

    pub(super) async fn release(&self, key: &[u8], lease: &Lease) {
        self.store.release(&self.namespace, key, lease).await.expect("release failed");
    }

    pub(super) async fn delete(&self, key: &[u8]) {
        self.store.delete(&self.namespace, key).await.expect("delete failed");
    }

    pub(super) async fn discard(&self, key: &[u8], version: Version) {
        self.store.discard(&self.namespace, key, version).await.expect("discard failed");
    }

    pub(super) async fn clear(&self) {
        self.store.clear(&self.namespace).await.expect("clear failed");
    }

    pub(super) async fn invalidate_tag(&self, tag: &str) {
        self.store.invalidate_tag(&self.namespace, tag).await.expect("invalidate_tag failed");
    }
}

pub(super) fn fresh(data: &[u8]) -> Record {
    tagged(data, &[])
}

pub(super) fn due(data: &[u8]) -> Record {
    lasting(Duration::ZERO, LONG, fresh(data))
}

pub(super) fn lasting(due_after: Duration, keep_for: Duration, record: Record) -> Record {
    Record::new(record.data, record.tags, due_after, keep_for)
}

pub(super) fn tagged(data: &[u8], tags: &[&str]) -> Record {
    Record::new(data.to_vec(), tags.iter().map(|tag| (*tag).to_owned()).collect(), LONG, LONG)
}

/// Distinct texts that a careless store would confuse with each other or with its own syntax.
pub(super) fn awkward_texts() -> Vec<String> {
    let short = [
        "",
        " ",
        "a",
        "A",
        "a ",
        "a b",
        "a%20b",
        "a:b",
        ":",
        ":e:a",
        ":larder:g",
        "g",
        "t:a",
        "*",
        "{a}",
        "{}",
        "\0",
        "a\0",
        "a\r\nmn\r\n",
        "'\"\\",
        "../a",
        "#",
        "é",
        "e\u{301}",
        "🥫",
    ];
    let long = ["a", "b"].map(|end| "long ".repeat(1000) + end);
    short.map(String::from).into_iter().chain(long).collect()
}
