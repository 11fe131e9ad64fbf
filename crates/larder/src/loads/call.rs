//! One call of a loader.

use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use larder_clock::Tick;
use larder_random::HashMap;

use super::scope::{Labels, Notes, Scope};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::{Entries, Terms};
use crate::error::{Error, catch, contain};
use crate::flights::Flight;
use crate::nesting::{Errand, LoadHandle};
use crate::reading::Source;
use crate::table::Landing;

/// What a loader returned when it was called.
pub(crate) enum Loading<K, V, E> {
    One(BoxFuture<'static, Result<V, E>>),
    Batch(BoxFuture<'static, Result<Vec<(K, V)>, E>>),
    /// Stands for a loader that runs inside its caller, or that panicked when it was called.
    Proxy(BoxFuture<'static, Result<V, Error<E>>>),
}

/// A loader's future. Its panics are caught, and its reads are known to be this load's.
pub(crate) struct Call<K, V, E> {
    load: LoadHandle,
    /// `None` once it has been dropped.
    loading: Option<Loading<K, V, E>>,
    pub(super) scope: Option<Arc<Scope<K, V, E>>>,
    /// That of all its flights, when it was made.
    errand: Errand,
}

impl<K: Key, V: Value, E: LoadError> Call<K, V, E> {
    /// Calls `loader` for `flights`, of which there are several only for a batch loader. If it takes
    /// a context, it leaves the scope of that in its argument.
    #[inline]
    pub(crate) fn new(
        flights: &[Flight<K, V, E>],
        loader: impl FnOnce(&mut Option<Arc<Scope<K, V, E>>>) -> Loading<K, V, E>,
    ) -> Self {
        let (load, mut scope) = (flights[0].state().load.or_batch().clone(), None);
        let errand =
            flights.iter().map(|it| it.state().errand()).fold(Errand::default(), Errand::and);
        let loading = load.run(errand, || catch(|| loader(&mut scope)));
        let failed = |panic| Loading::Proxy(Box::pin(std::future::ready(Err(panic))));
        Self { load, loading: Some(loading.unwrap_or_else(failed)), scope, errand }
    }

    /// `first` is the errand that its first flight has by now.
    #[inline]
    pub(super) fn poll(
        &mut self,
        first: Errand,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Values<K, V>, Error<E>>> {
        let failed = |error| Error::Load(Arc::new(error));
        let one = |value| Values::One(Some(value));
        let batch =
            |values: Vec<_>| Values::Batch(Box::new(Unclaimed(values.into_iter().collect())));
        let poll = || match &mut self.loading {
            Some(Loading::One(future)) => future.as_mut().poll(cx).map_ok(one).map_err(failed),
            Some(Loading::Batch(future)) => future.as_mut().poll(cx).map_ok(batch).map_err(failed),
            Some(Loading::Proxy(future)) => future.as_mut().poll(cx).map_ok(one),
            None => Poll::Pending,
        };
        let errand =
            Errand { callers: first.callers.max(self.errand.callers), ..first.and(self.errand) };
        self.load.run(errand, || catch(poll)).unwrap_or_else(|panic| Poll::Ready(Err(panic)))
    }
}

impl<K, V, E> Call<K, V, E> {
    /// Drops the loader's future, and returns its notes, the last flight's first.
    #[inline]
    pub(super) fn end(&mut self) -> Vec<Notes<K>> {
        if let Some(loading) = self.loading.take() {
            contain(|| drop(loading));
        }
        self.scope.take().map_or_else(Vec::new, |scope| scope.close())
    }
}

impl<K, V, E> Drop for Call<K, V, E> {
    #[inline]
    fn drop(&mut self) {
        self.end();
    }
}

pub(super) enum Values<K, V> {
    One(Option<V>),
    Batch(Box<Unclaimed<K, V>>),
}

/// A batch's values. Any that are left over were not asked for.
pub(super) struct Unclaimed<K, V>(HashMap<K, V>);

impl<K, V> Drop for Unclaimed<K, V> {
    fn drop(&mut self) {
        self.0.drain().for_each(|entry| contain(|| drop(entry)));
    }
}

/// A call's result, to be shared out among its flights.
pub(crate) struct Returned<K, V, E> {
    pub(super) values: Result<Values<K, V>, Error<E>>,
    /// The last flight's first. Empty if the loader took no context.
    pub(super) notes: Vec<Notes<K>>,
    pub(super) ended: Tick,
    /// False if the load never had a turn, or timed out with most of its time spent on the queue.
    pub(crate) has_begun: bool,
}

impl<K: Key, V: Value, E: LoadError> Returned<K, V, E> {
    pub(super) fn failed(error: Error<E>, has_begun: bool) -> Self {
        Self { values: Err(error), notes: Vec::new(), ended: Tick::PAST, has_begun }
    }

    /// One key's share, to be taken elsewhere. Call once for each flight, in their order.
    pub(super) fn split_off(&mut self, key: &K) -> Self {
        let values = match &mut self.values {
            Ok(Values::One(value)) => Ok(Values::One(value.take())),
            Ok(Values::Batch(values)) => Ok(Values::One(values.0.remove(key))),
            Err(error) => Err(error.clone()),
        };
        Self { values, notes: self.notes.pop().into_iter().collect(), ..*self }
    }

    /// A copy of one key's value, for a flight that is not among the call's.
    pub(super) fn copy_for(&self, key: &K) -> Self {
        let values = match &self.values {
            Ok(Values::One(value)) => catch(|| Values::One(value.clone())),
            Ok(Values::Batch(values)) => catch(|| Values::One(values.0.get(key).cloned())),
            Err(error) => Err(error.clone()),
        };
        Self { values, notes: Vec::new(), ..*self }
    }

    /// One key's share. Call once for each flight, in their order.
    #[inline]
    pub(crate) fn take(
        &mut self,
        flight: &Flight<K, V, E>,
        entries: &Entries<K, V>,
    ) -> Result<(Landing<K, V>, Labels), Error<E>> {
        let (key, is_to_be_kept) = (flight.key(), !flight.state().is_not_to_be_kept.is_set());
        let mut notes = self.notes.pop().unwrap_or_default();
        let value = match &mut self.values {
            Ok(Values::One(value)) => value.take(),
            Ok(Values::Batch(values)) => values.0.remove(key),
            Err(error) => return Err(error.clone()),
        };
        if let Some(value) = value.as_ref().filter(|_| is_to_be_kept) {
            notes.labels.ttl = catch(|| entries.ttl_of(key, value, notes.labels.ttl))?;
        }
        let life = entries.lifetimes().begin(self.ended, notes.labels.ttl);
        let landing = Landing {
            value,
            terms: Terms { tags: mem::take(&mut notes.tags), ..Terms::new(life) },
            is_to_be_kept,
            source: Source::Loader,
            good_until: Tick::NEVER,
        };
        Ok((landing, notes.labels))
    }
}
