//! The errors that `error_ttl` keeps.
//!
//! Their map knows neither the key's type nor the error's, so it is compiled once and not for each
//! type of cache.

use std::any::Any;
use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use larder_clock::Tick;
use larder_fifo::Eviction;
use larder_random::RandomState;

use super::any_key::{AnyKey, KeyLike, Sought, is};
use super::copies::{Copies, LocalCopy};
use super::{Ageing, Change, Entries, Entry, RemovalCause, Settings, Sweeper, Tagged, Terms, Time};
use crate::bounds::{Key, LoadError};
use crate::error::Error;
use crate::observe::Counters;

/// How many are kept at most.
const MOST_ERRORS: usize = 65_536;

/// A [`Failed`].
type Erased = Arc<dyn Any + Send + Sync>;

/// An error, with its key and what it depends on.
pub(crate) struct Failed<K: Key, E> {
    key: K,
    error: Error<E>,
    tags: Vec<Tagged<K>>,
    copy: Option<(Arc<Copies<K>>, LocalCopy)>,
}

impl<K: Key, E> Failed<K, E> {
    /// In front of a shared store, it is trusted as `copy` says, as one of the copies of `entries`.
    pub(crate) fn new<V>(
        (key, error): (K, Error<E>),
        tags: Vec<Tagged<K>>,
        copy: Option<LocalCopy>,
        entries: &Entries<K, V>,
    ) -> Self {
        let copy = entries.copies.clone().zip(copy);
        copy.as_ref().inspect(|(copies, copy)| copies.add(&key, copy));
        Self { key, error, tags, copy }
    }

    fn is_visible(&self, now: Tick) -> bool {
        !self.tags.iter().any(Tagged::is_invalidated)
            && self.copy.as_ref().is_none_or(|(copies, copy)| copies.is_trusted(copy, now))
    }
}

impl<K: Key, E> Drop for Failed<K, E> {
    fn drop(&mut self) {
        self.copy.as_ref().inspect(|(copies, copy)| copies.remove(&self.key, copy));
    }
}

/// An error on its way in, by the three steps of a [`Change`].
pub(crate) struct NewError(Box<(AnyKey, Change<AnyKey, Erased>)>);

/// An error that was taken out, to be [disposed of](Errors::dispose) outside every lock.
pub(crate) struct TakenError(Box<Entry<AnyKey, Erased>>);

pub(crate) struct Errors {
    hasher: RandomState,
    entries: Arc<Entries<AnyKey, Erased>>,
}

impl Errors {
    /// `None` if errors are kept for no time.
    pub(crate) fn new(ttl: Duration, time: &Time, sweeper: &Arc<Sweeper>) -> Option<Self> {
        let settings = Settings {
            ageing: Ageing::new(ttl, Some(Duration::ZERO)),
            daily: None,
            eviction: Eviction::Fifo,
            capacity: MOST_ERRORS,
            max_weight: u64::MAX,
            ttl_from: None,
            weigher: None,
            on_removal: None,
            is_sampled: false,
        };
        (!ttl.is_zero()).then(|| Self {
            hasher: RandomState::new(),
            entries: Entries::new(settings, time, None, Counters::default(), Arc::clone(sweeper)),
        })
    }

    /// The key's error, unless it has expired or cannot be trusted.
    #[cold]
    pub(crate) fn peek<K, E: LoadError, Q>(&self, key: &Q) -> Option<Error<E>>
    where
        K: Key + Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let mut error = None;
        let sought = Sought { hash: self.hasher.hash_one(key), is: &|held| is::<K, Q>(held, key) };
        self.look(&sought, &mut |failed, now| {
            if let Some(failed) = failed.downcast_ref::<Failed<K, E>>()
                && failed.is_visible(now)
            {
                error = Some(failed.error.clone());
            }
        });
        error
    }

    fn look(&self, key: &dyn KeyLike, look: &mut dyn FnMut(&dyn Any, Tick)) {
        self.entries.inspect(key, |entry, _| look(&*entry.value().value, self.entries.now()));
    }

    pub(crate) fn prepare<K: Key, E: LoadError>(&self, failed: Failed<K, E>) -> NewError {
        self.prepare_erased(
            AnyKey::new(failed.key.clone(), self.hasher.hash_one(&failed.key)),
            Arc::new(failed),
        )
    }

    fn prepare_erased(&self, key: AnyKey, failed: Erased) -> NewError {
        let mut terms = Terms::new(self.entries.lifetimes().begin(self.entries.now(), None));
        let mut change = Change::removal();
        self.entries.prepare(&mut change, &key, failed, &mut terms);
        NewError(Box::new((key, change)))
    }

    pub(crate) fn apply(&self, NewError(new): &mut NewError) {
        self.entries.apply(&new.0, &mut new.1, true);
    }

    pub(crate) fn finish(&self, NewError(mut new): NewError) {
        self.entries.finish(&mut new.1);
    }

    #[cold]
    pub(crate) fn take<K: Key + Borrow<Q>, Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<TakenError> {
        self.take_erased(&Sought {
            hash: self.hasher.hash_one(key),
            is: &|held| is::<K, Q>(held, key),
        })
    }

    fn take_erased(&self, key: &dyn KeyLike) -> Option<TakenError> {
        self.entries.take_if(key, |_| true).map(|entry| TakenError(Box::new(entry)))
    }

    pub(crate) fn take_all(&self) -> Box<dyn Iterator<Item = TakenError>> {
        Box::new(self.entries.take_all().map(|entry| TakenError(Box::new(entry))))
    }

    /// Nobody is told of it, so the cause does not matter.
    pub(crate) fn dispose(&self, TakenError(entry): TakenError) {
        self.entries.dispose(*entry, RemovalCause::Invalidated);
    }

    pub(crate) fn next_expiry(&self) -> Tick {
        self.entries.next_expiry()
    }

    /// Frees a few that have expired, and tells whether any was due.
    pub(crate) fn sweep(&self, now: Tick) -> bool {
        self.entries.sweep(now).is_some()
    }
}
