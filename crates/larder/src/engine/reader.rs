//! The state of one read.

use larder_clock::Tick;
use larder_freshness::Decision;
use larder_store::Version;

use super::look::{Doubt, Seen, Standing};
use crate::cycle::Dependency;
use crate::error::Error;
use crate::flight::Flight;
use crate::reading::Reading;

pub(crate) type Answer<V, E> = Result<Reading<V>, Error<E>>;

/// What one read remembers between its attempts.
pub(super) struct Reader {
    pub(super) doubt: Doubt,
    pub(super) is_counted: bool,
    pub(super) may_sample: bool,
    pub(super) may_retry: bool,
    pub(super) may_doubt_a_copy: bool,
    /// What the shared store has said of the local copy since this read began.
    pub(super) vouched: Option<bool>,
}

impl Reader {
    #[inline]
    pub(super) fn new(doubt: Doubt) -> Self {
        Self {
            doubt,
            is_counted: false,
            may_sample: true,
            may_retry: true,
            may_doubt_a_copy: true,
            vouched: None,
        }
    }

    pub(super) fn trusts(&self, standing: &Standing) -> bool {
        standing.trusted || self.vouched == Some(true)
    }
}

/// What a read does next.
pub(super) enum Step<K, V, E> {
    Answer(Answer<V, E>),
    Wait(Flight<K, V, E>, Waiter),
    Sample(Box<Seen<V>>),
    Confirm(Version),
}

/// The terms on which a read waits for a flight.
pub(super) struct Waiter {
    /// `None` for the read that began the flight.
    pub(super) joined: Option<Tick>,
    /// What the state machine said, which tells how long to wait and what a failure means.
    pub(super) decision: Decision,
    /// Whether the flight has yet to bring an old value from the shared store.
    pub(super) expects_copy: bool,
    /// If the reader is a loader.
    pub(super) _dependency: Option<Dependency>,
}
