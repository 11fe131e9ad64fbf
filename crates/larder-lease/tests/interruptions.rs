//! What the protocol does when a connection breaks under an operation.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder_lease::{Answer, Client, Item, Op, Server, interrupted};
use larder_store::{
    Claim, Events, Lease, Namespace, Put, PutOutcome, Read, Record, Store, StoreError,
    StoreErrorKind,
};

const NOW: Duration = Duration::from_secs(1_800_000_000);
const MINUTE: Duration = Duration::from_secs(60);
const SLOT: &str = "users:larder:e:k";

/// A server whose connection breaks just after it first writes the key `fatal`.
struct Breaking {
    fatal: &'static str,
    /// Whether another member removes that item before the next attempt.
    is_removed: bool,
    /// Whether later attempts fail too.
    stays_broken: AtomicBool,
    items: Mutex<HashMap<String, Vec<u8>>>,
    first_write: Mutex<Option<Vec<u8>>>,
}

impl Breaking {
    fn new(fatal: &'static str, is_removed: bool) -> Self {
        let (stays_broken, items, first_write) = Default::default();
        Self { fatal, is_removed, stays_broken, items, first_write }
    }

    fn item(&self, key: &str) -> Option<Vec<u8>> {
        self.items.lock().unwrap().get(key).cloned()
    }

    fn first_write(&self) -> Vec<u8> {
        self.first_write.lock().unwrap().clone().expect("the connection broke")
    }

    fn apply(&self, op: &Op<'_>) -> Answer {
        let (found, key) = (self.item(op.key()), op.key().to_owned());
        let mut items = self.items.lock().unwrap();
        match (op, found) {
            (Op::Change(_, change), found) => {
                let found = found.unwrap_or_default();
                if change.guard.as_ref().is_some_and(|guard| !guard.passes(&found)) {
                    return Answer::Missing;
                }
                match &change.payload {
                    Some(new) => items.insert(key, new.stamped(NOW)),
                    None => items.remove(&key),
                };
                Answer::Done
            }
            (_, Some(bytes)) => Answer::Found(Item { bytes, now: NOW, label: None }),
            (Op::GetOrAdd(_, new) | Op::KeepOrAdd(_, new), None) => {
                items.insert(key, new.stamped(NOW));
                Answer::Missing
            }
            (_, None) => Answer::Missing,
        }
    }

    async fn claim(&self) -> Option<Lease> {
        let reads = [Read::new(b"k", Claim::IfDue)];
        self.get(&Namespace::new("users"), &reads, MINUTE).await.unwrap().remove(0).lease
    }

    async fn store(&self, put: Put<'_>) -> Result<PutOutcome, StoreError> {
        let record = Record::new("value".into(), vec!["t".into()], MINUTE, MINUTE);
        self.put(&Namespace::new("users"), b"k", &record, put).await
    }
}

larder_lease::impl_store!(Breaking);

impl Server for Breaking {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        if self.stays_broken.load(SeqCst) && self.first_write.lock().unwrap().is_some() {
            return Err(StoreError::new(StoreErrorKind::Unavailable, "connection refused"));
        }
        let answers = ops.iter().map(|op| self.apply(op)).collect();
        let mut first_write = self.first_write.lock().unwrap();
        if first_write.is_some() || self.item(self.fatal).is_none() {
            return Ok(answers);
        }
        *first_write = self.item(self.fatal);
        self.items.lock().unwrap().retain(|key, _| !self.is_removed || key != self.fatal);
        Err(interrupted(StoreError::new(StoreErrorKind::Unavailable, "connection reset")))
    }

    fn listen(&self, _: &Namespace) -> Option<Events> {
        None
    }
}

#[tokio::test]
async fn an_interrupted_insert_makes_its_generation_and_tag_records_with_new_numbers() {
    for key in ["users:larder:g", "users:larder:t:t"] {
        let server = Breaking::new(key, true);
        server.store(Put::Insert).await.unwrap();
        assert_ne!(server.item(key).unwrap(), server.first_write(), "{key}");
    }
}

#[tokio::test]
async fn an_interrupted_read_makes_its_generation_with_a_new_number() {
    let server = Breaking::new("users:larder:g", true);
    assert!(server.claim().await.is_some());
    assert_ne!(server.item("users:larder:g").unwrap(), server.first_write());
}

#[tokio::test]
async fn an_insert_whose_write_is_interrupted_fails_and_undoes_no_invalidation() {
    let server = Breaking::new(SLOT, true);
    assert!(server.store(Put::Insert).await.is_err());
    assert_eq!(server.item(SLOT), None);
}

#[tokio::test]
async fn an_interrupted_read_does_not_wait_for_the_lease_that_it_left() {
    assert!(Breaking::new(SLOT, false).claim().await.is_some());
}

#[tokio::test]
async fn the_lease_of_an_interrupted_read_can_be_given_back_if_its_next_attempt_fails_too() {
    let (server, client) = (Breaking::new(SLOT, false), Arc::new(Client::default()));
    let name = Namespace::new("users");
    client.attach(&name);
    server.stays_broken.store(true, SeqCst);
    server.get(&name, &[Read::new(b"k", Claim::IfDue)], MINUTE).await.unwrap_err();
    server.stays_broken.store(false, SeqCst);
    for (key, lease) in client.abandoned.list() {
        server.release(&name, &key, &lease).await.unwrap();
    }
    assert!(server.claim().await.is_some());
}

#[tokio::test]
async fn a_claim_that_arrives_late_does_not_restore_a_lease_that_a_write_ended() {
    let server = Breaking::new(SLOT, true);
    let lease = server.claim().await.unwrap();
    server.delete(&Namespace::new("users"), b"k").await.unwrap();
    server.items.lock().unwrap().insert(SLOT.into(), server.first_write());
    assert_eq!(server.store(Put::Load(&lease)).await.unwrap(), PutOutcome::Refused);
}
