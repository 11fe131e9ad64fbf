//! Recovering from an outage: closing the breaker, and paying what the store is owed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use larder_store::{Claim, Read, StoreError};

use super::debts::Debt;
use super::fleet::{Fleet, WRITES_AT_ONCE};
use crate::engine::{Engine, Fault, Key, Value};
use crate::runtime::{Tenure, sleep};

const MEND_EVERY: Duration = Duration::from_millis(500);

impl<K: Key, V: Value> Fleet<K, V> {
    pub(super) fn owe<E: Fault>(self: &Arc<Self>, engine: &Arc<Engine<K, V, E>>, debt: Debt) {
        self.debts.incur(debt);
        self.keep_mending(engine);
    }

    pub(super) async fn pay(&self, debt: &Debt) -> Result<(), StoreError> {
        let (store, namespace) = (&self.link.store, &self.link.namespace);
        match debt {
            Debt::Key(name) => store.delete(namespace, name).await,
            Debt::Tag(tag) => store.invalidate_tag(namespace, tag).await,
            Debt::Clear => store.clear(namespace).await,
        }
    }

    /// Starts the task that closes the breaker and pays the debts, if there is work for it.
    pub(super) fn keep_mending<E: Fault>(self: &Arc<Self>, engine: &Arc<Engine<K, V, E>>) {
        if self.needs_mending()
            && let Some(tenure) = self.mender.fill()
        {
            engine.tasks.spawn(Arc::clone(self).mend(tenure));
        }
    }

    fn needs_mending(&self) -> bool {
        self.link.is_broken() || !self.debts.is_empty()
    }

    async fn mend(self: Arc<Self>, tenure: Tenure) {
        let mut tenure = Some(tenure);
        while tenure.is_some() {
            sleep(MEND_EVERY).await;
            if self.link.is_broken() {
                // No key is encoded as this, and its read takes no lease.
                let reads = [Read::new(b"?", Claim::Never)];
                let probe =
                    self.link.store.get(&self.link.namespace, &reads, self.timing.lease_ttl);
                let _ = self.link.call_even_if_broken(probe).await;
            }
            let pay = async |(debt, number): (Debt, u64)| {
                if self.link.call(self.pay(&debt)).await.is_ok() {
                    self.debts.settle(&debt, number);
                }
            };
            if !self.link.is_broken() {
                stream::iter(self.debts.list()).for_each_concurrent(WRITES_AT_ONCE, pay).await;
            }
            // Resigning before looking means that work which comes meanwhile finds a mender.
            drop(tenure);
            tenure = self.needs_mending().then(|| self.mender.fill()).flatten();
        }
    }
}
