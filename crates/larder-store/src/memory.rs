use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use larder_slot::{Entry, Record, Version};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::time::Instant;

use crate::error::StoreError;
use crate::event::{Event, Events};
use crate::leases::Leases;
use crate::names::{Names, Sweep};
use crate::namespace::Namespace;
use crate::read::{Lease, Read, Reply};
use crate::store::Store;
use crate::write::{Put, PutOutcome};

/// How many broadcasts a subscriber may fall behind before it sees a gap.
const BACKLOG: usize = 1024;

/// A [`Store`] in this process's memory, so that several caches in a test can act as a fleet.
///
/// Clones share their contents. It follows tokio's paused time, never fails, and frees expired
/// entries and lapsed leases in the course of later calls.
///
/// ```
/// use std::time::Duration;
/// use larder_store::{Claim, MemoryStore, Namespace, Read, Store};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), larder_store::StoreError> {
/// let (store, users) = (MemoryStore::new(), Namespace::new("users"));
/// let reads = [Read::new(b"42", Claim::IfDue)];
/// let lease_ttl = Duration::from_secs(6);
///
/// assert!(store.get(&users, &reads, lease_ttl).await?[0].lease.is_some());
/// assert!(store.clone().get(&users, &reads, lease_ttl).await?[0].lease.is_none());
/// # Ok(()) }
/// ```
#[derive(Clone, Default)]
pub struct MemoryStore {
    shelves: Arc<Names<Shelf>>,
}

/// All that is kept under one name.
#[derive(Default)]
struct Shelf {
    entries: HashMap<Vec<u8>, Stored>,
    leases: Leases,
    /// Carries each event with the member that caused it.
    channel: Option<broadcast::Sender<(u64, Event)>>,
}

struct Stored {
    record: Record,
    version: Version,
    at: Instant,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}

impl Shelf {
    fn read(&mut self, read: &Read<'_>, lease_ttl: Duration) -> Reply {
        let found = self.entries.get(read.key).map(|stored| (stored, stored.at.elapsed()));
        let found = found.filter(|(stored, age)| *age < stored.record.keep_for);
        let fresh = found.filter(|(stored, age)| *age < stored.record.due_after);
        let fresh = fresh.map(|(stored, _)| stored.version);
        let entry = found.map(|(Stored { record, version, .. }, age)| {
            Entry::new(record.data.clone(), record.tags.clone(), age, *version)
        });
        let holder = self.leases.holder(read.key);
        match read.claim.takes(fresh, holder.is_some()) {
            true => Reply::new(entry, Some(self.leases.take(read.key, lease_ttl))),
            false => Reply::new(entry, None).held_by(holder),
        }
    }

    fn broadcast(&self, from: &Namespace, event: Event) {
        if let Some(channel) = &self.channel {
            // Sending fails only when nobody listens.
            let _ = channel.send((from.member(), event));
        }
    }
}

