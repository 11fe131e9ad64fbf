use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use larder_slot::{Record, Version};
use tokio::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard};

use super::entries::{Entries, Found};
use super::traits::Backend;
use crate::error::StoreError;
use crate::leases::Leases;
use crate::names::Names;
use crate::namespace::Namespace;
use crate::read::{Lease, Read, Reply};
use crate::store::Store;
use crate::write::{Put, PutOutcome};

const KEY_LOCKS: usize = 256;

/// A [`Store`] on any [`Backend`].
///
/// A backend has no atomic operations, so leases live in this value and its clones. Give every
/// cache of a process a clone of the same one. For one load across a fleet, use a
/// [`LockingStore`](crate::LockingStore).
///
/// | Promise | Holds |
/// |---|---|
/// | Entries are shared, and a delete, clear or tag invalidation removes what is stored | across processes |
/// | Nothing is returned past its limit | across processes, as far as their clocks agree |
/// | One load per key | within a process |
/// | A write beats a load that is running | within a process: another's load may store what it read before the write |
/// | Broadcasts | nowhere: other caches' local copies last until their `local_ttl` |
///
/// A backend call that is cancelled must not take effect after a later call for the same key.
/// A tagged entry can be lost early, when its tag's record expires: that is four times the life of
/// the tag's first entry, but at least a day and at most a year.
pub struct PlainStore<B>(Arc<Shared<B>>);

/// Locks are taken in the order of these fields, and last the one in `entries`.
struct Shared<B> {
    /// Written by calls that affect many keys, read by those that affect one.
    all_keys: RwLock<()>,
    keys: [Mutex<()>; KEY_LOCKS],
    leases: Names<Leases>,
    hasher: RandomState,
    entries: Entries<B>,
}

impl<B: Backend> PlainStore<B> {
    /// A store that keeps its entries in `backend`.
    pub fn new(backend: B) -> Self {
        Self(Arc::new(Shared {
            all_keys: RwLock::default(),
            keys: std::array::from_fn(|_| Mutex::default()),
            leases: Names::default(),
            hasher: RandomState::new(),
            entries: Entries::new(backend),
        }))
    }

    async fn lock(&self, key: &[u8]) -> (RwLockReadGuard<'_, ()>, MutexGuard<'_, ()>) {
        let lock = &self.0.keys[self.0.hasher.hash_one(key) as usize % KEY_LOCKS];
        (self.0.all_keys.read().await, lock.lock().await)
    }

    async fn read(
        &self,
        namespace: &Namespace,
        read: &Read<'_>,
        lease_ttl: Duration,
    ) -> Result<Reply, StoreError> {
        let _locks = self.lock(read.key).await;
        let Found { entry, fresh } = self.0.entries.look_up(namespace.name(), read.key).await?;
        let lease = self.0.leases.with(namespace, |leases| {
            let takes = read.claim.takes(fresh, leases.holder(read.key).is_some());
            takes.then(|| leases.take(read.key, lease_ttl))
        });
        Ok(Reply::new(entry, lease))
    }
}

#[async_trait]
impl<B: Backend> Store for PlainStore<B> {
    async fn get(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Result<Vec<Reply>, StoreError> {
        try_join_all(reads.iter().map(|read| self.read(namespace, read, lease_ttl))).await
    }

    async fn put(
        &self,
        namespace: &Namespace,
        key: &[u8],
        record: &Record,
        put: Put<'_>,
    ) -> Result<PutOutcome, StoreError> {
        let _locks = self.lock(key).await;
        if !self.0.leases.with(namespace, |leases| leases.admit(key, put, &record.tags)) {
            return Ok(PutOutcome::Refused);
        }
        let prepared = self.0.entries.prepare(namespace.name(), record).await?;
        self.0.entries.write(namespace.name(), key, prepared).await
    }

    async fn renew(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
        lease_ttl: Duration,
    ) -> Result<bool, StoreError> {
        Ok(self.0.leases.with(namespace, |leases| leases.renew(key, lease, lease_ttl)))
    }

    async fn release(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
    ) -> Result<(), StoreError> {
        self.0.leases.with(namespace, |leases| leases.release(key, lease));
        Ok(())
    }

    async fn delete(&self, namespace: &Namespace, key: &[u8]) -> Result<(), StoreError> {
        let _locks = self.lock(key).await;
        self.0.leases.with(namespace, |leases| leases.revoke(key));
        self.0.entries.remove(namespace.name(), key).await
    }

    async fn discard(
        &self,
        namespace: &Namespace,
        key: &[u8],
        version: Version,
    ) -> Result<(), StoreError> {
        let _locks = self.lock(key).await;
        match self.0.entries.look_up(namespace.name(), key).await?.entry {
            Some(entry) if entry.version == version => {
                self.0.entries.remove(namespace.name(), key).await
            }
            _ => Ok(()),
        }
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError> {
        let _lock = self.0.all_keys.write().await;
        self.0.leases.with(namespace, std::mem::take);
        self.0.entries.backend.clear(namespace.name()).await
    }

    async fn invalidate_tag(&self, namespace: &Namespace, tag: &str) -> Result<(), StoreError> {
        let _lock = self.0.all_keys.write().await;
        self.0.leases.with(namespace, |leases| leases.bar_tag(tag));
        self.0.entries.invalidate_tag(namespace.name(), tag).await
    }
}

impl<B> Clone for PlainStore<B> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<B> fmt::Debug for PlainStore<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The backend is left out because it may hold a password.
        f.debug_struct("PlainStore").finish_non_exhaustive()
    }
}
