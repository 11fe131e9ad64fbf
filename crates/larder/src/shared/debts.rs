//! The writes that did not reach the store, kept as invalidations until they do.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// With more than this, the whole name is cleared instead.
const MOST_DEBTS: usize = 10_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Debt {
    Key(Vec<u8>),
    Tag(String),
    Clear,
}

#[derive(Default)]
pub(super) struct Debts(Mutex<Owed>);

#[derive(Default)]
struct Owed {
    /// Each debt has a number, so that paying it does not settle one that was incurred meanwhile.
    incurred: u64,
    keys: HashMap<Vec<u8>, u64>,
    /// Tags and clears, which could concern any key.
    sweeping: HashMap<Debt, u64>,
}

impl Debts {
    fn owed(&self) -> MutexGuard<'_, Owed> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn incur(&self, debt: Debt) {
        let mut owed = self.owed();
        let number = owed.incurred + 1;
        let is_overflow = owed.keys.len() + owed.sweeping.len() >= MOST_DEBTS;
        if is_overflow || debt == Debt::Clear {
            *owed = Owed::default();
        }
        owed.incurred = number;
        match debt {
            _ if is_overflow => owed.sweeping.insert(Debt::Clear, number),
            Debt::Key(key) => owed.keys.insert(key, number),
            debt => owed.sweeping.insert(debt, number),
        };
    }

    /// Whether the store may still have a value for `key` that this process has invalidated.
    pub(super) fn cover(&self, key: &[u8]) -> bool {
        let owed = self.owed();
        !owed.sweeping.is_empty() || owed.keys.contains_key(key)
    }

    pub(super) fn is_empty(&self) -> bool {
        let owed = self.owed();
        owed.sweeping.is_empty() && owed.keys.is_empty()
    }

    pub(super) fn list(&self) -> Vec<Debt> {
        let owed = self.owed();
        owed.sweeping.keys().cloned().chain(owed.keys.keys().cloned().map(Debt::Key)).collect()
    }

    /// The debt's number, if it is still owed.
    pub(super) fn number_of(&self, debt: &Debt) -> Option<u64> {
        let owed = self.owed();
        if let Debt::Key(key) = debt { owed.keys.get(key) } else { owed.sweeping.get(debt) }
            .copied()
    }

    /// The number of the latest debt. A write that begins now settles those up to it.
    pub(super) fn latest(&self) -> u64 {
        self.owed().incurred
    }

    pub(super) fn settle(&self, debt: &Debt, up_to: u64) {
        let mut owed = self.owed();
        let is_paid = |number: Option<&u64>| number.is_some_and(|&number| number <= up_to);
        match debt {
            Debt::Key(key) if is_paid(owed.keys.get(key)) => owed.keys.remove(key),
            debt if is_paid(owed.sweeping.get(debt)) => owed.sweeping.remove(debt),
            _ => None,
        };
        if owed.keys.is_empty() {
            owed.keys.shrink_to_fit();
        }
    }
}

impl Drop for Debts {
    fn drop(&mut self) {
        if !self.is_empty() {
            tracing::warn!("a cache was dropped with writes that never reached its shared store");
        }
    }
}
