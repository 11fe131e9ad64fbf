//! The task that frees expired entries. It sleeps until there is work, and ends when none is ahead.

use std::sync::{Arc, Weak};
use std::time::Duration;

use larder_clock::{AtomicTick, Tick};
use tokio::sync::Notify;

use super::{Engine, Fault, Key, Value};
use crate::runtime::{self, timeout};
use crate::sync::{Mutex, lock};

/// Waiting this long past a deadline lets one wake-up free many entries.
const SLACK: Duration = Duration::from_secs(1);
/// A task that is this late is on a runtime that nobody drives, and a write replaces it.
const OVERDUE: Duration = Duration::from_secs(20);
/// An injected clock can jump without tokio knowing, so it is read this often.
const INJECTED_CLOCK_NAP: Duration = Duration::from_secs(30);

pub(super) struct Sweeper {
    /// The deadline that the task will wake for. Changed under the lock, and read without it.
    wakes_for: AtomicTick,
    /// The bell of the task that is on duty.
    on_duty: Mutex<Option<Arc<Notify>>>,
}

impl Default for Sweeper {
    fn default() -> Self {
        Self { wakes_for: AtomicTick::new(Tick::NEVER), on_duty: Mutex::new(None) }
    }
}

/// One task's time on duty. If it is dropped with its runtime, the next write starts another.
struct Shift {
    sweeper: Arc<Sweeper>,
    bell: Arc<Notify>,
}

impl Shift {
    fn is(&self, on_duty: Option<&Arc<Notify>>) -> bool {
        on_duty.is_some_and(|bell| Arc::ptr_eq(bell, &self.bell))
    }
}

impl Drop for Shift {
    fn drop(&mut self) {
        let mut on_duty = lock(&self.sweeper.on_duty);
        if self.is(on_duty.as_ref()) {
            *on_duty = None;
            self.sweeper.wakes_for.store(Tick::NEVER);
        }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Call after storing an entry with this deadline. `born` is no later than now.
    #[inline(always)]
    pub(super) fn sweep_by(self: &Arc<Self>, deadline: Tick, born: Tick) {
        let wakes_for = self.sweeper.wakes_for.load();
        if (deadline < wakes_for && !deadline.is_never()) || born > wakes_for.plus(OVERDUE) {
            self.wake_sweeper(deadline);
        }
    }

    #[cold]
    fn wake_sweeper(self: &Arc<Self>, deadline: Tick) {
        let (sweeper, now) = (&self.sweeper, self.now());
        let mut on_duty = lock(&sweeper.on_duty);
        let wakes_for = sweeper.wakes_for.load();
        if let Some(bell) = on_duty.clone().filter(|_| now <= wakes_for.plus(OVERDUE)) {
            sweeper.wakes_for.store(deadline.min(wakes_for));
            drop(on_duty);
            return bell.notify_one();
        }
        if !runtime::is_available() {
            drop(on_duty);
            // With nobody to do it later, each write does a little.
            self.sweep_once(now);
            return;
        }
        let shift = Shift { sweeper: Arc::clone(sweeper), bell: Arc::default() };
        let relieved = on_duty.replace(Arc::clone(&shift.bell));
        sweeper.wakes_for.store(now);
        drop(on_duty);
        relieved.inspect(|bell| bell.notify_one());
        self.tasks.spawn(Self::sweep(Arc::downgrade(self), shift));
    }

    fn sweep_once(&self, now: Tick) -> bool {
        self.entries.sweep(now).map(|mut expired| self.dispose_all(&mut expired)).is_some()
    }

    /// Holds the engine only while it works, so that dropping a cache frees it at once.
    async fn sweep(engine: Weak<Self>, shift: Shift) {
        while let Some(nap) = engine.upgrade().and_then(|engine| engine.next_nap(&shift)) {
            if !nap.is_zero() && timeout(nap, shift.bell.notified()).await.is_some() {
                continue;
            }
            let Some(now) = engine.upgrade().map(|engine| engine.now()) else { return };
            while engine.upgrade().is_some_and(|engine| engine.sweep_once(now)) {
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// How long to sleep, or `None` if the shift is over.
    fn next_nap(&self, shift: &Shift) -> Option<Duration> {
        let mut on_duty = lock(&self.sweeper.on_duty);
        if !shift.is(on_duty.as_ref()) {
            return None;
        }
        // An entry stored from here on announces itself. One stored before is in `next_expiry`.
        self.sweeper.wakes_for.store(Tick::NEVER);
        let (next, now) = (self.entries.next_expiry(), self.now());
        if next.is_never() {
            *on_duty = None;
            return None;
        }
        self.sweeper.wakes_for.store(next.max(now));
        let nap = next.plus(SLACK).since(now);
        Some(if self.config.clock_is_injected { nap.min(INJECTED_CLOCK_NAP) } else { nap })
    }
}
