//! What the link's news does to the cache.

use std::sync::{Arc, Weak};
use std::time::Duration;

use larder_clock::Tick;
use larder_health::Status;
use larder_link::{Invalidation, Observer};
use larder_store::StoreError;

use super::remote::Remote;
use super::state::StateLog;
use crate::bounds::{Key, LoadError, Value};
use crate::error::Error;

/// Holds the cache weakly, so that dropping it frees it at once.
pub(super) struct News<K, V, E> {
    pub(super) remote: Weak<Remote<K, V, E>>,
    pub(super) log: Arc<StateLog>,
}

impl<K: Key, V: Value, E: LoadError> Observer for News<K, V, E> {
    fn status_changed(&self, status: &Status) {
        self.remote.upgrade().inspect(|remote| remote.copies.set_outage(status.outage));
        self.log.tell(status);
    }

    fn outdated(&self, invalidation: &Invalidation) {
        let Some(remote) = self.remote.upgrade() else { return };
        let Remote { table, copies, format, .. } = &*remote;
        match invalidation {
            Invalidation::Key(name) => {
                table.record_broadcast(name);
                for key in copies.keys_named(name) {
                    if format.key(&key).is_ok_and(|it| it == *name) {
                        table.invalidate(&key);
                    }
                }
            }
            Invalidation::Tag(tag) => table.invalidate_tag(tag),
            Invalidation::Clear => table.clear(),
        }
    }

    fn heard(&self, valid_for: Duration) {
        self.remote.upgrade().inspect(|remote| remote.subscription.live(valid_for, remote.now()));
    }

    fn unheard(&self, noticed: Tick) {
        self.remote.upgrade().inspect(|remote| remote.subscription.lost(noticed));
    }

    fn failed(&self, error: StoreError) {
        self.remote.upgrade().inspect(|remote| remote.table.reporter().log(&Error::Store(error)));
    }
}
