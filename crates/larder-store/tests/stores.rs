//! The stores of this crate against the contract, and the suite against a store that breaks it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder_store::{
    Backend, Claim, Entry, MemoryStore, Namespace, PlainStore, Put, Read, Record, Reply, Store,
    StoreError, StoreErrorKind, async_trait, conformance,
};
use tokio::task::yield_now;

type Items = HashMap<(String, Vec<u8>), Vec<u8>>;

/// A backend with a size limit, which yields around each call so that calls interleave.
#[derive(Clone, Default)]
struct Map {
    items: Arc<Mutex<Items>>,
    ignores_clear: bool,
}

impl Map {
    async fn with<R>(&self, act: impl FnOnce(&mut Items) -> R) -> Result<R, StoreError> {
        yield_now().await;
        let outcome = act(&mut self.items.lock().unwrap());
        yield_now().await;
        Ok(outcome)
    }
}

#[async_trait]
impl Backend for Map {
    async fn get(&self, name: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.with(|items| items.get(&(name.into(), key.into())).cloned()).await
    }

    async fn set(
        &self,
        name: &str,
        key: &[u8],
        value: Vec<u8>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        assert_ne!(ttl, Some(Duration::ZERO));
        if value.len() > 1 << 20 {
            return Err(StoreError::new(StoreErrorKind::TooLarge, "over 1 MiB"));
        }
        self.with(|items| drop(items.insert((name.into(), key.into()), value))).await
    }

    async fn delete(&self, name: &str, key: &[u8]) -> Result<(), StoreError> {
        self.with(|items| drop(items.remove(&(name.into(), key.into())))).await
    }

    async fn clear(&self, name: &str) -> Result<(), StoreError> {
        self.with(|items| items.retain(|(of, _), _| self.ignores_clear || of != name)).await
    }
}

async fn read(store: &impl Store, claim: Claim) -> Reply {
    let reads = [Read::new(b"k", claim)];
    store.get(&Namespace::new("name"), &reads, Duration::MAX).await.unwrap().remove(0)
}

#[tokio::test(start_paused = true)]
async fn the_memory_store_keeps_the_contract() {
    conformance::check(&MemoryStore::new()).await;
}

#[tokio::test]
async fn a_plain_store_keeps_the_contract() {
    conformance::check(&PlainStore::new(Map::default())).await;
}

#[tokio::test]
#[should_panic(expected = "- a clear ends every entry and lease: ")]
async fn the_suite_names_the_rule_that_a_store_breaks() {
    conformance::check(&PlainStore::new(Map { ignores_clear: true, ..Map::default() })).await;
}

#[tokio::test]
async fn plain_stores_on_one_backend_share_entries_and_tags_but_not_leases() {
    let (backend, name) = (Map::default(), Namespace::new("name"));
    let (here, there) = (PlainStore::new(backend.clone()), PlainStore::new(backend));
    let record = Record::new(b"v".into(), vec!["t".into()], Duration::MAX, Duration::MAX);
    here.put(&name, b"k", &record, Put::Insert).await.unwrap();
    assert_eq!(read(&there, Claim::IfDue).await.entry.unwrap().data, b"v");

    there.invalidate_tag(&name, "t").await.unwrap();
    assert!(read(&here, Claim::IfDue).await.lease.is_some());
    assert!(read(&there, Claim::IfDue).await.lease.is_some());
}

#[tokio::test]
async fn a_plain_store_reports_unreadable_bytes_and_takes_the_lease() {
    let backend = Map::default();
    backend.set("name", b"e:k", b"junk".into(), None).await.unwrap();
    let reply = read(&PlainStore::new(backend), Claim::IfDue).await;
    assert_eq!(reply.entry, Some(Entry::unreadable()));
    assert!(reply.lease.is_some());
}
