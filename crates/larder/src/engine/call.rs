//! One call of a loader.

use std::collections::HashMap;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use larder_clock::Tick;

use super::scope::{Notes, Scope};
use super::{Engine, Fault, Key, Value};
use crate::cycle::LoadId;
use crate::error::{Error, catch, contain};
use crate::flight::Flight;
use crate::stored::Terms;

type Loading<T, E> = BoxFuture<'static, Result<T, E>>;
type One<K, V, E> = dyn Fn(K, &mut Opener<'_, K, V, E>) -> Loading<V, E> + Send + Sync;
type Once<K, V, E> = dyn FnOnce(K, &mut Opener<'_, K, V, E>) -> Loading<V, E> + Send;
type Many<K, V, E> =
    dyn Fn(Vec<K>, &mut Opener<'_, K, V, E>) -> Loading<Vec<(K, V)>, E> + Send + Sync;

/// A cache's own loader.
pub(crate) enum Loader<K, V, E> {
    One(Box<One<K, V, E>>),
    Batch(Box<Many<K, V, E>>),
}

/// Where a load's value is to come from.
pub(crate) enum Origin<K, V, E> {
    /// The cache's own loader.
    Own,
    /// The loader of a `get_with`.
    Given(Box<Once<K, V, E>>),
    /// A call that its first caller has already polled.
    Begun(Box<Call<K, V, E>>),
}

impl<K, V, E> Origin<K, V, E> {
    pub(crate) fn take(&mut self) -> Self {
        mem::replace(self, Self::Own)
    }
}

/// Makes a loader's context on demand, so that a loader without one pays nothing for it.
pub(crate) struct Opener<'a, K, V, E> {
    pub(crate) engine: &'a Arc<Engine<K, V, E>>,
    flights: &'a [Flight<K, V, E>],
    scope: Option<Arc<Scope<K>>>,
}

impl<K: Key, V: Value, E: Fault> Opener<'_, K, V, E> {
    pub(crate) fn open(&mut self) -> Arc<Scope<K>> {
        Arc::clone(self.scope.insert(Arc::new(Scope::new(self.engine, self.flights))))
    }
}

/// One key's share of a successful call.
pub(crate) struct Loaded<K, V> {
    /// `None` if the batch loader left the key out.
    pub(crate) value: Option<V>,
    pub(crate) terms: Terms<K>,
    /// What the loader said through its context.
    pub(crate) notes: Option<Box<Notes<K>>>,
}

impl<K, V> Loaded<K, V> {
    pub(crate) fn is_to_be_stored(&self) -> bool {
        self.notes.as_ref().is_none_or(|notes| !notes.do_not_store)
    }

    /// Whether a tag that it has, or was derived from, has been invalidated since its load began.
    #[inline]
    pub(crate) fn is_beaten(&self) -> bool {
        self.notes.as_ref().is_some_and(|notes| notes.is_beaten())
    }
}

pub(crate) enum Returned<K, V> {
    One(Option<V>),
    Batch(HashMap<K, V>),
}

enum Stage<K, V, E> {
    One(Loading<V, E>),
    Batch(Loading<Vec<(K, V)>, E>),
    Failed(Error<E>),
    Ended,
}

/// A loader's future. Its panics are caught, and its reads are known to be this load's.
pub(crate) struct Call<K, V, E> {
    id: LoadId,
    stage: Stage<K, V, E>,
    scope: Option<Arc<Scope<K>>>,
    /// Taken only if statistics are kept.
    began: Option<Tick>,
}

impl<K: Key, V: Value, E: Fault> Call<K, V, E> {
    /// Calls the loader for `flights`, of which there are several only for a batch loader.
    #[inline]
    pub(super) fn begin(
        engine: &Arc<Engine<K, V, E>>,
        flights: &[Flight<K, V, E>],
        origin: Origin<K, V, E>,
    ) -> Self {
        let given = match origin {
            Origin::Begun(call) => return *call,
            Origin::Given(given) => Some(given),
            Origin::Own => None,
        };
        let began = engine.config.counters.as_ref().map(|_| engine.now());
        let (id, key) = (flights[0].state().load.id, flights[0].key());
        let mut opener = Opener { engine, flights, scope: None };
        let call = || match (given, &engine.config.loader) {
            (Some(given), _) => Stage::One(given(key.clone(), &mut opener)),
            (None, Some(Loader::One(load))) => Stage::One(load(key.clone(), &mut opener)),
            (None, Some(Loader::Batch(load))) => {
                Stage::Batch(load(flights.iter().map(|f| f.key().clone()).collect(), &mut opener))
            }
            (None, None) => unreachable!("a cache without a loader has no call that needs one"),
        };
        let stage = id.run(|| catch(call)).unwrap_or_else(Stage::Failed);
        Self { id, stage, scope: opener.scope, began }
    }

    /// Ends the call with what it returned, or with the error that cut it short. The function that
    /// comes back gives each flight its share, in their order.
    #[inline]
    pub(super) fn end<'a>(
        mut self,
        engine: &'a Engine<K, V, E>,
        mut returned: Result<Returned<K, V>, Error<E>>,
    ) -> impl FnMut(&K) -> Result<Loaded<K, V>, Error<E>> + 'a {
        let mut notes = self.scope.take().map(|scope| scope.close().into_iter());
        let now = engine.now();
        if let (Some(counters), Some(began)) = (&engine.config.counters, self.began) {
            counters.add_load(now.since(began), returned.is_err());
        }
        move |key| {
            let mut notes = notes.as_mut().and_then(Iterator::next).map(Box::new);
            let value = match &mut returned {
                Ok(Returned::One(value)) => value.take(),
                Ok(Returned::Batch(values)) => values.remove(key),
                Err(error) => return Err(error.clone()),
            };
            let own_ttl = notes.as_ref().and_then(|notes| notes.ttl);
            let mut terms = Terms::plain(engine.config.lifetimes.begin(now, own_ttl));
            if let Some(notes) = &mut notes {
                terms.tags = mem::take(&mut notes.memberships);
            }
            Ok(Loaded { value, terms, notes })
        }
    }
}

impl<K, V, E> Unpin for Call<K, V, E> {}

impl<K: Key, V: Value, E: Fault> Future for Call<K, V, E> {
    type Output = Result<Returned<K, V>, Error<E>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let (id, failed) = (self.id, |error| Error::Load(Arc::new(error)));
        let poll = || match &mut self.stage {
            Stage::One(future) => {
                future.as_mut().poll(cx).map_ok(|value| Returned::One(Some(value))).map_err(failed)
            }
            Stage::Batch(future) => {
                let by_key = |values: Vec<_>| Returned::Batch(values.into_iter().collect());
                future.as_mut().poll(cx).map_ok(by_key).map_err(failed)
            }
            Stage::Failed(error) => Poll::Ready(Err(error.clone())),
            Stage::Ended => Poll::Pending,
        };
        id.run(|| catch(poll)).unwrap_or_else(|panic| Poll::Ready(Err(panic)))
    }
}

impl<K, V, E> Drop for Call<K, V, E> {
    #[inline]
    fn drop(&mut self) {
        if let Some(scope) = &self.scope {
            scope.close();
        }
        contain(|| drop(mem::replace(&mut self.stage, Stage::Ended)));
    }
}
