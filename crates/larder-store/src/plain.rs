use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use tokio::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard};

use crate::backend::Backend;
use crate::error::{StoreError, StoreErrorKind};
use crate::leases::Leases;
use crate::names::Names;
use crate::namespace::Namespace;
use crate::read::{Entry, Lease, Read, Reply, Version};
use crate::slot::{Slot, SlotEntry, host_time};
use crate::store::Store;
use crate::tag_record;
use crate::write::{Put, PutOutcome, Record};

const KEY_LOCKS: usize = 256;
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// A [`Store`] on any [`Backend`].
///
/// A backend has no atomic operations, so leases live in this value and its clones. Give every
/// cache of a process a clone of the same one.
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
///
/// The crate's `custom_store` example plugs in a backend.
pub struct PlainStore<B>(Arc<Shared<B>>);

/// Locks are taken in the order of these fields.
struct Shared<B> {
    /// Written by calls that affect many keys, read by those that affect one.
    all_keys: RwLock<()>,
    keys: [Mutex<()>; KEY_LOCKS],
    new_tags: Mutex<()>,
    leases: Names<Leases>,
    hasher: RandomState,
    backend: B,
}

impl<B: Backend> PlainStore<B> {
    /// A store that keeps its entries in `backend`.
    pub fn new(backend: B) -> Self {
        Self(Arc::new(Shared {
            all_keys: RwLock::default(),
            keys: std::array::from_fn(|_| Mutex::default()),
            new_tags: Mutex::default(),
            leases: Names::default(),
            hasher: RandomState::new(),
            backend,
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
        let (entry, fresh) = self.look_up(namespace.name(), read.key).await?.unzip();
        let lease = self.0.leases.with(namespace, |leases| {
            let takes = read.claim.takes(fresh.flatten(), leases.is_held(read.key));
            takes.then(|| leases.take(read.key, lease_ttl))
        });
        Ok(Reply::new(entry, lease))
    }

    /// The key's valid entry, with its version again unless it is due.
    async fn look_up(
        &self,
        name: &str,
        key: &[u8],
    ) -> Result<Option<(Entry, Option<Version>)>, StoreError> {
        let Some(bytes) = self.0.backend.get(name, &entry_key(key)).await? else { return Ok(None) };
        let Some(entry) = Slot::decode(&bytes).and_then(|slot| slot.entry) else {
            return Ok(Some((Entry::unreadable(), None)));
        };
        for (tag, nonce) in entry.record.tags.iter().zip(&entry.nonces) {
            if self.nonce(name, tag).await? != Some(*nonce) {
                return Ok(None);
            }
        }
        let now = host_time();
        let fresh = entry.fresh(now);
        Ok((!entry.life_left(now).is_zero()).then(|| (entry.into_entry(now), fresh)))
    }

    async fn nonce(&self, name: &str, tag: &str) -> Result<Option<u64>, StoreError> {
        Ok(self.0.backend.get(name, &tag_key(tag)).await?.as_deref().and_then(tag_record::decode))
    }

    /// The nonce of each of the record's tags, made if need be.
    ///
    /// A tag record is never written again to extend its life, because that could undo another
    /// process's invalidation. It is made to outlast several entries instead.
    async fn nonces(&self, name: &str, record: &Record) -> Result<Vec<u64>, StoreError> {
        let life = record.keep_for.saturating_mul(4).clamp(DAY, tag_record::LONGEST_LIFE);
        let mut nonces = Vec::new();
        for tag in &record.tags {
            let _lock = self.0.new_tags.lock().await;
            let found = self.nonce(name, tag).await?;
            let nonce = found.unwrap_or_else(rand::random);
            if found.is_none() {
                self.0
                    .backend
                    .set(name, &tag_key(tag), tag_record::encode(nonce), Some(life))
                    .await?;
            }
            nonces.push(nonce);
        }
        Ok(nonces)
    }

    async fn write(&self, name: &str, key: &[u8], record: &Record) -> Result<Version, StoreError> {
        let entry = SlotEntry::new(record, self.nonces(name, record).await?);
        let version = entry.version();
        let slot = Slot { written_at: host_time(), entry: Some(entry), ..Slot::default() };
        match Some(record.keep_for).filter(|ttl| *ttl != Duration::MAX) {
            Some(Duration::ZERO) => self.0.backend.delete(name, &entry_key(key)).await?,
            ttl => self.0.backend.set(name, &entry_key(key), slot.encode(), ttl).await?,
        }
        Ok(version)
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
        match self.write(namespace.name(), key, record).await {
            Err(error) if error.kind() == StoreErrorKind::TooLarge => {
                self.0.backend.delete(namespace.name(), &entry_key(key)).await?;
                Ok(PutOutcome::TooLarge)
            }
            written => written.map(PutOutcome::Stored),
        }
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
        self.0.backend.delete(namespace.name(), &entry_key(key)).await
    }

    async fn discard(
        &self,
        namespace: &Namespace,
        key: &[u8],
        version: Version,
    ) -> Result<(), StoreError> {
        let _locks = self.lock(key).await;
        match self.look_up(namespace.name(), key).await? {
            Some((entry, _)) if entry.version == version => {
                self.0.backend.delete(namespace.name(), &entry_key(key)).await
            }
            _ => Ok(()),
        }
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError> {
        let _lock = self.0.all_keys.write().await;
        self.0.leases.with(namespace, std::mem::take);
        self.0.backend.clear(namespace.name()).await
    }

    async fn invalidate_tag(&self, namespace: &Namespace, tag: &str) -> Result<(), StoreError> {
        let _lock = self.0.all_keys.write().await;
        self.0.leases.with(namespace, |leases| leases.bar_tag(tag));
        self.0.backend.delete(namespace.name(), &tag_key(tag)).await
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

fn entry_key(key: &[u8]) -> Vec<u8> {
    [b"e:", key].concat()
}

fn tag_key(tag: &str) -> Vec<u8> {
    [b"t:", tag.as_bytes()].concat()
}
