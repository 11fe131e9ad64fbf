use std::time::Duration;

use larder_freshness::{Decision, Policy, Refresh, State};

use super::copies::LocalCopy;
use crate::reading::{Reading, Source};

/// What is known, at one moment, of an entry that is within its limit.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub(super) age: Duration,
    pub(super) policy: Policy,
    /// What its failures say of a refresh, if none is running.
    pub(super) refresh: Refresh,
    /// False for a copy that may be used only after asking the shared store.
    pub(crate) is_trusted: bool,
    /// The reader is a loader whose value is for a fleet, and so asks about the copy if it can.
    pub(crate) predates_lease: bool,
    pub(crate) serial: u64,
    pub(crate) copy: Option<LocalCopy>,
}

impl Standing {
    /// What the state machine says, given whether the key has a flight.
    pub(crate) fn decide(&self, is_loading: bool) -> Decision {
        let refresh = match (is_loading, self.refresh) {
            (false, refresh) => refresh,
            (true, Refresh::Idle) => Refresh::Running,
            (true, _) => Refresh::Retrying,
        };
        self.policy.decide(self.age, refresh)
    }

    pub(crate) fn state(&self) -> State {
        self.policy.state(self.age)
    }

    /// Its state once this much more time has passed.
    pub(crate) fn state_in(&self, time: Duration) -> State {
        self.policy.state(self.age.saturating_add(time))
    }

    /// Whether the calls that load nothing show the entry.
    pub(crate) fn is_visible(&self) -> bool {
        self.is_trusted && self.state() != State::Expired
    }

    pub(crate) fn reading<V>(&self, value: V, source: Source) -> Reading<V> {
        Reading { value, age: self.age, state: self.state(), source }
    }
}

/// Whether the value is returned without waiting.
pub(crate) fn is_hit(decision: Decision) -> bool {
    matches!(decision, Decision::Serve | Decision::ServeAndRefresh | Decision::BackOff)
}
