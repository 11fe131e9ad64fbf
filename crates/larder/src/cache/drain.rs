use std::hash::Hash;
use std::time::Duration;

use futures_util::future::join;
use larder_store_error::StoreError;

use super::Cache;
use crate::runtime::timeout;

/// Leaving.
impl<K, V, E, L> Cache<K, V, E, L>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
{
    /// Call this before the process exits, once no more requests come in.
    ///
    /// It waits up to `grace` for running loads, and for writes that are under way or owed to a
    /// shared store, which it retries at once. Then it ends the loads that remain, whose waiters get
    /// [`Error::Abandoned`](crate::Error::Abandoned), and gives their leases back, so that no other
    /// process waits for them. That may take a store timeout more.
    ///
    /// # Errors
    ///
    /// If any write has not reached the store. The error says how many. The cache stays usable, and
    /// goes on retrying them.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// use std::time::Duration;
    ///
    /// let cache = larder::Cache::pull_through().build(|_: u32| std::future::pending::<Result<u32, String>>())?;
    /// let (read, drained) = tokio::join!(biased; cache.get(&1), cache.drain(Duration::from_millis(10)));
    /// assert!(matches!(read, Err(larder::Error::Abandoned { .. })) && drained.is_ok());
    /// # Ok(()) }
    /// ```
    #[doc(alias = "shutdown")]
    pub async fn drain(&self, grace: Duration) -> Result<(), StoreError> {
        let parts = &*self.parts;
        let flush = async || {
            if let Some(fleet) = &parts.fleet {
                fleet.flush_writes().await;
            }
        };
        // A load may write, and begin other loads.
        let finish = async {
            loop {
                join(self.wait_for_loads(), flush()).await;
                flush().await;
                if self.loads_in_flight() == 0 && parts.refreshes.running().is_empty() {
                    break;
                }
                tokio::task::yield_now().await;
            }
            if let Some(fleet) = &parts.fleet {
                fleet.confirm_writes().await;
            }
        };
        if timeout(grace, finish).await.is_none() {
            parts.refreshes.abandon();
            parts.table.running().iter().for_each(|flight| parts.loads.abandon(flight));
        }
        match &parts.fleet {
            Some(fleet) => fleet.leave().await,
            None => Ok(()),
        }
    }
}
