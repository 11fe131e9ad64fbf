//! Entries and tag records in a backend. Who may write them is the caller's business.

use std::time::Duration;

use larder_slot::{Entry, Record, Slot, SlotEntry, Version, host_time, tag_record};
use tokio::sync::Mutex;

use super::traits::Backend;
use crate::error::{StoreError, StoreErrorKind};
use crate::write::PutOutcome;

pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub(super) struct Entries<B> {
    pub(super) backend: B,
    new_tags: Mutex<()>,
}

/// What a read finds.
#[derive(Default)]
pub(super) struct Found {
    pub(super) entry: Option<Entry>,
    /// The entry's version, unless it is due.
    pub(super) fresh: Option<Version>,
}

/// A record that is ready to be written. Invalidating one of its tags from here on ends it.
#[derive(Clone)]
pub(super) struct Prepared {
    pub(super) bytes: Vec<u8>,
    /// What to write if `bytes` are too many.
    pub(super) substitute: Option<Vec<u8>>,
    version: Version,
    keep_for: Duration,
}

impl<B: Backend> Entries<B> {
    pub(super) fn new(backend: B) -> Self {
        Self { backend, new_tags: Mutex::default() }
    }

    pub(super) async fn look_up(&self, name: &str, key: &[u8]) -> Result<Found, StoreError> {
        let Some(bytes) = self.backend.get(name, &entry_key(key)).await? else {
            return Ok(Found::default());
        };
        let Some(entry) = Slot::decode(&bytes).and_then(|slot| slot.entry) else {
            return Ok(Found { entry: Some(Entry::unreadable()), fresh: None });
        };
        for (tag, nonce) in entry.record.tags.iter().zip(&entry.nonces) {
            if self.nonce(name, tag).await? != Some(*nonce) {
                return Ok(Found::default());
            }
        }
        let now = host_time();
        if entry.life_left(now).is_zero() {
            return Ok(Found::default());
        }
        Ok(Found { fresh: entry.fresh(now), entry: Some(entry.into_entry(now)) })
    }

    async fn nonce(&self, name: &str, tag: &str) -> Result<Option<u64>, StoreError> {
        Ok(self.backend.get(name, &tag_key(tag)).await?.as_deref().and_then(tag_record::decode))
    }

    /// Makes the tag records that are missing.
    ///
    /// A tag record is never written again to extend its life, because that could undo another
    /// process's invalidation. It is made to outlast several entries instead.
    pub(super) async fn prepare(
        &self,
        name: &str,
        record: &Record,
    ) -> Result<Prepared, StoreError> {
        let life = record.keep_for.saturating_mul(4).clamp(DAY, tag_record::LONGEST_LIFE);
        let (written_at, mut nonces) = (host_time(), Vec::new());
        for tag in &record.tags {
            let _lock = self.new_tags.lock().await;
            let found = self.nonce(name, tag).await?;
            let nonce = found.unwrap_or_else(|| larder_random::token().get());
            if found.is_none() {
                self.backend
                    .set(name, &tag_key(tag), tag_record::encode(nonce), Some(life))
                    .await?;
            }
            nonces.push(nonce);
        }
        let entry = SlotEntry::new(record, nonces);
        let version = entry.version();
        let mut slot = Slot { written_at, entry: Some(entry), ..Slot::default() };
        let bytes = slot.encode();
        let substitute = record.substitute.clone().and_then(|data| {
            slot.entry.as_mut()?.record.data = data;
            Some(slot.encode())
        });
        Ok(Prepared { bytes, substitute, version, keep_for: record.keep_for })
    }

    pub(super) async fn write(
        &self,
        name: &str,
        key: &[u8],
        Prepared { bytes, substitute, version, keep_for }: Prepared,
    ) -> Result<PutOutcome, StoreError> {
        if keep_for.is_zero() {
            return self.remove(name, key).await.map(|()| PutOutcome::Stored(version));
        }
        let substitute = substitute.map(|bytes| (bytes, PutOutcome::Substituted(version)));
        for (bytes, outcome) in [(bytes, PutOutcome::Stored(version))].into_iter().chain(substitute)
        {
            match self.backend.set(name, &entry_key(key), bytes, expiry(keep_for)).await {
                Err(error) if error.kind() == StoreErrorKind::TooLarge => {}
                written => return written.map(|()| outcome),
            }
        }
        self.remove(name, key).await.map(|()| PutOutcome::TooLarge)
    }

    pub(super) async fn remove(&self, name: &str, key: &[u8]) -> Result<(), StoreError> {
        self.backend.delete(name, &entry_key(key)).await
    }

    pub(super) async fn invalidate_tag(&self, name: &str, tag: &str) -> Result<(), StoreError> {
        self.backend.delete(name, &tag_key(tag)).await
    }
}

/// A length of time as a backend takes it.
pub(super) fn expiry(ttl: Duration) -> Option<Duration> {
    Some(ttl).filter(|ttl| *ttl != Duration::MAX)
}

pub(super) fn entry_key(key: &[u8]) -> Vec<u8> {
    [b"e:", key].concat()
}

fn tag_key(tag: &str) -> Vec<u8> {
    [b"t:", tag.as_bytes()].concat()
}
