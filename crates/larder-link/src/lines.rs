//! The order of writes. Those of one key or tag go one at a time, and of those that have waited
//! together only the last is sent, since it would undo the others at once.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use larder_lock::{KeyGuard, KeyedLock};
use larder_random::HashMap;
use larder_store::StoreError;
use tokio::sync::SetOnce;

use crate::pending::Invalidation;

pub(crate) type Turn = KeyGuard<Invalidation>;

#[derive(Default)]
pub(crate) struct Lines {
    turns: KeyedLock<Invalidation>,
    /// The groups of which no member has had its turn, and which can so be joined.
    open: Mutex<HashMap<Invalidation, Arc<Group>>>,
}

#[derive(Default)]
struct Group {
    members: AtomicU64,
    outcome: SetOnce<Result<(), StoreError>>,
}

/// A write's place in its group.
pub(crate) struct Member {
    group: Arc<Group>,
    number: u64,
}

impl Lines {
    /// Turns are given in the order in which this is first polled.
    pub(crate) async fn turn(&self, invalidation: &Invalidation) -> Turn {
        self.turns.lock(invalidation.clone()).await
    }

    pub(crate) fn join(&self, invalidation: &Invalidation) -> Member {
        let mut open = self.open();
        let group = Arc::clone(open.entry(invalidation.clone()).or_default());
        Member { number: group.members.fetch_add(1, SeqCst) + 1, group }
    }

    /// Ends the joining of the member's group, and tells whether it is the last of that.
    pub(crate) fn close(&self, invalidation: &Invalidation, member: &Member) -> bool {
        let mut open = self.open();
        if open.get(invalidation).is_some_and(|group| Arc::ptr_eq(group, &member.group)) {
            open.remove(invalidation);
            if open.len() + 64 < open.capacity() / 8 {
                open.shrink_to_fit();
            }
        }
        member.group.members.load(SeqCst) == member.number
    }

    fn open(&self) -> MutexGuard<'_, HashMap<Invalidation, Arc<Group>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Member {
    /// For the last of a group.
    pub(crate) fn answer_for_all(&self, outcome: Result<(), StoreError>) {
        let _ = self.group.outcome.set(outcome);
    }

    pub(crate) async fn outcome_of_the_last(&self) -> Result<(), StoreError> {
        self.group.outcome.wait().await.clone()
    }
}
