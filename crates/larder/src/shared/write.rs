//! Writes across the fleet.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use larder_link::{Invalidation, StoreWrite};
use larder_store::{StoreError, StoreErrorKind, Version};
use tokio::sync::oneshot;

use super::remote::Remote;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::{InsertOptions, Terms};
use crate::error::{Error, catch};
use crate::loads::Labels;
use crate::runtime;

/// The result of a write that is under way. Dropping it does not stop the write.
pub(super) type Written = BoxFuture<'static, Result<(), StoreError>>;

/// What a write removes.
pub(super) enum Target<K> {
    Key(K),
    Tag(String),
    All,
}

/// What it does in the store.
pub(super) enum Action<V> {
    Invalidate,
    Insert(V, InsertOptions),
    /// Removes this version from the store, and leaves this process to the caller.
    Discard(Version),
}

/// A write on its way. However it ends, dropping it leaves this process without the old value, which
/// a read may have fetched meanwhile. The store is owed an invalidation unless it was reached.
struct Write<K: Key, V: Value, E: LoadError> {
    remote: Arc<Remote<K, V, E>>,
    in_store: StoreWrite,
    to_remove: Option<Target<K>>,
}

pub(super) fn begin<K: Key, V: Value, E: LoadError>(
    remote: &Arc<Remote<K, V, E>>,
    target: Target<K>,
    action: Action<V>,
) -> Written {
    let (invalidation, key) = match &target {
        Target::Key(key) => match remote.name(key) {
            Ok(name) => (Invalidation::Key(name), Some(key.clone())),
            Err(error) => {
                if let Action::Insert(value, options) = action {
                    let terms =
                        remote.table.terms(key, &options, Some(remote.local_copy(Some(key))));
                    remote.table.insert(key, value, terms, None);
                }
                return Box::pin(std::future::ready(Err(error)));
            }
        },
        Target::Tag(tag) => (Invalidation::Tag(tag.clone()), None),
        Target::All => (Invalidation::Clear, None),
    };
    let to_remove = (!matches!(action, Action::Discard(_))).then_some(target);
    let write =
        Write { remote: Arc::clone(remote), in_store: remote.link.write(invalidation), to_remove };
    let (reporter, (done, result)) = (Arc::clone(remote.table.reporter()), oneshot::channel());
    let mut task = Box::pin(async move {
        if let Err(Err(unheard)) = done.send(write.run(action).await) {
            match key {
                Some(key) => reporter.report(&key, &Error::Store(unheard)),
                None => reporter.log(&Error::Store(unheard)),
            }
        }
    });
    // Polled here, it takes its turn in the order of the calls. It outlives the last handle.
    if runtime::is_available() && task.as_mut().now_or_never().is_none() {
        runtime::spawn(task);
    }
    let lost = || StoreError::new(StoreErrorKind::Unavailable, "the write has no tokio runtime");
    Box::pin(result.map(move |result| result.unwrap_or_else(|_| Err(lost()))))
}

impl<K: Key, V: Value, E: LoadError> Write<K, V, E> {
    async fn run(mut self, action: Action<V>) -> Result<(), StoreError> {
        if !matches!(action, Action::Discard(_))
            && let Some(result) =
                self.in_store.ready_or_overtaken(matches!(action, Action::Insert(..))).await
        {
            // The later write has made its change here too.
            self.to_remove = None;
            return result.inspect_err(|_| self.remote.count_error());
        }
        let result = match (action, &self.to_remove) {
            (Action::Insert(value, options), Some(Target::Key(key)))
                if self.remote.table.is_enabled() =>
            {
                return self.insert(key.clone(), value, options).await;
            }
            (Action::Discard(version), _) => self.in_store.discard(version).await,
            _ => self.in_store.invalidate().await,
        };
        result.inspect_err(|_| self.remote.count_error())
    }

    async fn insert(&mut self, key: K, value: V, options: InsertOptions) -> Result<(), StoreError> {
        let (remote, table) = (&self.remote, &self.remote.table);
        let (watch, name) = (table.watch(), remote.format.key(&key).ok());
        let listening = remote.listen_for(&key, name.as_deref());
        let life = table.entries().lifetimes().begin(remote.now(), options.ttl);
        let (trust, labels) =
            (remote.trust_for().await, Labels { ttl: options.ttl, tags: options.tags });
        let encoded = remote.encode(&value, life, &labels);
        let (copy, error) = match self.in_store.insert(&encoded.record).await {
            Ok(outcome) => {
                let refused = || StoreError::new(StoreErrorKind::Rejected, "it refused an insert");
                let stored = remote.stored(encoded, outcome);
                let (version, error) = stored.unwrap_or_else(|| (None, Some(refused())));
                (listening.copy(version, trust.from(life.born)), error)
            }
            Err(error) => {
                remote.count_error();
                let trust = remote.subscription.trust_for(remote.now()).unheard();
                (listening.copy(None, trust.from(remote.now())), Some(error))
            }
        };
        let tags = table.tags().join_all(&labels.tags, &key, Some(&watch));
        let terms =
            Terms { tags, copy: Some(remote.tagged(copy, &labels.tags)), ..Terms::new(life) };
        if catch::<_, E>(|| table.insert(&key, value, terms, Some(&watch))).is_ok() {
            self.to_remove = None;
        }
        error.map_or(Ok(()), Err)
    }
}

impl<K: Key, V: Value, E: LoadError> Drop for Write<K, V, E> {
    fn drop(&mut self) {
        // Owed first, so that no read copies the old value back after it is removed here.
        self.in_store.give_up();
        match self.to_remove.take() {
            Some(Target::Key(key)) => _ = self.remote.table.invalidate(&key),
            Some(Target::Tag(tag)) => self.remote.table.invalidate_tag(&tag),
            Some(Target::All) => self.remote.table.clear(),
            None => {}
        }
    }
}
