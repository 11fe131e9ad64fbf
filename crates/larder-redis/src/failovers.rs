//! Which server is the master behind each address, for all of a store's runtimes.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::{Stream, stream};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::{SetOnce, broadcast};
use tokio::time::Instant;

/// A subscriber that falls further behind is told of a failover of every node.
const BACKLOG: usize = 64;

pub(crate) struct Failovers {
    tenures: Mutex<HashMap<String, Arc<Tenure>>>,
    news: broadcast::Sender<Option<u64>>,
    has_written: AtomicBool,
}

/// The time for which one run of one server is the master. All connections to it share this, so
/// when one runtime finds that it is over, no other sends that server another write.
pub(crate) struct Tenure {
    run_id: String,
    end: SetOnce<()>,
    /// When a new connection last led to this server.
    confirmed: Mutex<Instant>,
}

impl Default for Failovers {
    fn default() -> Self {
        let (tenures, has_written) = Default::default();
        Self { tenures, news: broadcast::Sender::new(BACKLOG), has_written }
    }
}

impl Failovers {
    /// Notes that a new connection to `target` has led to a master with `run_id`. In a Cluster,
    /// that is the `node` with this number.
    pub(crate) fn reached(&self, target: String, run_id: &str, node: Option<u64>) -> Arc<Tenure> {
        let mut tenures = self.tenures.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(last) = tenures.get(&target) {
            if last.run_id == run_id && !last.is_over() {
                *last.confirmed.lock().unwrap_or_else(PoisonError::into_inner) = Instant::now();
                return Arc::clone(last);
            }
            last.end();
            self.announce(node);
        }
        let (run_id, confirmed) = (run_id.to_owned(), Mutex::new(Instant::now()));
        let tenure = Arc::new(Tenure { run_id, end: SetOnce::new(), confirmed });
        tenures.insert(target, Arc::clone(&tenure));
        tenure
    }

    /// Notes that a cache has made a write, which a failover could lose.
    pub(crate) fn note_write(&self) {
        self.has_written.store(true, Relaxed);
    }

    pub(crate) fn has_written(&self) -> bool {
        self.has_written.load(Relaxed)
    }

    /// Tells the subscribers which node has the keys, or with `None` that all may be affected. Calls
    /// must already be going to it.
    pub(crate) fn announce(&self, node: Option<u64>) {
        let _ = self.news.send(node);
    }

    /// Each announcement from now on.
    pub(crate) fn subscribe(&self) -> impl Stream<Item = Option<u64>> + use<> {
        stream::unfold(self.news.subscribe(), |mut news| async move {
            match news.recv().await {
                Err(RecvError::Closed) => None,
                node => Some((node.ok().flatten(), news)),
            }
        })
    }
}

impl Tenure {
    pub(crate) fn end(&self) {
        let _ = self.end.set(());
    }

    pub(crate) fn is_over(&self) -> bool {
        self.end.initialized()
    }

    pub(crate) async fn over(&self) {
        self.end.wait().await;
    }

    pub(crate) fn unconfirmed_for(&self) -> Duration {
        self.confirmed.lock().unwrap_or_else(PoisonError::into_inner).elapsed()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;

    #[test]
    fn only_another_server_or_one_that_was_deposed_is_a_failover() {
        let failovers = Failovers::default();
        let mut news = Box::pin(failovers.subscribe());
        let mut reach = |target: &str, run_id| {
            (failovers.reached(target.into(), run_id, None), news.next().now_or_never().is_some())
        };
        let (first, is_told) = reach("a", "1");
        assert!(!is_told && !reach("a", "1").1 && !reach("b", "2").1 && !first.is_over());
        let (second, is_told) = reach("a", "3");
        assert!(is_told && first.is_over());
        second.end();
        assert!(reach("a", "3").1);
    }
}