impl Sweep for Shelf {
    fn sweep(&mut self) -> usize {
        self.entries.retain(|_, stored| stored.at.elapsed() < stored.record.keep_for);
        self.entries.shrink_to(2 * self.entries.len());
        self.channel.take_if(|channel| channel.receiver_count() == 0);
        self.entries.len() + self.leases.sweep() + usize::from(self.channel.is_some())
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Result<Vec<Reply>, StoreError> {
        let read = |read| self.shelves.with(namespace, |shelf| shelf.read(read, lease_ttl));
        Ok(reads.iter().map(read).collect())
    }

    async fn put(
        &self,
        namespace: &Namespace,
        key: &[u8],
        record: &Record,
        put: Put<'_>,
    ) -> Result<PutOutcome, StoreError> {
        Ok(self.shelves.with(namespace, |shelf| {
            if !shelf.leases.admit(key, put, &record.tags) {
                return PutOutcome::Refused;
            }
            let version = Version(larder_random::token().get());
            let stored = Stored { record: record.clone(), version, at: Instant::now() };
            shelf.entries.insert(key.to_vec(), stored);
            if put.is_broadcast() {
                shelf.broadcast(namespace, Event::Key(key.to_vec()));
            }
            PutOutcome::Stored(version)
        }))
    }

    async fn renew(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
        lease_ttl: Duration,
    ) -> Result<bool, StoreError> {
        Ok(self.shelves.with(namespace, |shelf| shelf.leases.renew(key, lease, lease_ttl)))
    }

    async fn release(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
    ) -> Result<(), StoreError> {
        self.shelves.with(namespace, |shelf| shelf.leases.release(key, lease));
        Ok(())
    }

    async fn delete(&self, namespace: &Namespace, key: &[u8]) -> Result<(), StoreError> {
        self.shelves.with(namespace, |shelf| {
            shelf.entries.remove(key);
            shelf.leases.revoke(key);
            shelf.broadcast(namespace, Event::Key(key.to_vec()));
        });
        Ok(())
    }

    async fn discard(
        &self,
        namespace: &Namespace,
        key: &[u8],
        version: Version,
    ) -> Result<(), StoreError> {
        self.shelves.with(namespace, |shelf| {
            if shelf.entries.get(key).is_some_and(|stored| stored.version == version) {
                shelf.entries.remove(key);
            }
            shelf.broadcast(namespace, Event::Key(key.to_vec()));
        });
        Ok(())
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError> {
        self.shelves.with(namespace, |shelf| {
            *shelf = Shelf { channel: shelf.channel.take(), ..Shelf::default() };
            shelf.broadcast(namespace, Event::Clear);
        });
        Ok(())
    }

    async fn invalidate_tag(&self, namespace: &Namespace, tag: &str) -> Result<(), StoreError> {
        self.shelves.with(namespace, |shelf| {
            shelf.entries.retain(|_, stored| !stored.record.tags.iter().any(|held| held == tag));
            shelf.leases.bar_tag(tag);
            shelf.broadcast(namespace, Event::Tag(tag.to_owned()));
        });
        Ok(())
    }

    fn subscribe(&self, namespace: &Namespace) -> Option<Events> {
        let (shelves, namespace) = (Arc::clone(&self.shelves), namespace.clone());
        let sessions = stream::repeat_with(move || {
            let receiver = shelves.with(&namespace, |shelf| {
                shelf.channel.get_or_insert_with(|| broadcast::Sender::new(BACKLOG)).subscribe()
            });
            stream::iter([Event::Live(None)])
                .chain(until_behind(receiver, namespace.member()))
                .chain(stream::iter([Event::Gap]))
        });
        Some(sessions.flatten().boxed())
    }
}

/// The other members' events, up to the first that was lost.
fn until_behind(receiver: broadcast::Receiver<(u64, Event)>, member: u64) -> Events {
    stream::unfold(receiver, move |mut receiver| async move {
        loop {
            match receiver.recv().await {
                Ok((from, _)) if from == member => {}
                Ok((_, event)) => return Some((event, receiver)),
                Err(RecvError::Lagged(_) | RecvError::Closed) => return None,
            }
        }
    })
    .boxed()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::Claim;

    const SECOND: Duration = Duration::from_secs(1);

    #[tokio::test(start_paused = true)]
    async fn dead_entries_and_leases_are_freed_by_calls_on_other_keys() {
        let (store, name) = (MemoryStore::new(), Namespace::new("name"));
        let record = Record::new(vec![1], vec![], SECOND, SECOND);
        for key in (0..100_u32).map(u32::to_be_bytes) {
            store.put(&name, &key, &record, Put::Insert).await.unwrap();
            store.get(&name, &[Read::new(&key, Claim::Always)], SECOND).await.unwrap();
        }
        tokio::time::advance(SECOND).await;
        for _ in 0..=200 {
            store.delete(&Namespace::new("other"), b"key").await.unwrap();
        }
        assert_eq!(store.shelves.with(&name, |shelf| shelf.entries.capacity()), 0);
    }

    #[tokio::test]
    async fn a_subscriber_that_falls_behind_sees_a_gap() {
        let store = MemoryStore::new();
        let mut events = store.subscribe(&Namespace::new("name")).unwrap();
        assert_eq!(events.next().await, Some(Event::Live(None)));
        for _ in 0..=BACKLOG {
            store.clear(&Namespace::new("name")).await.unwrap();
        }
        assert_eq!(events.next().await, Some(Event::Gap));
        assert_eq!(events.next().await, Some(Event::Live(None)));
    }
}
