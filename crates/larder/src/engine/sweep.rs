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
/// An injected clock can jump without tokio knowing, so it is read this often.
const INJECTED_CLOCK_NAP: Duration = Duration::from_secs(30);

pub(super) struct Sweeper {
    /// The deadline that the task will wake for. Changed under the lock, and read without it.
    wakes_for: AtomicTick,
    is_running: Mutex<bool>,
    sooner: Notify,
}

impl Default for Sweeper {
    fn default() -> Self {
        let wakes_for = AtomicTick::new(Tick::NEVER);
        Self { wakes_for, is_running: Mutex::new(false), sooner: Notify::new() }
    }
}

/// If the task is dropped with its runtime, lets the next write start another.
struct Shift(Option<Arc<Sweeper>>);

impl Drop for Shift {
    fn drop(&mut self) {
        if let Some(sweeper) = &self.0 {
            let mut is_running = lock(&sweeper.is_running);
            *is_running = false;
            sweeper.wakes_for.store(Tick::NEVER);
        }
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Call after storing an entry with this deadline.
    #[inline]
    pub(super) fn sweep_by(self: &Arc<Self>, deadline: Tick) {
        if !deadline.is_never() && deadline < self.sweeper.wakes_for.load() {
            self.wake_sweeper(deadline);
        }
    }

    #[cold]
    fn wake_sweeper(self: &Arc<Self>, deadline: Tick) {
        let sweeper = &self.sweeper;
        let mut is_running = lock(&sweeper.is_running);
        if !*is_running && !runtime::is_available() {
            drop(is_running);
            // With nobody to do it later, each write does a little.
            self.sweep_once(self.now());
            return;
        }
        sweeper.wakes_for.store(deadline.min(sweeper.wakes_for.load()));
        let was_running = std::mem::replace(&mut *is_running, true);
        drop(is_running);
        if was_running {
            sweeper.sooner.notify_one();
        } else {
            self.tasks.spawn(Self::sweep(Arc::downgrade(self), Shift(Some(Arc::clone(sweeper)))));
        }
    }

    fn sweep_once(&self, now: Tick) -> bool {
        self.entries.sweep(now).map(|mut expired| self.dispose_all(&mut expired)).is_some()
    }

    /// Holds the engine only while it works, so that dropping a cache frees it at once.
    async fn sweep(engine: Weak<Self>, mut shift: Shift) {
        let Some(sweeper) = shift.0.clone() else { return };
        while let Some(nap) = engine.upgrade().and_then(|engine| engine.next_nap(&mut shift)) {
            if timeout(nap, sweeper.sooner.notified()).await.is_some() {
                continue;
            }
            let Some(now) = engine.upgrade().map(|engine| engine.now()) else { return };
            while engine.upgrade().is_some_and(|engine| engine.sweep_once(now)) {
                tokio::task::coop::consume_budget().await;
            }
        }
    }

    /// How long to sleep, or `None` if the shift is over.
    fn next_nap(&self, shift: &mut Shift) -> Option<Duration> {
        let sweeper = &self.sweeper;
        // An entry stored from here on announces itself. One stored before is in `next_expiry`.
        let mut is_running = lock(&sweeper.is_running);
        sweeper.wakes_for.store(Tick::NEVER);
        let next = self.entries.next_expiry();
        if next.is_never() {
            (*is_running, shift.0) = (false, None);
            return None;
        }
        sweeper.wakes_for.store(next);
        let nap = next.plus(SLACK).since(self.now());
        Some(if self.config.clock_is_injected { nap.min(INJECTED_CLOCK_NAP) } else { nap })
    }
}
