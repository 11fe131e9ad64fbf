//! Recovering from an outage: closing the breaker, and paying what the store is owed.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use larder_lock::KeyGuard;
use larder_store::{Claim, Read, StoreError};
use rand::seq::SliceRandom;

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
            engine.tasks.spawn(Arc::clone(self).mend(Arc::downgrade(engine), tenure));
        }
    }

    fn needs_mending(&self) -> bool {
        self.link.is_broken() || !self.debts.is_empty()
    }

    async fn mend<E: Fault>(self: Arc<Self>, engine: Weak<Engine<K, V, E>>, tenure: Tenure) {
        let mut tenure = Some(tenure);
        while tenure.is_some() {
            sleep(MEND_EVERY).await;
            if self.link.is_broken() {
                self.probe().await;
            }
            // Some of a store's servers may be up, so no debt waits behind the same others for ever.
            let mut debts = self.debts.list();
            debts.shuffle(&mut rand::rng());
            for window in debts.chunks(WRITES_AT_ONCE) {
                let paying: Vec<_> = window.iter().map(|debt| self.retry(debt, &engine)).collect();
                if !join_all(paying).await.contains(&true) {
                    break;
                }
            }
            // Resigning before looking means that work which comes meanwhile finds a mender.
            drop(tenure);
            tenure = self.needs_mending().then(|| self.mender.fill()).flatten();
        }
    }

    /// Reads a name that no key is encoded as, and another each time, to try each server in turn.
    async fn probe(&self) {
        let name = format!("?{}", rand::random::<u16>());
        let reads = [Read::new(name.as_bytes(), Claim::Never)];
        let _ = self
            .link
            .attempt(self.link.store.get(&self.link.namespace, &reads, self.timing.lease_ttl))
            .await;
    }

    /// Tells whether the debt is settled.
    async fn retry<E: Fault>(&self, debt: &Debt, engine: &Weak<Engine<K, V, E>>) -> bool {
        let _turn = self.take_turn(debt).await;
        let Some(number) = self.debts.number_of(debt) else { return true };
        if self.link.attempt(self.pay(debt)).await.is_err() {
            return false;
        }
        // It also took what this process has inserted since, which must not live on here alone.
        match (debt, engine.upgrade()) {
            (Debt::Tag(tag), Some(engine)) => engine.invalidate_tag(tag),
            (Debt::Clear, Some(engine)) => engine.clear(),
            _ => {}
        }
        self.debts.settle(debt, number);
        true
    }

    /// Writes of one key reach the store and this process in the same order.
    pub(super) async fn take_turn(&self, debt: &Debt) -> Option<KeyGuard<Vec<u8>>> {
        let Debt::Key(name) = debt else { return None };
        Some(self.write_turns.lock(name.clone()).await)
    }
}
