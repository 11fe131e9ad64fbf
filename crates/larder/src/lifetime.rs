//! From the cache's settings to one entry's policy and deadlines.

use std::time::Duration;

use larder_clock::{Tick, Timeline};
use larder_freshness::{Backoff, Policy};

use crate::schedule::Schedule;

/// The settings that say how entries age.
pub(crate) struct Ageing {
    pub(crate) ttl: Duration,
    /// `None` is as long as the entry was fresh.
    pub(crate) stale_for: Option<Duration>,
    pub(crate) wait_before_stale: Duration,
    pub(crate) stale_if_error: Duration,
    pub(crate) refresh_ahead: f64,
    pub(crate) ttl_jitter: f64,
    pub(crate) idle: Option<Duration>,
    pub(crate) backoff: Backoff,
}

impl Ageing {
    pub(crate) fn new(ttl: Duration, stale_for: Option<Duration>) -> Self {
        Self {
            ttl,
            stale_for,
            wait_before_stale: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            refresh_ahead: 0.0,
            ttl_jitter: 0.0,
            idle: None,
            backoff: Backoff::default(),
        }
    }

    fn policy(&self, ttl: Duration) -> Policy {
        Policy::new(ttl)
            .refresh_ahead(share_of(ttl, self.refresh_ahead))
            .stale_for(self.stale_for.unwrap_or(ttl))
            .wait_before_stale(self.wait_before_stale)
            .stale_if_error(self.stale_if_error)
    }
}

fn share_of(whole: Duration, share: f64) -> Duration {
    Duration::try_from_secs_f64(whole.as_secs_f64() * share).map_or(whole, |part| part.min(whole))
}

/// When a value began to age, and how long it is fresh.
#[derive(Clone, Copy)]
pub(crate) struct Life {
    pub(crate) born: Tick,
    pub(crate) ttl: Duration,
}

#[derive(Clone, Copy)]
pub(crate) struct Deadlines {
    /// Until then the state machine would only ever say "serve".
    pub(crate) due: Tick,
    pub(crate) limit: Tick,
}

pub(crate) struct Lifetimes {
    pub(crate) ageing: Ageing,
    /// The policy of an entry with the cache's own TTL.
    usual: Policy,
    daily: Option<Schedule>,
}

impl Lifetimes {
    pub(crate) fn new(ageing: Ageing, daily: Option<Schedule>) -> Self {
        Self { usual: ageing.policy(ageing.ttl), ageing, daily }
    }

    #[inline]
    pub(crate) fn policy(&self, ttl: Duration) -> Policy {
        if ttl == self.ageing.ttl { self.usual } else { self.ageing.policy(ttl) }
    }

    /// The policy, if it alone gives the deadlines of a value that has no TTL of its own.
    pub(crate) fn uniform(&self) -> Option<Policy> {
        let Ageing { ttl_jitter, idle, .. } = self.ageing;
        (ttl_jitter == 0.0 && idle.is_none() && self.daily.is_none()).then_some(self.usual)
    }

    /// The life of a value that is new at `now`.
    #[inline]
    pub(crate) fn begin(&self, now: Tick, own_ttl: Option<Duration>) -> Life {
        let mut ttl = own_ttl.unwrap_or(self.ageing.ttl);
        if self.ageing.ttl_jitter > 0.0 && ttl != Duration::MAX {
            ttl -= share_of(ttl, self.ageing.ttl_jitter * rand::random::<f64>());
        }
        Life { born: now, ttl }
    }

    #[inline]
    pub(crate) fn deadlines(&self, life: Life, timeline: &Timeline) -> Deadlines {
        let policy = self.policy(life.ttl);
        let cap = self.daily.as_ref().map_or(Duration::MAX, |daily| {
            let (age, wall) = (timeline.now().since(life.born), timeline.wall());
            daily.until_next(wall.checked_sub(age).unwrap_or(wall))
        });
        let after = |age: Duration| life.born.plus(age.min(cap));
        Deadlines { due: after(policy.due_after()), limit: after(policy.limit()) }
    }

    /// The life that an entry with this due time has, if nothing about it is unusual.
    #[inline]
    pub(crate) fn usual_life(&self, due: Tick) -> Life {
        Life { born: due.minus(self.usual.due_after()), ttl: self.ageing.ttl }
    }
}
