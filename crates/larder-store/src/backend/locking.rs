use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::try_join_all;
use larder_slot::{Record, Slot, Version};

use super::claims::{Claims, OpenClaims, give_back};
use super::entries::{Entries, entry_key};
use super::locks::{Locks, new_lease};
use super::traits::LockingBackend;
use crate::error::StoreError;
use crate::namespace::Namespace;
use crate::read::{Claim, Lease, Read, Reply};
use crate::store::Store;
use crate::write::{Put, PutOutcome};

/// How long an insert that is cut short can block its key.
const INSERT_LEASE: Duration = Duration::from_secs(1);

/// A [`Store`] on a [`LockingBackend`], which gives a fleet one load per key.
///
/// | Promise | Across processes |
/// |---|---|
/// | Entries are shared, and a delete, clear or tag invalidation removes what is stored | Holds |
/// | Nothing is returned past its limit | Holds as far as their clocks agree |
/// | One load per key, however long it takes; a dead holder blocks the key for `lease_ttl` | Holds while their clocks agree to within half of `lease_ttl` |
/// | A tag invalidation beats a load that is running | Holds as far as their clocks agree |
/// | Any other write beats a load that is running | Holds, unless it comes in the one round trip in which the holder stores its value. The holder then takes that value back with its next two calls that get through. It can be read until then, and stays if the holder dies first. |
/// | Broadcasts | None: other caches' local copies last until their `local_ttl` |
///
/// It shares entries with a [`PlainStore`](crate::PlainStore) on the same backend, so a fleet can
/// move from one to the other a process at a time. What is said there of cancelled calls and of
/// tagged entries holds here too.
///
/// This is the crate's `custom_store` example:
///
/// ```
#[doc = include_str!("../../examples/custom_store.rs")]
/// ```
pub struct LockingStore<B> {
    entries: Arc<Entries<B>>,
    abandoned: Arc<Claims>,
}

impl<B: LockingBackend> LockingStore<B> {
    /// A store that keeps its entries and leases in `backend`.
    pub fn new(backend: B) -> Self {
        Self { entries: Arc::new(Entries::new(backend)), abandoned: Arc::default() }
    }

    fn locks<'a>(&'a self, name: &'a str) -> Locks<'a, B> {
        Locks { backend: &self.entries.backend, name }
    }

    async fn read(
        &self,
        name: &str,
        read: &Read<'_>,
        ttl: Duration,
        claims: &OpenClaims<'_>,
    ) -> Result<Reply, StoreError> {
        let (locks, key) = (self.locks(name), read.key);
        let found = self.entries.look_up(name, key).await?;
        if !read.claim.takes(found.fresh, false) {
            return Ok(Reply::new(found.entry, None));
        }
        let lease = new_lease(ttl);
        claims.add(name, key, &lease, Vec::new());
        if read.claim == Claim::Always {
            locks.take(key, &lease, ttl).await?;
        } else if !locks.try_take(key, &lease, ttl).await? {
            return Ok(Reply::new(found.entry, None));
        }
        // The last holder may have stored its value and let go since the first look.
        let found = self.entries.look_up(name, key).await?;
        if read.claim.takes(found.fresh, false) {
            return Ok(Reply::new(found.entry, Some(lease)));
        }
        locks.release(key, &lease).await?;
        Ok(Reply::new(found.entry, None))
    }

    /// Holds the lease meanwhile, so that no load can begin before the value is there.
    async fn insert(
        &self,
        name: &str,
        key: &[u8],
        record: &Record,
    ) -> Result<PutOutcome, StoreError> {
        let (locks, prepared) = (self.locks(name), self.entries.prepare(name, record).await?);
        let lease = new_lease(INSERT_LEASE);
        locks.take(key, &lease, INSERT_LEASE).await?;
        let outcome = self.entries.write(name, key, prepared).await;
        locks.release(key, &lease).await?;
        outcome
    }

