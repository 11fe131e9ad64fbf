//! From the cache's settings to one entry's policy and deadlines.

use std::time::Duration;

use larder_clock::{Tick, Timeline};
use larder_freshness::{Backoff, Policy};

use super::schedule::Schedule;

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
}

#[inline]
fn share_of(whole: Duration, share: f64) -> Duration {
    // Signed, since processors convert only those to and from floats in one step.
    match i64::try_from(whole.as_nanos()) {
        _ if share == 0.0 => Duration::ZERO,
        Ok(nanos) => Duration::from_nanos(((nanos as f64 * share + 0.5) as i64).min(nanos) as u64),
        Err(_) => share_of_centuries(whole, share),
    }
}

#[cold]
fn share_of_centuries(whole: Duration, share: f64) -> Duration {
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
    /// Whether a daily eviction has cut the life short.
    pub(super) is_capped: bool,
}

pub(crate) struct Lifetimes {
    ageing: Ageing,
    daily: Option<Schedule>,
    timeline: Timeline,
    /// The [`spans`](Self::spans) of the cache's own TTL, which nearly every value has.
    usual: (Duration, Duration),
}

impl Lifetimes {
    pub(super) fn new(ageing: Ageing, daily: Option<Schedule>, timeline: Timeline) -> Self {
        let lifetimes = Self { ageing, daily, timeline, usual: Default::default() };
        Self { usual: lifetimes.work_out_spans(lifetimes.ttl()), ..lifetimes }
    }

    /// The cache's own TTL.
    #[inline]
    pub(crate) fn ttl(&self) -> Duration {
        self.ageing.ttl
    }

    pub(crate) fn ageing(&self) -> &Ageing {
        &self.ageing
    }

    #[inline]
    pub(crate) fn policy(&self, ttl: Duration) -> Policy {
        let Ageing { refresh_ahead, stale_for, wait_before_stale, stale_if_error, .. } =
            self.ageing;
        Policy::new(ttl)
            .refresh_ahead(share_of(ttl, refresh_ahead))
            .stale_for(stale_for.unwrap_or(ttl))
            .wait_before_stale(wait_before_stale)
            .stale_if_error(stale_if_error)
    }

    /// The life of a value that is new at `now`. `own_ttl` is what [`ttl_of`] said of it.
    ///
    /// [`ttl_of`]: super::Entries::ttl_of
    #[inline]
    pub(crate) fn begin(&self, now: Tick, own_ttl: Option<Duration>) -> Life {
        let ttl = own_ttl.unwrap_or(self.ageing.ttl);
        let has_jitter = self.ageing.ttl_jitter > 0.0 && ttl != Duration::MAX;
        Life { born: now, ttl: if has_jitter { self.jitter(ttl) } else { ttl } }
    }

    fn jitter(&self, ttl: Duration) -> Duration {
        ttl - share_of(ttl, self.ageing.ttl_jitter * larder_random::fraction())
    }

    #[inline]
    pub(crate) fn deadlines(&self, Life { born, ttl }: Life) -> Deadlines {
        let (due_after, limit) = self.spans(ttl);
        let (due, limit) = (born.plus(due_after), born.plus(limit));
        let cap = self.daily.as_ref().map_or(Tick::NEVER, |daily| self.next_eviction(daily, born));
        Deadlines { due: due.min(cap), limit: limit.min(cap), is_capped: cap < limit }
    }

    #[inline(never)]
    fn next_eviction(&self, daily: &Schedule, born: Tick) -> Tick {
        let (age, wall) = (self.timeline.now().since(born), self.timeline.wall());
        born.plus(daily.until_next(wall.checked_sub(age).unwrap_or(wall)))
    }

    /// The life and the limit of a value that falls due then, and that no daily eviction caps.
    #[inline]
    pub(super) fn working_back(&self, due: Tick, ttl: Duration) -> (Life, Tick) {
        let (due_after, limit) = self.spans(ttl);
        let born = due.minus(due_after);
        (Life { born, ttl }, born.plus(limit))
    }

    /// The ages at which a value with this TTL falls due, and reaches its limit.
    #[inline]
    fn spans(&self, ttl: Duration) -> (Duration, Duration) {
        if ttl == self.ttl() { self.usual } else { self.work_out_spans(ttl) }
    }

    fn work_out_spans(&self, ttl: Duration) -> (Duration, Duration) {
        let policy = self.policy(ttl);
        (policy.due_after(), policy.limit())
    }

    /// How long to leave the origin alone after this many failures in a row.
    pub(super) fn pause_after(&self, failures: u32) -> Duration {
        self.ageing.backoff.pause(failures, (larder_random::fraction() * 256.0) as u8)
    }
}
