//! Stands in for `shared/` without its feature, and so lists all that the rest of the cache knows of
//! a shared store. No fleet can exist, so none of this is ever called.

use std::convert::Infallible;
use std::future::Ready;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::Timeline;
use larder_store_error::StoreError;

use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::{Copies, LocalCopy};
use crate::entries::{InsertOptions, Terms, Watch};
use crate::loads::Job;
use crate::observe::Counters;
use crate::runtime::Tasks;
use crate::table::Table;

type Written = Ready<Result<(), StoreError>>;

pub(crate) struct FleetSettings<K, V>(Infallible, PhantomData<fn(K, V)>);

impl<K: Key, V: Value> FleetSettings<K, V> {
    pub(crate) fn name(&self) -> &str {
        match self.0 {}
    }

    pub(crate) fn copies(&self) -> Arc<Copies<K>> {
        match self.0 {}
    }

    pub(crate) fn store_time(&self, _: Duration) -> Duration {
        match self.0 {}
    }

    pub(crate) fn join<E>(
        self,
        _: (&Arc<str>, Duration),
        _: &Arc<Table<K, V, E>>,
        _: (&Timeline, &Counters, &Tasks),
    ) -> Arc<Fleet<K, V, E>> {
        match self.0 {}
    }
}

pub(crate) struct Fleet<K, V, E>(Infallible, PhantomData<Table<K, V, E>>);

impl<K, V, E> Fleet<K, V, E> {
    pub(crate) fn close(&self) {}
}

impl<K: Key, V: Value, E: LoadError> Fleet<K, V, E> {
    pub(crate) fn keep_listening(self: &Arc<Self>) {}

    pub(crate) async fn fetch(self: Arc<Self>, _: Job<K, V, E>) -> Option<StoreError> {
        match self.0 {}
    }

    pub(crate) async fn check(&self, _: &K, _: LocalCopy) -> bool {
        match self.0 {}
    }

    pub(crate) async fn read_stored(&self, _: &K) -> Result<Option<V>, StoreError> {
        match self.0 {}
    }

    pub(crate) async fn expire(self: &Arc<Self>, _: &K, _: LocalCopy, _: impl FnOnce()) {}

    pub(crate) fn insert(self: &Arc<Self>, _: K, _: V, _: InsertOptions) -> Written {
        match self.0 {}
    }

    pub(crate) fn invalidate(self: &Arc<Self>, _: &K) -> Written {
        match self.0 {}
    }

    pub(crate) fn invalidate_tag(self: &Arc<Self>, _: String) -> Written {
        match self.0 {}
    }

    pub(crate) fn clear(self: &Arc<Self>) -> Written {
        match self.0 {}
    }

    pub(crate) async fn flush_writes(&self) {}

    pub(crate) async fn confirm_writes(&self) {}

    pub(crate) async fn leave(&self) -> Result<(), StoreError> {
        match self.0 {}
    }

    pub(crate) fn local_copy(&self, _: Option<&K>) -> LocalCopy {
        match self.0 {}
    }

    pub(crate) fn seed(&self, _: &K, _: V, _: Terms<K>, _: &Watch) {}
}
