use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use larder_store::{StoreError, StoreErrorKind};

const FAILURES_UNTIL_DOWN: u32 = 3;

/// Which nodes answer. A node is down from its third failure in a row until its next answer, and
/// meanwhile is sent only probes, so that no caller pays for finding out whether it is back.
#[derive(Debug, Default)]
pub struct Health {
    nodes: Mutex<BTreeMap<u64, Node>>,
    /// How many of them are down.
    down: AtomicUsize,
}

#[derive(Debug, Default)]
struct Node {
    answers: u64,
    failures_in_a_row: u32,
    outage: Option<Outage>,
}

#[derive(Debug)]
struct Outage {
    cause: StoreError,
    /// A key that the node held, by which to probe it.
    key: String,
}

/// How a node stood when a call to it began.
#[derive(Clone, Copy)]
pub(crate) struct Began(u32);

impl Health {
    /// Whether no node is down. Takes no lock.
    pub fn is_up(&self) -> bool {
        self.down.load(SeqCst) == 0
    }

    /// Why `node` is down, if it is.
    pub fn outage_of(&self, node: u64) -> Option<StoreError> {
        if self.is_up() {
            return None;
        }
        Some(self.nodes().get(&node)?.outage.as_ref()?.cause.clone())
    }

    /// Why one of the nodes whose numbers pass `test` is down, if any is.
    pub fn outage_among(&self, test: impl Fn(u64) -> bool) -> Option<StoreError> {
        let nodes = self.nodes();
        let mut among = nodes.iter().filter(|(number, _)| test(**number));
        among.find_map(|(_, node)| Some(node.outage.as_ref()?.cause.clone()))
    }

    /// Each node that is down, with a key that it held.
    pub(crate) fn to_probe(&self) -> Vec<(u64, String)> {
        let key = |(id, node): (&u64, &Node)| Some((*id, node.outage.as_ref()?.key.clone()));
        self.nodes().iter().filter_map(key).collect()
    }

    /// Lets a call begin, unless the node is down.
    pub(crate) fn admit(&self, node: u64) -> Result<Began, StoreError> {
        match self.nodes().entry(node).or_default() {
            Node { outage: Some(outage), .. } => Err(outage.cause.clone()),
            node => Ok(Began(node.failures_in_a_row)),
        }
    }

    pub(crate) fn answers(&self, node: u64) -> u64 {
        self.nodes().get(&node).map_or(0, |node| node.answers)
    }

    pub(crate) fn answered(&self, node: u64) {
        let mut nodes = self.nodes();
        let node = nodes.entry(node).or_default();
        (node.answers, node.failures_in_a_row) = (node.answers + 1, 0);
        if node.outage.take().is_some() {
            self.down.fetch_sub(1, SeqCst);
        }
    }

    /// All the calls under one broken connection are one failure, since the next connection may
    /// work. Each timeout counts, since each has waited long enough by itself. But the last must be
    /// of a call that began after the first, so that a short stall fails no call still to be sent.
    pub(crate) fn failed(&self, node: u64, began: Began, key: &str, error: &StoreError) {
        let mut nodes = self.nodes();
        let node = nodes.entry(node).or_default();
        let is_new = error.kind() == StoreErrorKind::Timeout || node.failures_in_a_row <= began.0;
        if !is_new || node.outage.is_some() {
            return;
        }
        node.failures_in_a_row += 1;
        if node.failures_in_a_row >= FAILURES_UNTIL_DOWN && began.0 > 0 {
            node.outage = Some(Outage { cause: counted_as_down(error), key: key.to_owned() });
            self.down.fetch_add(1, SeqCst);
        }
    }

    fn nodes(&self) -> MutexGuard<'_, BTreeMap<u64, Node>> {
        self.nodes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn counted_as_down(last: &StoreError) -> StoreError {
    let cause = "it failed three times in a row, and is being tried in the background";
    StoreError::new(StoreErrorKind::Unavailable, format_args!("{cause} ({last})"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fail_together(health: &Health, calls: usize, kind: StoreErrorKind) {
        let began: Vec<_> = (0..calls).map(|_| health.admit(1).unwrap()).collect();
        for began in began {
            health.failed(1, began, "key", &StoreError::new(kind, "the cause"));
        }
    }

    #[test]
    fn one_broken_connection_is_one_failure_however_many_calls_it_carried() {
        let health = Health::default();
        for is_up in [true, true, false] {
            fail_together(&health, 10, StoreErrorKind::Unavailable);
            assert_eq!(health.is_up(), is_up);
        }
    }

    #[test]
    fn a_silent_node_is_down_alone_until_it_answers() {
        let health = Health::default();
        fail_together(&health, 10, StoreErrorKind::Timeout);
        assert!(health.is_up(), "it may have stalled only for a moment");
        fail_together(&health, 1, StoreErrorKind::Timeout);
        assert!(health.outage_of(1).unwrap().to_string().contains("the cause"));
        assert!(health.admit(1).is_err() && health.admit(2).is_ok());
        health.answered(1);
        assert!(health.is_up() && health.admit(1).is_ok());
    }
}
