//! Sees to it that dead entries are freed: by a task if there is a runtime, and else by the calls.
//!
//! The task sleeps until there is work, and ends when none is ahead. It holds none of that work, so
//! nothing is lost with it. Once the work is *overdue*, because there is no task or it has stalled,
//! the next call starts another, or does a little itself.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use larder_clock::{AtomicTick, Tick};
use tokio::sync::Notify;

use super::removal::is_disposing;
use super::time::{Time, TimeSource};
use crate::runtime::sync::{Mutex, lock};
use crate::runtime::{self, Tasks, timeout};

/// Waiting this long past a deadline lets one wake-up free many entries.
const SLACK: Duration = Duration::from_secs(1);
/// A task that is this late is on a runtime that nobody drives.
const STALLED: Duration = Duration::from_secs(20);
/// An injected clock can jump without tokio knowing, so it is read this often.
const INJECTED_CLOCK_SLEEP: Duration = Duration::from_secs(30);
/// A write makes work for at most two steps, so calls that each take this many catch up.
const STEPS_IN_A_CALL: usize = 4;

/// What a [`Sweeper`] sweeps.
pub(crate) trait Expiring: Send + Sync {
    /// There is nothing to free before this.
    fn next_due(&self) -> Tick;
    /// Frees a few entries and counts them. `None` if nothing was due.
    fn sweep(&self, now: Tick) -> Option<usize>;
}

pub(crate) struct Sweeper {
    /// Weak, so that dropping a cache frees it at once.
    cache: OnceLock<Weak<dyn Expiring>>,
    time: Time,
    tasks: Tasks,
    /// The deadline that the task will wake for, or never if no task can be relied on. This and the
    /// next are changed under the lock, and read without it.
    wakes_for: AtomicTick,
    overdue_at: AtomicTick,
    /// Wakes the task, if there is one.
    running: Mutex<Option<Arc<Notify>>>,
}

impl Sweeper {
    pub(crate) fn new(time: Time, tasks: Tasks) -> Arc<Self> {
        let [wakes_for, overdue_at] = [Tick::NEVER; 2].map(AtomicTick::new);
        let (cache, running) = (OnceLock::new(), Mutex::new(None));
        Arc::new(Self { cache, time, tasks, wakes_for, overdue_at, running })
    }

    /// Gives it the cache, which is made after it.
    pub(crate) fn serve(&self, cache: Weak<dyn Expiring>) {
        self.cache.get_or_init(|| cache);
    }

    /// Until then, hits need not [`help`](Self::help).
    #[inline(always)]
    pub(super) fn spares_hits_until(&self) -> Tick {
        self.overdue_at.load().plus(SLACK)
    }

    /// Call after storing something that is to be freed at `deadline`. `born` is no later than now.
    #[inline]
    pub(crate) fn expect(self: &Arc<Self>, deadline: Tick, born: Tick) {
        let (wakes_for, overdue_at) = (self.wakes_for.load(), self.overdue_at.load());
        let is_news = deadline < wakes_for && !deadline.is_never();
        // With no task and no way to start one, only the earliest deadline matters.
        let matters = || deadline < overdue_at || runtime::is_available();
        if born >= overdue_at || (is_news && matters()) {
            self.attend_to(deadline);
        }
    }

    /// Takes up the work if it is overdue. Call outside every lock.
    #[inline]
    pub(crate) fn help(self: &Arc<Self>) {
        let overdue_at = self.overdue_at.load();
        if !overdue_at.is_never() && !self.time.timeline.is_before(overdue_at) {
            self.attend_to(Tick::NEVER);
        }
    }

    /// Whether a task can be relied on to free what is due.
    #[cold]
    pub(super) fn has_task(&self) -> bool {
        let _running = lock(&self.running);
        !self.wakes_for.load().is_never()
    }

