use std::fmt;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use crate::shared::Shared;
use crate::state::{Request, Standing, Work};

/// One load's place in a [`Queue`](crate::Queue). Dropping it gives that up, or frees the turn.
pub struct Ticket {
    pub(crate) queue: Arc<Shared>,
    pub(crate) load: usize,
}

impl Ticket {
    pub(crate) fn new(queue: &Arc<Shared>, load: usize) -> Self {
        Self { queue: Arc::clone(queue), load }
    }

    /// Asks for a turn of its own. A load that has ended may enter again.
    pub fn enter(&self, request: Request) {
        self.queue.change(|state| state.enter(self.load, request, (self.queue.clock)()));
    }

    /// Where the load stands. Unless it is running or away, `waker` is woken when that changes.
    pub fn poll(&self, waker: &Waker) -> Standing {
        self.queue.lock().standing(self.load, waker, (self.queue.clock)())
    }

    /// Counts more callers that want the load.
    pub fn add_callers(&self, callers: u32) {
        self.queue.change(|state| state.add_callers(self.load, callers, self.queue.clock));
    }

    /// Counts none of the callers so far, since they have been answered in some other way.
    pub fn forget_callers(&self) {
        self.queue.lock().forget_callers(self.load);
    }

    /// Says that another load, of this queue or any other, waits for this one.
    pub fn set_needed(&self) {
        self.queue.change(|state| state.set_needed(self.load, (self.queue.clock)()));
    }

    /// Gives up the turn, while the load waits for another.
    pub fn pause(&self) {
        self.queue.change(|state| state.pause(self.load, (self.queue.clock)()));
    }

    /// Lets one more load be admitted until this one ends, up to four for each turn. It is for
    /// one that waits for a load of this queue which has other things to do before and after its turn.
    pub fn make_room(&self) {
        self.queue.change(|state| state.make_room(self.load, (self.queue.clock)()));
    }

    /// Undoes one [`pause`](Self::pause). After the last, the load asks for its turn again.
    pub fn resume(&self) {
        self.queue.change(|state| state.resume(self.load, (self.queue.clock)()));
    }

    /// Names what the load does with its turn, so that whoever ends the load can stop that.
    pub fn set_work(&self, work: Weak<dyn Work>) {
        self.queue.lock().set_work(self.load, work);
    }

    /// Frees the turn of a load that has had its answer, and learns from the time that it took.
    pub fn finish(&self) {
        self.queue.change(|state| state.finish(self.load, (self.queue.clock)()));
    }

    /// Stops the load's work, and gives up its turn or its place.
    pub fn end(&self) {
        let load = self.queue.lock().stopping(self.load);
        self.queue.stop(load);
    }

    /// Ends the queue's loads that have begun and are past their deadline, whoever runs them.
    pub fn end_overdue(&self) {
        self.queue.end_overdue();
    }

    /// If the load had to wait for a turn: the time that it had left when it began, or zero.
    pub fn time_after_queueing(&self) -> Option<Duration> {
        self.queue.lock().time_after_queueing(self.load)
    }

    /// Whether both are of one queue.
    pub fn shares_queue_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.queue, &other.queue)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.queue.change(|state| state.remove_load(self.load, self.queue.clock));
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").finish_non_exhaustive()
    }
}
