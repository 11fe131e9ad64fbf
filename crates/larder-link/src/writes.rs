use std::fmt;
use std::sync::Arc;

use larder_health::Access;
use larder_lock::KeyGuard;
use larder_store::{Put, PutOutcome, Record, StoreError, Version};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::calls::Calls;
use crate::pending::Invalidation;
use crate::recovery::Recovery;

/// A write on its way, to be sent once, by [`insert`](Self::insert),
/// [`invalidate`](Self::invalidate) or [`discard`](Self::discard). If that fails, or it is dropped
/// first, its invalidation is owed to the store. An error that
/// [took effect](StoreError::took_effect) leaves nothing owed.
///
/// The key's next write waits until this is dropped, so make the local change before that.
pub struct StoreWrite {
    recovery: Arc<Recovery>,
    invalidation: Invalidation,
    turns: Arc<Semaphore>,
    turn: Option<(Option<KeyGuard<Vec<u8>>>, OwnedSemaphorePermit)>,
    is_unsent: bool,
}

impl StoreWrite {
    pub(crate) fn new(
        recovery: Arc<Recovery>,
        turns: Arc<Semaphore>,
        invalidation: Invalidation,
    ) -> Self {
        Self { recovery, invalidation, turns, turn: None, is_unsent: true }
    }

    /// Waits for its turn, after which it is sent with no further wait. Writes of a key get their
    /// turns in the order in which they are first polled.
    pub async fn ready(&mut self) {
        if self.turn.is_none() {
            let key_turn = self.recovery.key_turn(&self.invalidation).await;
            let turn = Arc::clone(&self.turns).acquire_owned().await;
            self.turn = Some((key_turn, turn.expect("the semaphore is never closed")));
        }
    }

    /// Deletes the key, invalidates the tag, or clears.
    pub async fn invalidate(&mut self) -> Result<(), StoreError> {
        let earlier = self.begin().await;
        let result =
            self.recovery.call(Access::Write, self.recovery.send(&self.invalidation)).await;
        self.end(result, earlier)
    }

    /// For the write of a key.
    pub async fn insert(&mut self, record: &Record) -> Result<PutOutcome, StoreError> {
        let earlier = self.begin().await;
        let Calls { store, namespace, .. } = &self.recovery.calls;
        let result = self
            .recovery
            .call(Access::Write, store.put(namespace, self.key(), record, Put::Insert))
            .await;
        self.end(result, earlier)
    }

    /// For the write of a key: removes its entry if that still has `version`.
    pub async fn discard(&mut self, version: Version) -> Result<(), StoreError> {
        self.ready().await;
        let Calls { store, namespace, .. } = &self.recovery.calls;
        let result =
            self.recovery.call(Access::Write, store.discard(namespace, self.key(), version)).await;
        // Another version may be left, so it settles nothing.
        self.end(result, 0)
    }

    /// Has its invalidation owed, unless it was sent.
    pub fn give_up(&mut self) {
        if std::mem::take(&mut self.is_unsent) {
            self.recovery.owe(self.invalidation.clone());
        }
    }

    fn key(&self) -> &[u8] {
        match &self.invalidation {
            Invalidation::Key(key) => key,
            other => unreachable!("{other:?} is not the write of a key"),
        }
    }

    /// Gives the number up to which success settles what is owed.
    async fn begin(&mut self) -> u64 {
        self.ready().await;
        self.recovery.pending.latest()
    }

    fn end<T>(&mut self, result: Result<T, StoreError>, earlier: u64) -> Result<T, StoreError> {
        self.is_unsent = false;
        if result.as_ref().err().is_none_or(StoreError::took_effect) {
            self.recovery.pending.settle(&self.invalidation, earlier);
            self.recovery.review();
        } else {
            self.recovery.owe(self.invalidation.clone());
        }
        result
    }
}

impl Drop for StoreWrite {
    fn drop(&mut self) {
        self.give_up();
    }
}

impl fmt::Debug for StoreWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreWrite").finish_non_exhaustive()
    }
}
