use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use larder_clock::Tick;

use crate::error::Error;
use crate::observe::Reporter;
use crate::reading::{Answer, Reading};

/// How a flight ended.
pub(crate) struct Outcome<K, V, E> {
    /// `Ok(None)` if the batch loader left the key out.
    pub(crate) result: Result<Option<Reading<V>>, Arc<Failure<K, E>>>,
    /// Whoever joined at this tick or later reads again: they may have come after a write that beat
    /// the flight without overtaking it, by tag or in another process, or after the value's limit.
    pub(crate) good_until: Tick,
}

impl<K, V, E> Outcome<K, V, E> {
    pub(crate) fn receive(&self) -> Answer<V, E>
    where
        V: Clone,
    {
        match &self.result {
            Ok(reading) => reading.clone().ok_or(Error::Absent {}),
            Err(failure) => Err(failure.receive()),
        }
    }

    pub(crate) fn error(&self) -> Option<&Error<E>> {
        self.result.as_ref().err().map(|failure| &failure.error)
    }
}

/// An error that cannot be lost: unless some caller receives it, dropping it reports it.
pub(crate) struct Failure<K, E> {
    key: K,
    error: Error<E>,
    reporter: Arc<Reporter<K, E>>,
    is_settled: AtomicBool,
}

impl<K, E> Failure<K, E> {
    pub(crate) fn new(key: K, error: Error<E>, reporter: &Arc<Reporter<K, E>>) -> Arc<Self> {
        let reporter = Arc::clone(reporter);
        Arc::new(Self { key, error, reporter, is_settled: AtomicBool::new(false) })
    }

    fn receive(&self) -> Error<E> {
        self.dismiss();
        self.error.clone()
    }

    pub(crate) fn dismiss(&self) {
        self.is_settled.store(true, SeqCst);
    }

    pub(crate) fn report(&self) {
        if !self.is_settled.swap(true, SeqCst) {
            self.reporter.report(&self.key, &self.error);
        }
    }
}

impl<K, E> Drop for Failure<K, E> {
    fn drop(&mut self) {
        self.report();
    }
}
