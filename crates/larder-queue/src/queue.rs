use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::line::Line;
use crate::shared::Shared;
use crate::ticket::Ticket;

/// A number of turns, and the loads that wait for one. Clones are the same queue.
#[derive(Clone)]
pub struct Queue(Arc<Shared>);

impl Queue {
    /// With `usize::MAX` turns, loads wait only for company.
    pub fn new(turns: usize, clock: fn() -> Instant) -> Self {
        Self(Arc::new(Shared::new(turns, clock)))
    }

    /// A ticket for a load that has yet to [enter](Ticket::enter) or [join](Line::join).
    pub fn ticket(&self) -> Ticket {
        Ticket::new(&self.0, self.0.lock().add_load())
    }

    /// A line whose batches have up to `batch_size` loads, and in which a load that a caller waits
    /// for waits for company for up to `window`.
    pub fn line(&self, batch_size: usize, window: Duration) -> Line {
        Line::new(&self.0, self.0.lock().add_line(batch_size, window))
    }

    /// The mean time of the last loads that finished, or zero.
    pub fn usual_time(&self) -> Duration {
        self.0.lock().usual_time()
    }
}

impl fmt::Debug for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue").finish_non_exhaustive()
    }
}
