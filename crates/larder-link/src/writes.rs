use std::fmt;
use std::sync::Arc;

use larder_health::Access;
use larder_store::{Put, PutOutcome, Record, StoreError, StoreErrorKind, Version};
use tokio::sync::OwnedSemaphorePermit;

use crate::calls::Calls;
use crate::count::Counted;
use crate::lines::{Member, Turn};
use crate::pending::Invalidation;
use crate::recovery::Recovery;
use crate::uploads::Uploads;

/// A write on its way, to be sent once, by [`insert`](Self::insert),
/// [`invalidate`](Self::invalidate) or [`discard`](Self::discard). If that fails, or it is dropped
/// first, its invalidation is owed to the store. An error that
/// [took effect](StoreError::took_effect) leaves nothing owed.
///
/// The key's other writes wait until this is dropped, so make the local change before that.
pub struct StoreWrite {
    recovery: Arc<Recovery>,
    invalidation: Invalidation,
    uploads: Arc<Uploads>,
    member: Option<Member>,
    turn: Option<(Turn, OwnedSemaphorePermit)>,
    /// `None` until it has reached the store or is owed.
    outcome: Option<Result<(), StoreError>>,
    _under_way: Counted,
}

impl StoreWrite {
    pub(crate) fn new(
        recovery: Arc<Recovery>,
        uploads: Arc<Uploads>,
        invalidation: Invalidation,
    ) -> Self {
        let _under_way = recovery.writes_under_way.add();
        Self {
            recovery,
            invalidation,
            uploads,
            member: None,
            turn: None,
            outcome: None,
            _under_way,
        }
    }

    /// Waits for its turn, after which it is sent with no further wait. Writes of a key or tag get
    /// their turns in the order in which they are first polled.
    ///
    /// If a later one has waited beside it, this gives the result of that, and is not to be sent.
    pub async fn ready_or_overtaken(&mut self, is_insert: bool) -> Option<Result<(), StoreError>> {
        let lines = &self.recovery.lines;
        let member = self.member.insert(lines.join(&self.invalidation));
        let turn = lines.turn(&self.invalidation).await;
        if lines.close(&self.invalidation, member) {
            let uploads = &self.uploads;
            let permit =
                if is_insert { uploads.turn_of_a_put().await } else { uploads.turn().await };
            self.turn = Some((turn, permit));
            return None;
        }
        drop(turn);
        self.outcome = Some(member.outcome_of_the_last().await);
        self.outcome.clone()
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
        let put = store.put(namespace, self.key(), record, Put::Insert);
        let result = self.uploads.send(record, self.recovery.call(Access::Write, put)).await;
        self.end(result, earlier)
    }

    /// For the write of a key: removes its entry if that still has `version`. It stands for no other
    /// write, and their order does not matter to it, so do not call
    /// [`ready_or_overtaken`](Self::ready_or_overtaken) first.
    pub async fn discard(&mut self, version: Version) -> Result<(), StoreError> {
        let _turn = self.uploads.turn().await;
        self.recovery.remember(&self.invalidation);
        let Calls { store, namespace, .. } = &self.recovery.calls;
        let result =
            self.recovery.call(Access::Write, store.discard(namespace, self.key(), version)).await;
        // Another version may be left, so it settles nothing.
        self.end(result, 0)
    }

    /// Has its invalidation owed, unless it was sent.
    pub fn give_up(&mut self) {
        if self.outcome.is_none() {
            let cause = "the write was cut short, and is being retried";
            self.outcome = Some(Err(StoreError::new(StoreErrorKind::Unavailable, cause)));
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
        if self.turn.is_none() {
            let turn = self.recovery.lines.turn(&self.invalidation).await;
            self.turn = Some((turn, self.uploads.turn().await));
        }
        self.recovery.remember(&self.invalidation);
        self.recovery.pending.latest()
    }

    fn end<T>(&mut self, result: Result<T, StoreError>, earlier: u64) -> Result<T, StoreError> {
        self.outcome = Some(result.as_ref().map(drop).map_err(Clone::clone));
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
        if let Some((member, outcome)) = self.member.take().zip(self.outcome.take())
            && self.recovery.lines.close(&self.invalidation, &member)
        {
            member.answer_for_all(outcome);
        }
    }
}

impl fmt::Debug for StoreWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreWrite").finish_non_exhaustive()
    }
}
