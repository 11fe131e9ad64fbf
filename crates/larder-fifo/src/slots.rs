//! How a ledger and its policy see entries, whose keys and values are nothing to them.

use crate::place::Place;
use crate::usage::Usage;

/// A held entry.
pub(crate) struct Seen<'a> {
    pub(crate) usage: &'a Usage,
    pub(crate) hash: u32,
    pub(crate) weight: u64,
}

/// The entries that are in a ledger's queues.
pub(crate) trait Slots {
    /// The entry stays as it is until another is looked at, apart from its count of uses.
    fn look(&mut self, place: Place) -> Seen<'_>;
}
