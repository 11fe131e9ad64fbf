//! The state behind its lock. Wakers and a load's work run only once that is released.

use std::sync::PoisonError;
use std::task::Waker;
use std::time::Instant;

use crate::state::{State, Stopping};
use crate::sync::{Mutex, MutexGuard};

pub(crate) struct Shared {
    state: Mutex<State>,
    pub(crate) clock: fn() -> Instant,
}

impl Shared {
    pub(crate) fn new(turns: usize, clock: fn() -> Instant) -> Self {
        Self { state: Mutex::new(State::new(turns, clock())), clock }
    }

    /// For what frees no turn and wakes nobody.
    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let (output, woken) = (change(&mut state), state.take_woken());
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        output
    }

    pub(crate) fn end_overdue(&self) {
        let overdue = || self.lock().first_overdue((self.clock)());
        while let Some(load) = overdue() {
            self.stop(load);
        }
    }

    /// The work stops before its turn goes to another, so the limit holds at every moment.
    pub(crate) fn stop(&self, load: Stopping) {
        load.stop_work();
        self.change(|state| state.end_stopped(&load, (self.clock)()));
    }
}
