use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use crate::flight::Flight;
use crate::flights::Flights;

/// Shares a key's running execution with later callers. Clones are the same table.
///
/// The first caller runs its future, in its own task. If it is cancelled or panics, one of those
/// waiting runs theirs instead.
///
/// ```
/// # #[tokio::main] async fn main() {
/// use futures_util::FutureExt;
///
/// let flights = larder_lock::SingleFlight::new();
/// let mut stuck = Box::pin(flights.run("key", std::future::pending()));
/// assert_eq!(stuck.as_mut().now_or_never(), None);
///
/// assert!(flights.forget("key"));
/// assert_eq!(flights.run("key", async { 2 }).await, 2);
/// # }
/// ```
pub struct SingleFlight<K, T> {
    /// An outcome of `None` means that the leader left without a result.
    flights: Arc<Flights<K, Option<T>>>,
}

impl<K: Hash + Eq + Clone, T: Clone> SingleFlight<K, T> {
    /// A table with nothing running.
    pub fn new() -> Self {
        Self { flights: Arc::default() }
    }

    /// The result of the execution that is running for `key`, or else of `work`.
    pub async fn run<F: IntoFuture<Output = T>>(&self, key: K, work: F) -> T {
        loop {
            let joined = {
                let mut gate = self.flights.gate(&key);
                gate.current().cloned().ok_or_else(|| gate.begin(key.clone(), ()))
            };
            match joined {
                Ok(flight) => {
                    if let Some(result) = flight.outcome().await {
                        return result.clone();
                    }
                }
                Err(flight) => {
                    let mut leader = Leader { flights: &self.flights, flight, result: None };
                    let result = work.await;
                    leader.result = Some(result.clone());
                    return result;
                }
            }
        }
    }

    /// Makes the next caller of `key` start afresh, and tells whether anything was running. Those
    /// already waiting still get its result.
    pub fn forget<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.flights.gate(key).forget()
    }

    /// Whether a caller of `key` would join an execution.
    pub fn is_active<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.flights.gate(key).current().is_some()
    }

    /// Waits for every execution that is running at this call, forgotten ones too.
    pub fn wait_for_active(&self) -> impl Future<Output = ()> + use<K, T> {
        self.flights.wait_for_running()
    }
}

/// Ends its flight however the leading caller goes: by returning, cancellation or a panic.
struct Leader<'a, K: Hash + Eq, T> {
    flights: &'a Flights<K, Option<T>>,
    flight: Flight<K, Option<T>>,
    result: Option<T>,
}

impl<K: Hash + Eq, T> Drop for Leader<'_, K, T> {
    fn drop(&mut self) {
        self.flights.gate_of(&self.flight).remove(&self.flight);
        self.flight.publish(self.result.take());
    }
}

impl<K, T> Clone for SingleFlight<K, T> {
    fn clone(&self) -> Self {
        Self { flights: Arc::clone(&self.flights) }
    }
}

impl<K: Hash + Eq + Clone, T: Clone> Default for SingleFlight<K, T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, T> fmt::Debug for SingleFlight<K, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SingleFlight").finish_non_exhaustive()
    }
}
