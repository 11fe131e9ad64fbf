//! Leases in a backend that can only set if absent and delete if equal.
//!
//! Those cannot extend a lock without letting go of it. So a lock never changes, and its holder
//! renews it in a second item that nobody else writes. Whoever finds both past their time removes
//! the lock, if it is still that one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use larder_slot::{Fields, PREAMBLE, host_time, micros};

use super::entries::{DAY, expiry};
use super::traits::LockingBackend;
use crate::error::StoreError;
use crate::read::Lease;

/// The leases of one name. A [`Lease`] is the bytes of its lock.
pub(super) struct Locks<'a, B> {
    pub(super) backend: &'a B,
    pub(super) name: &'a str,
}

/// Times are microseconds since the Unix epoch.
struct Lock {
    token: u64,
    taken_at: u64,
    until: u64,
}

impl Lock {
    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields::after_preamble(bytes)?;
        Some(Self { token: fields.number()?, taken_at: fields.number()?, until: fields.number()? })
    }

    fn renewal_key(&self) -> Vec<u8> {
        format!("r:{:016x}", self.token).into_bytes()
    }
}

impl<B: LockingBackend> Locks<'_, B> {
    /// Makes `lease` the key's, unless a live holder has one.
    pub(super) async fn try_take(
        &self,
        key: &[u8],
        lease: &Lease,
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        let key = lock_key(key);
        if let Some(held) = self.backend.get(self.name, &key).await? {
            if self.is_live(&held).await? {
                return Ok(false);
            }
            self.backend.delete_if_equal(self.name, &key, &held).await?;
        }
        self.backend.set_if_absent(self.name, &key, lease.0.clone(), lock_expiry(ttl)).await
    }

    /// Makes `lease` the key's, whoever has one.
    pub(super) async fn take(
        &self,
        key: &[u8],
        lease: &Lease,
        ttl: Duration,
    ) -> Result<(), StoreError> {
        self.backend.set(self.name, &lock_key(key), lease.0.clone(), lock_expiry(ttl)).await
    }

    async fn is_live(&self, lock: &[u8]) -> Result<bool, StoreError> {
        let Some(lock) = Lock::decode(lock) else { return Ok(false) };
        Ok(is_ahead(lock.until)
            || self.time_under(&lock.renewal_key()).await?.is_some_and(is_ahead))
    }

    pub(super) async fn is_held(&self, key: &[u8], lease: &Lease) -> Result<bool, StoreError> {
        Ok(self.backend.get(self.name, &lock_key(key)).await?.as_ref() == Some(&lease.0))
    }

    pub(super) async fn renew(
        &self,
        key: &[u8],
        lease: &Lease,
        ttl: Duration,
    ) -> Result<bool, StoreError> {
        let Some(lock) = Lock::decode(&lease.0) else { return Ok(false) };
        let (until, expiry) = (encode(&[deadline(ttl)]), expiry(ttl.max(Duration::from_millis(1))));
        self.backend.set(self.name, &lock.renewal_key(), until, expiry).await?;
        self.is_held(key, lease).await
    }

    /// Ends `lease`, and tells whether it was held until now.
    pub(super) async fn release(&self, key: &[u8], lease: &Lease) -> Result<bool, StoreError> {
        self.backend.delete_if_equal(self.name, &lock_key(key), &lease.0).await
    }

    /// Ends the key's lease, whoever holds it.
    pub(super) async fn revoke(&self, key: &[u8]) -> Result<(), StoreError> {
        self.backend.delete(self.name, &lock_key(key)).await
    }

    /// Keeps the leases taken so far from storing a record with this tag.
    ///
    /// The bar only rises, so that a call that was held up cannot undo a later one.
    pub(super) async fn bar_tag(&self, tag: &str) -> Result<(), StoreError> {
        let (key, time) = (bar_key(tag), now());
        while !self.backend.set_if_absent(self.name, &key, encode(&[time]), Some(DAY)).await? {
            let Some(bar) = self.backend.get(self.name, &key).await? else { continue };
            if time_in(&bar).is_some_and(|barred| barred >= time) {
                break;
            }
            self.backend.delete_if_equal(self.name, &key, &bar).await?;
        }
        Ok(())
    }

    pub(super) async fn is_barred(
        &self,
        lease: &Lease,
        tags: &[String],
    ) -> Result<bool, StoreError> {
        let Some(lock) = Lock::decode(&lease.0) else { return Ok(true) };
        for tag in tags {
            if self.time_under(&bar_key(tag)).await?.is_some_and(|barred| barred >= lock.taken_at) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn time_under(&self, key: &[u8]) -> Result<Option<u64>, StoreError> {
        Ok(self.backend.get(self.name, key).await?.and_then(|bytes| time_in(&bytes)))
    }
}

fn time_in(bytes: &[u8]) -> Option<u64> {
    Fields::after_preamble(bytes)?.number()
}

pub(super) fn new_lease(ttl: Duration) -> Lease {
    Lease(encode(&[larder_random::token().get(), now(), deadline(ttl)]))
}

/// Whether a lease that was never renewed blocks nobody any longer.
pub(super) fn has_lapsed(lease: &Lease) -> bool {
    !Lock::decode(&lease.0).is_some_and(|lock| is_ahead(lock.until))
}

fn is_ahead(time: u64) -> bool {
    deadline(Duration::ZERO) < time
}

/// Never the same twice, so that a process's own leases and tag invalidations have an order.
fn now() -> u64 {
    static LATEST: AtomicU64 = AtomicU64::new(0);
    LATEST.fetch_max(deadline(Duration::ZERO), Relaxed);
    LATEST.fetch_add(1, Relaxed)
}

fn deadline(ttl: Duration) -> u64 {
    u64::from_be_bytes(micros(host_time().saturating_add(ttl)))
}

/// The backend's expiry only frees the lock of a dead holder whose key is not read again.
fn lock_expiry(ttl: Duration) -> Option<Duration> {
    expiry(ttl.saturating_add(DAY))
}

fn encode(numbers: &[u64]) -> Vec<u8> {
    PREAMBLE.into_iter().chain(numbers.iter().flat_map(|number| number.to_be_bytes())).collect()
}

fn lock_key(key: &[u8]) -> Vec<u8> {
    [b"l:", key].concat()
}

fn bar_key(tag: &str) -> Vec<u8> {
    [b"i:", tag.as_bytes()].concat()
}