    /// Every write ends the lease before it changes the entry. So if the lease is still held once
    /// the value is stored, any write comes after the value, and otherwise the value is taken back.
    async fn store_loaded(
        &self,
        name: &str,
        key: &[u8],
        record: &Record,
        lease: &Lease,
    ) -> Result<PutOutcome, StoreError> {
        let (locks, prepared) = (self.locks(name), self.entries.prepare(name, record).await?);
        if locks.is_barred(lease, &record.tags).await? || !locks.is_held(key, lease).await? {
            locks.release(key, lease).await?;
            return Ok(PutOutcome::Refused);
        }
        let claims = OpenClaims::new(&self.abandoned);
        let written = [&prepared.bytes].into_iter().chain(&prepared.substitute).cloned().collect();
        claims.add(name, key, lease, written);
        let outcome = self.entries.write(name, key, prepared).await;
        if claims.end(&self.entries.backend).await? { outcome } else { Ok(PutOutcome::Refused) }
    }
}

#[async_trait]
impl<B: LockingBackend> Store for LockingStore<B> {
    async fn get(
        &self,
        namespace: &Namespace,
        reads: &[Read<'_>],
        lease_ttl: Duration,
    ) -> Result<Vec<Reply>, StoreError> {
        give_back(&self.abandoned, &self.entries.backend).await;
        let (name, claims) = (namespace.name(), OpenClaims::new(&self.abandoned));
        let replies =
            try_join_all(reads.iter().map(|read| self.read(name, read, lease_ttl, &claims)))
                .await?;
        claims.settle();
        Ok(replies)
    }

    async fn put(
        &self,
        namespace: &Namespace,
        key: &[u8],
        record: &Record,
        put: Put<'_>,
    ) -> Result<PutOutcome, StoreError> {
        match put.lease() {
            Some(lease) => self.store_loaded(namespace.name(), key, record, lease).await,
            None => self.insert(namespace.name(), key, record).await,
        }
    }

    async fn renew(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
        lease_ttl: Duration,
    ) -> Result<bool, StoreError> {
        self.locks(namespace.name()).renew(key, lease, lease_ttl).await
    }

    async fn release(
        &self,
        namespace: &Namespace,
        key: &[u8],
        lease: &Lease,
    ) -> Result<(), StoreError> {
        give_back(&self.abandoned, &self.entries.backend).await;
        self.locks(namespace.name()).release(key, lease).await.map(drop)
    }

    async fn delete(&self, namespace: &Namespace, key: &[u8]) -> Result<(), StoreError> {
        self.locks(namespace.name()).revoke(key).await?;
        self.entries.remove(namespace.name(), key).await
    }

    async fn discard(
        &self,
        namespace: &Namespace,
        key: &[u8],
        version: Version,
    ) -> Result<(), StoreError> {
        let (backend, name, key) = (&self.entries.backend, namespace.name(), entry_key(key));
        let Some(bytes) = backend.get(name, &key).await? else { return Ok(()) };
        let entry = Slot::decode(&bytes).and_then(|slot| slot.entry);
        if entry.is_none_or(|entry| entry.version() == version) {
            backend.delete_if_equal(name, &key, &bytes).await?;
        }
        Ok(())
    }

    /// A backend may remove items in any order, so a holder can store its value after the first
    /// pass has been there and before it ends the lease.
    async fn clear(&self, namespace: &Namespace) -> Result<(), StoreError> {
        self.entries.backend.clear(namespace.name()).await?;
        self.entries.backend.clear(namespace.name()).await
    }

    /// In this order, a holder either sees the bar or has copied the nonce that is about to go.
    async fn invalidate_tag(&self, namespace: &Namespace, tag: &str) -> Result<(), StoreError> {
        self.locks(namespace.name()).bar_tag(tag).await?;
        self.entries.invalidate_tag(namespace.name(), tag).await
    }
}

impl<B> Clone for LockingStore<B> {
    fn clone(&self) -> Self {
        Self { entries: Arc::clone(&self.entries), abandoned: Arc::clone(&self.abandoned) }
    }
}

impl<B> fmt::Debug for LockingStore<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The backend is left out because it may hold a password.
        f.debug_struct("LockingStore").finish_non_exhaustive()
    }
}
