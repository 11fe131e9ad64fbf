use core::time::Duration;

use crate::decision::{Decision, Refresh, State};

/// How long a value lives, and what readers do as it ages. `Duration::MAX` means never.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Policy {
    ttl: Duration,
    refresh_ahead: Duration,
    stale_for: Duration,
    wait_before_stale: Duration,
    stale_if_error: Duration,
}

impl Policy {
    /// Fresh for `ttl`, and expired from then on.
    pub const fn new(ttl: Duration) -> Self {
        Self {
            ttl,
            refresh_ahead: Duration::ZERO,
            stale_for: Duration::ZERO,
            wait_before_stale: Duration::ZERO,
            stale_if_error: Duration::ZERO,
        }
    }

    /// A read this near the end of the TTL starts a refresh.
    pub const fn refresh_ahead(self, refresh_ahead: Duration) -> Self {
        Self { refresh_ahead, ..self }
    }

    /// How long after its TTL a value is served while it is refreshed.
    pub const fn stale_for(self, stale_for: Duration) -> Self {
        Self { stale_for, ..self }
    }

    /// How long a stale read waits for the refresh before it takes the stale value.
    pub const fn wait_before_stale(self, wait_before_stale: Duration) -> Self {
        Self { wait_before_stale, ..self }
    }

    /// How long after its TTL a value may stand in for a failed load.
    pub const fn stale_if_error(self, stale_if_error: Duration) -> Self {
        Self { stale_if_error, ..self }
    }

    /// The age at which a refresh falls due. Below it, the decision is always
    /// [`Serve`](Decision::Serve), so a cache can keep it as one deadline and skip the rest.
    #[inline]
    pub fn due_after(&self) -> Duration {
        if self.ttl == Duration::MAX {
            self.ttl
        } else {
            self.ttl.saturating_sub(self.refresh_ahead)
        }
    }

    /// The age from which the value is never served, and can be freed.
    #[inline]
    pub fn limit(&self) -> Duration {
        self.ttl.saturating_add(self.stale_for.max(self.stale_if_error))
    }

    /// The state of a value of this age.
    pub fn state(&self, age: Duration) -> State {
        if below(age, self.ttl) {
            State::Fresh
        } else if below(age, self.ttl.saturating_add(self.stale_for)) {
            State::Stale
        } else {
            State::Expired
        }
    }

    /// What a reader must do about a value of this age.
    pub fn decide(&self, age: Duration, refresh: Refresh) -> Decision {
        if below(age, self.due_after()) {
            return Decision::Serve;
        }
        if !below(age, self.limit()) {
            return Decision::Load;
        }
        match (refresh, self.state(age)) {
            // An origin that has just failed is neither hammered nor waited for.
            (Refresh::BackingOff, _) => Decision::BackOff,
            (Refresh::RetryDue, _) => Decision::ServeAndRefresh,
            (Refresh::Retrying, _) => Decision::Serve,
            (_, State::Expired) => Decision::LoadOrStandIn,
            (_, State::Stale) if !self.wait_before_stale.is_zero() => {
                Decision::Wait(self.wait_before_stale)
            }
            (Refresh::Idle, _) => Decision::ServeAndRefresh,
            (Refresh::Running, _) => Decision::Serve,
        }
    }
}

fn below(age: Duration, bound: Duration) -> bool {
    age < bound || bound == Duration::MAX
}
