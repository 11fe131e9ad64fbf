//! All that the engine knows of a shared store.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use larder_clock::Tick;
use larder_store::{StoreError, Version};

use super::Engine;
use super::launch::Job;
use crate::options::InsertOptions;
use crate::register::Watch;
use crate::stored::LocalCopy;

pub(crate) trait Tier<K, V, E>: Send + Sync {
    /// Starts the tier's own tasks, if there is a runtime and they are not running.
    fn start(self: Arc<Self>, engine: &Arc<Engine<K, V, E>>);

    /// Lands each of the job's flights, from the store or by loading under a lease.
    fn fetch(self: Arc<Self>, job: Job<K, V, E>) -> BoxFuture<'static, ()>;

    /// Asks whether the store still has this version. If so, the local copy is trusted anew.
    fn confirm(
        self: Arc<Self>,
        engine: Arc<Engine<K, V, E>>,
        key: K,
        version: Version,
    ) -> BoxFuture<'static, Confirmation>;

    /// Writes to the store and then to this process. It is under way when this returns, and
    /// dropping the future does not stop it.
    fn write(
        self: Arc<Self>,
        engine: &Arc<Engine<K, V, E>>,
        write: Write<K, V>,
    ) -> BoxFuture<'static, Result<(), StoreError>>;

    /// The key as the store knows it, if it can be encoded.
    fn name(&self, key: &K) -> Option<Vec<u8>>;

    /// The terms for a value that stays in this process, and is no older than `read`.
    fn local_copy(&self, key: &K, watch: &Watch<K>, read: Tick) -> LocalCopy<K>;

    /// The longest that a flight spends on the store and on others' leases, apart from its load.
    fn overhead(&self) -> Duration;
}

pub(crate) enum Write<K, V> {
    Insert(K, V, InsertOptions),
    Invalidate(K),
    /// Removes this version from the store, and leaves this process to the caller.
    Discard(K, Version),
    Tag(String),
    Clear,
}

impl<K, V> Write<K, V> {
    pub(crate) fn key(&self) -> Option<&K> {
        match self {
            Self::Insert(key, ..) | Self::Invalidate(key) | Self::Discard(key, _) => Some(key),
            Self::Tag(_) | Self::Clear => None,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Confirmation {
    Same,
    Changed,
    Unknown,
}
