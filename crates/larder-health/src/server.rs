use larder_store::{StoreError, StoreErrorKind};
use tokio::time::Instant;

use crate::status::Servers;

const FAILURES_UNTIL_DOWN: u32 = 3;

/// What one server can do now.
#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) alone: Servers,
    /// Counts its replies of any kind, by which a slow server is told from a silent one.
    pub(crate) replies: u64,
    pub(crate) last_answer: Instant,
    pub(crate) failures_in_a_row: u32,
    /// Why it answers no reads.
    pub(crate) down: Option<StoreError>,
    /// Why it takes no writes.
    pub(crate) refusing: Option<StoreError>,
}

impl Server {
    pub(crate) fn new(alone: Servers) -> Self {
        let last_answer = Instant::now();
        Self { alone, replies: 0, last_answer, failures_in_a_row: 0, down: None, refusing: None }
    }

    pub(crate) fn is_well(&self) -> bool {
        self.down.is_none() && self.refusing.is_none()
    }

    pub(crate) fn answered(&mut self) {
        self.replies += 1;
        (self.last_answer, self.failures_in_a_row, self.down) = (Instant::now(), 0, None);
    }

    /// Counts `weight` failures for a request that began when there had been `before`.
    ///
    /// All the requests under one broken connection are one failure, since the next connection may
    /// work. Each timeout counts, since each has waited long enough by itself. But the last must be
    /// of a request that began after the first, so that a short stall fails none still to be sent.
    pub(crate) fn failed(&mut self, error: &StoreError, before: u32, weight: u32) {
        let is_new = error.kind() == StoreErrorKind::Timeout || self.failures_in_a_row <= before;
        if !is_new || self.down.is_some() {
            return;
        }
        self.failures_in_a_row += weight;
        if self.failures_in_a_row >= FAILURES_UNTIL_DOWN && before > 0 {
            let cause = "it failed three times in a row, and is being tried in the background";
            let cause = format_args!("{cause} ({error})");
            self.down = Some(StoreError::new(StoreErrorKind::Unavailable, cause));
        }
    }
}