    #[cold]
    fn attend_to(self: &Arc<Self>, deadline: Tick) {
        let now = self.time.timeline.now();
        let mut running = lock(&self.running);
        let (wakes_for, overdue_at) = (self.wakes_for.load(), self.overdue_at.load());
        if let Some(wake) = running.clone().filter(|_| !wakes_for.is_never() && now < overdue_at) {
            self.plan(deadline.min(wakes_for), now);
            drop(running);
            return wake.notify_one();
        }
        if runtime::is_available() {
            let task = Task { sweeper: Arc::clone(self), wake: Arc::default() };
            let stalled = running.replace(Arc::clone(&task.wake));
            self.plan(now, now);
            drop(running);
            stalled.inspect(|wake| wake.notify_one());
            return self.tasks.spawn(task.run());
        }
        let due = overdue_at.min(deadline);
        self.wakes_for.store(Tick::NEVER);
        let sweeps = now >= due && !is_disposing();
        // While this call sweeps, others do not.
        self.overdue_at.store(if sweeps { Tick::NEVER } else { due });
        drop(running);
        if sweeps {
            self.sweep_a_little(now);
        }
    }

    fn sweep_a_little(&self, now: Tick) {
        let Some(cache) = self.cache() else { return };
        _ = (0..STEPS_IN_A_CALL).all(|_| cache.sweep(now).is_some());
        let _running = lock(&self.running);
        if self.wakes_for.load().is_never() {
            // An entry stored from here on announces itself. One stored before is in `next_due`.
            self.overdue_at.store(Tick::NEVER);
            self.overdue_at.store(cache.next_due());
        }
    }

    /// Records what the task will wake for. Call under the lock.
    fn plan(&self, deadline: Tick, now: Tick) {
        self.wakes_for.store(deadline.max(now));
        self.overdue_at.store(deadline.max(now).plus(STALLED));
    }

    fn cache(&self) -> Option<Arc<dyn Expiring>> {
        self.cache.get()?.upgrade()
    }
}

struct Task {
    sweeper: Arc<Sweeper>,
    wake: Arc<Notify>,
}

impl Task {
    async fn run(self) {
        while let Some(sleep) = self.next_sleep() {
            if !sleep.is_zero() && timeout(sleep, self.wake.notified()).await.is_some() {
                continue;
            }
            let now = self.sweeper.time.timeline.now();
            while self.sweeper.cache().and_then(|cache| cache.sweep(now)).is_some() {
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// `None` if nothing will expire, or another task has taken over.
    fn next_sleep(&self) -> Option<Duration> {
        let (sweeper, cache) = (&self.sweeper, self.sweeper.cache()?);
        let now = sweeper.time.timeline.now();
        let mut running = lock(&sweeper.running);
        if !self.is(running.as_ref()) {
            return None;
        }
        // An entry stored from here on announces itself. One stored before is in `next_due`.
        sweeper.plan(Tick::NEVER, now);
        let next = cache.next_due();
        if next.is_never() {
            *running = None;
            return None;
        }
        sweeper.plan(next, now);
        let sleep = next.plus(SLACK).since(now);
        let can_jump = sweeper.time.source == TimeSource::Injected;
        Some(if can_jump { sleep.min(INJECTED_CLOCK_SLEEP) } else { sleep })
    }

    fn is(&self, running: Option<&Arc<Notify>>) -> bool {
        running.is_some_and(|wake| Arc::ptr_eq(wake, &self.wake))
    }
}

/// A task that ends with its runtime leaves its work to the next call. One that panics, as on a runtime
/// with no timers, is left to count as stalled, or every read would start another to do the same.
impl Drop for Task {
    fn drop(&mut self) {
        let mut running = lock(&self.sweeper.running);
        if self.is(running.as_ref()) && !std::thread::panicking() {
            *running = None;
            self.sweeper.wakes_for.store(Tick::NEVER);
            self.sweeper.overdue_at.store(Tick::PAST);
        }
    }
}
