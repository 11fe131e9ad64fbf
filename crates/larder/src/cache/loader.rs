//! The loaders that users hand over, as the read path calls them.

use std::sync::Arc;

use futures_util::TryFutureExt;
use tracing::Span;

use super::{Cache, Load};
use crate::bounds::{Key, LoadError, Value};
use crate::flights::Flight;
use crate::loads::{Call, Gather, Gathered, Gatherer, Loader, Loading, Member, OwnOrigin, Scope};
use crate::parts::Parts;
use crate::read::Origin;

type Boxed<K, V, E> = dyn Fn(Request<'_, K, V, E>) -> Loading<K, V, E> + Send + Sync;

/// The loader of a cache, or of a handle from [`with_loader`](Cache::with_loader).
pub(crate) struct OwnLoader<K, V, E> {
    call: Box<Boxed<K, V, E>>,
    /// Only a batch loader has one.
    gatherer: Option<Box<dyn Gather<K, V, E>>>,
}

/// What a loader is called for. It makes a context on demand, so that a loader without one pays
/// nothing for it.
pub(crate) struct Request<'a, K, V, E> {
    parts: &'a Arc<Parts<K, V, E>>,
    loader: Option<&'a Arc<OwnLoader<K, V, E>>>,
    flights: &'a [Flight<K, V, E>],
    scope: &'a mut Option<Arc<Scope<K, V, E>>>,
}

impl<K: Key, V: Value, E: LoadError> Request<'_, K, V, E> {
    pub(crate) fn key(&self) -> K {
        self.flights[0].key().clone()
    }

    pub(crate) fn keys(&self) -> Vec<K> {
        self.flights.iter().map(|flight| flight.key().clone()).collect()
    }

    pub(crate) fn context<L>(self) -> Load<K, V, E, L> {
        let scope = self.scope.insert(Scope::new(self.flights, &self.parts.table));
        Load::new(Cache::lent(self.parts, self.loader), Arc::clone(scope), self.flights.len())
    }
}

impl<K: Key, V: Value, E: LoadError> OwnLoader<K, V, E> {
    pub(crate) fn one<Fut>(
        call: impl Fn(Request<'_, K, V, E>) -> Fut + Send + Sync + 'static,
    ) -> Arc<Self>
    where
        Fut: Future<Output = Result<V, E>> + Send + 'static,
    {
        let call: Box<Boxed<K, V, E>> =
            Box::new(move |request| Loading::One(Box::pin(call(request))));
        Arc::new(Self { call, gatherer: None })
    }

    pub(crate) fn batch<Fut, I>(
        call: impl Fn(Request<'_, K, V, E>) -> Fut + Send + Sync + 'static,
    ) -> Arc<Self>
    where
        Fut: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item = (K, V)>,
    {
        let call: Box<Boxed<K, V, E>> = Box::new(move |request| {
            Loading::Batch(Box::pin(call(request).map_ok(|values| values.into_iter().collect())))
        });
        Arc::new(Self { call, gatherer: Some(Box::new(Gatherer::default())) })
    }

    pub(crate) fn is_batched(&self) -> bool {
        self.gatherer.is_some()
    }
}

impl<K: Key, V: Value, E: LoadError, L> Cache<K, V, E, L> {
    #[inline]
    fn call_with(
        &self,
        flights: &[Flight<K, V, E>],
        loader: impl FnOnce(Request<'_, K, V, E>) -> Loading<K, V, E>,
    ) -> Call<K, V, E> {
        let (parts, own) = (&self.parts, self.loader.as_ref());
        Call::new(flights, |scope| loader(Request { parts, loader: own, flights, scope }))
    }

    pub(super) fn own_loader(&self) -> &OwnLoader<K, V, E> {
        self.loader.as_ref().expect("a cache without a loader has no call that needs one")
    }

    pub(super) fn refresh_loader(&self, is_alone: bool) -> Loader<K, V, E> {
        let origin = self.share();
        if self.gathers() && !is_alone {
            Loader::Gathered(origin)
        } else {
            Loader::Deferred(origin)
        }
    }

    #[inline]
    fn gathers(&self) -> bool {
        self.own_loader().is_batched() && self.parts.loads.has_batch_window()
    }
}

impl<K: Key, V: Value, E: LoadError, L> OwnOrigin<K, V, E> for Cache<K, V, E, L> {
    #[inline]
    fn call(&self, flights: &[Flight<K, V, E>]) -> Call<K, V, E> {
        self.call_with(flights, &self.own_loader().call)
    }

    fn share(&self) -> Arc<dyn OwnOrigin<K, V, E>> {
        Arc::new(Cache::<K, V, E>::lent(&self.parts, self.loader.as_ref()))
    }

    fn gather(&self, member: Member<K, V, E>) -> Gathered {
        let gatherer = self.own_loader().gatherer.as_ref();
        gatherer.expect("only a batch loader gathers keys").add(&self.parts.loads, self, member)
    }

    fn span_of(&self, batch: &[Flight<K, V, E>], is_awaited: bool) -> Span {
        let (tracer, first) = (&self.parts.tracer, batch[0].key());
        match is_awaited {
            true => tracer.load(first, batch.len()).or_current(),
            false => tracer.refresh(first, batch.len()),
        }
    }
}

impl<K: Key, V: Value, E: LoadError, L> Origin<K, V, E> for &Cache<K, V, E, L> {
    #[inline]
    fn call(&mut self, flights: &[Flight<K, V, E>]) -> Call<K, V, E> {
        OwnOrigin::call(*self, flights)
    }

    fn defer(&mut self, _: &[Flight<K, V, E>]) -> Loader<K, V, E> {
        Loader::Deferred(self.share())
    }

    #[inline]
    fn gathering(&self) -> Option<&dyn OwnOrigin<K, V, E>> {
        self.gathers().then_some(*self)
    }
}

/// A loader that comes with one read.
pub(crate) struct Given<'c, K, V, E, L, F> {
    cache: &'c Cache<K, V, E, L>,
    /// For the first flight that the read begins. A leader never starts over, so it is the last.
    loader: Option<F>,
}

impl<'c, K, V, E, L, F> Given<'c, K, V, E, L, F> {
    #[inline]
    pub(crate) fn new(cache: &'c Cache<K, V, E, L>, loader: F) -> Self
    where
        F: FnOnce(Request<'_, K, V, E>) -> Loading<K, V, E>,
    {
        Self { cache, loader: Some(loader) }
    }
}

impl<K: Key, V: Value, E: LoadError, L, F> Origin<K, V, E> for Given<'_, K, V, E, L, F>
where
    F: FnOnce(Request<'_, K, V, E>) -> Loading<K, V, E>,
{
    #[inline]
    fn call(&mut self, flights: &[Flight<K, V, E>]) -> Call<K, V, E> {
        self.cache.call_with(flights, self.loader.take().expect("a read begins one flight at most"))
    }
}
