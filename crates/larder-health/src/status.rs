//! What a cache is told of its store.

use std::ops::BitOr;

use larder_store::StoreError;

/// How a cache's shared store is doing, from `Cache::store_state`. If several apply, it is the first
/// of `Down`, `PartlyDown`, `WritesOwed`, `RefusingWrites` and `Unheard`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreState {
    /// Nothing is known to be wrong.
    InUse,
    /// Other processes' writes are not being heard, so each copy is checked once a second.
    Unheard,
    /// Some writes have not reached the store, and are being retried.
    WritesOwed,
    /// Some servers do not answer. The keys of the others work.
    PartlyDown,
    /// The store does not answer.
    Down,
    /// A server answers reads, but is full or takes no writes, so new values are not shared.
    RefusingWrites,
}

/// A set of one store's servers. Beyond the 64th, a server may be taken for another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Servers(pub u64);

impl Servers {
    /// No server.
    pub const NONE: Self = Self(0);
    /// The whole store.
    pub const ALL: Self = Self(u64::MAX);

    /// Whether any server is in both.
    pub fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Servers {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The servers that cannot vouch for a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outage {
    /// These cannot say what they have.
    pub of_reads: Servers,
    /// These cannot be given a value that they lack. The first set is among them.
    pub of_writes: Servers,
}

/// The store as a whole, at one moment.
#[derive(Clone, Debug)]
pub struct Status {
    /// The worst that is known.
    pub state: StoreState,
    /// Why it is in that state, if a server has said.
    pub cause: Option<StoreError>,
    /// What that means for copies.
    pub outage: Outage,
}
