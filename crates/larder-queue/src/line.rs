use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use crate::shared::Shared;
use crate::state::Request;
use crate::ticket::Ticket;

/// Loads that can share a call, each known by a number that its owner chose.
///
/// A batch asks for a turn when it is full, or when one of its loads has waited for long enough. Its
/// loads are picked once it has the turn, by the queue's rule. Each load that joins comes out of
/// [`poll`](Self::poll) once, unless the line is dropped, which ends them all.
pub struct Line {
    queue: Arc<Shared>,
    line: usize,
}

/// What the owner of a [`Line`] is to do next.
#[derive(Debug)]
pub enum Step {
    /// Make one call for these loads.
    Call {
        /// It has a turn until the last of their deadlines.
        ticket: Ticket,
        /// In the order in which they were picked.
        members: Vec<usize>,
    },
    /// These loads were ended, or their time is up.
    Drop(Vec<usize>),
    /// Poll again when woken, or at this time after [`end_overdue`](Line::end_overdue).
    Wait(Instant),
    /// Nothing, since the line is empty.
    Rest,
}

impl Line {
    pub(crate) fn new(queue: &Arc<Shared>, line: usize) -> Self {
        Self { queue: Arc::clone(queue), line }
    }

    /// Adds a load `now`. It waits for company for up to `patience` while no caller wants it.
    ///
    /// # Panics
    ///
    /// If the ticket is another queue's.
    pub fn join(
        &self,
        ticket: &Ticket,
        member: usize,
        request: Request,
        patience: Duration,
        now: Instant,
    ) {
        assert!(Arc::ptr_eq(&self.queue, &ticket.queue), "the ticket is another queue's");
        self.queue.change(|state| {
            state.start_over(ticket.load, request, now);
            state.join(self.line, ticket.load, member);
            state.wait_for_company(ticket.load, patience, now);
        });
    }

    /// The next step. Several tasks may poll one line.
    pub fn poll(&self, waker: &Waker) -> Step {
        self.queue.change(|state| {
            let now = (self.queue.clock)();
            state.look_at_the_time(self.line, now);
            if let Some((batch, members)) = state.take_batch(self.line) {
                return Step::Call { ticket: Ticket::new(&self.queue, batch), members };
            }
            match state.take_dropped(self.line, now) {
                dropped if dropped.is_empty() => {}
                dropped => return Step::Drop(dropped),
            }
            state.listen_to_line(self.line, waker).map_or(Step::Rest, Step::Wait)
        })
    }

    /// As [`Ticket::end_overdue`].
    pub fn end_overdue(&self) {
        self.queue.end_overdue();
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.queue.change(|state| state.remove_line(self.line, (self.queue.clock)()));
    }
}

impl fmt::Debug for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Line").finish_non_exhaustive()
    }
}
