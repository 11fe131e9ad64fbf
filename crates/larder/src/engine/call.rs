//! One call of a loader.

use std::collections::HashMap;
use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use larder_clock::Tick;

use super::scope::{Notes, Scope};
use super::{Engine, Fault, Key, Value};
use crate::cycle::LoadId;
use crate::error::{Error, catch, contain};
use crate::flight::Flight;
use crate::runtime::timeout;
use crate::stored::Terms;

pub(super) type Loading<T, E> = BoxFuture<'static, Result<T, E>>;
type One<K, V, E> = dyn Fn(K, &mut Opener<'_, K, V, E>) -> Loading<V, E> + Send + Sync;
type Given<'a, K, V, E> = dyn FnMut(K, &mut Opener<'_, K, V, E>) -> Loading<V, E> + 'a;
type Many<K, V, E> =
    dyn Fn(Vec<K>, &mut Opener<'_, K, V, E>) -> Loading<Vec<(K, V)>, E> + Send + Sync;

/// A cache's own loader.
pub(crate) enum Loader<K, V, E> {
    One(Box<One<K, V, E>>),
    Batch(Box<Many<K, V, E>>),
}

/// Where a read's value is to come from, if it has to be loaded.
pub(super) enum Origin<'a, K, V, E> {
    /// The cache's own loader.
    Own,
    /// The loader of a `get_with`.
    Given(&'a mut Given<'a, K, V, E>),
}

impl<K, V, E> Origin<'_, K, V, E> {
    #[inline(always)]
    pub(super) fn take(&mut self) -> Self {
        mem::replace(self, Self::Own)
    }
}

/// Makes a loader's context on demand, so that a loader without one pays nothing for it.
pub(crate) struct Opener<'a, K, V, E> {
    pub(crate) engine: &'a Arc<Engine<K, V, E>>,
    flights: &'a [Flight<K, V, E>],
    scope: Option<Arc<Scope<K, V, E>>>,
}

impl<K: Key, V: Value, E: Fault> Opener<'_, K, V, E> {
    pub(crate) fn open(&mut self) -> Arc<Scope<K, V, E>> {
        let scope =
            Scope::new(self.flights.to_vec(), self.engine.register.watch(), self.engine.now());
        Arc::clone(self.scope.insert(Arc::new(scope)))
    }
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
    scope: Option<Arc<Scope<K, V, E>>>,
    /// Taken only if statistics are kept.
    pub(super) began: Option<Tick>,
}

pub(super) enum Returned<K, V, E> {
    One(Option<V>),
    Batch(Box<Unclaimed<K, V>>),
    Failed(Error<E>),
}

/// A batch's values. Any that are left over were not asked for.
pub(super) struct Unclaimed<K, V>(HashMap<K, V>);

impl<K, V> Drop for Unclaimed<K, V> {
    fn drop(&mut self) {
        self.0.drain().for_each(|entry| contain(|| drop(entry)));
    }
}

impl<K: Key, V: Value, E: Fault> Call<K, V, E> {
    /// Calls the loader for `flights`, of which there are several only for a batch loader.
    #[inline(always)]
    pub(super) fn begin(
        engine: &Arc<Engine<K, V, E>>,
        flights: &[Flight<K, V, E>],
        origin: Origin<'_, K, V, E>,
    ) -> Self {
        let (id, key) = (flights[0].state().load.id, flights[0].key());
        let mut opener = Opener { engine, flights, scope: None };
        let call = || match (origin, &engine.config.loader) {
            (Origin::Given(given), _) => Stage::One(given(key.clone(), &mut opener)),
            (_, Some(Loader::One(load))) => Stage::One(load(key.clone(), &mut opener)),
            (_, Some(Loader::Batch(load))) => {
                Stage::Batch(load(flights.iter().map(|f| f.key().clone()).collect(), &mut opener))
            }
            (_, None) => unreachable!("a cache without a loader has no call that needs one"),
        };
        let stage = id.run(|| catch(call)).unwrap_or_else(Stage::Failed);
        Self { id, stage, scope: opener.scope, began: None }
    }

    #[inline(always)]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Returned<K, V, E>> {
        let failed = |error| Returned::Failed(Error::Load(Arc::new(error)));
        let one = |value| Returned::One(Some(value));
        let batch =
            |values: Vec<_>| Returned::Batch(Box::new(Unclaimed(values.into_iter().collect())));
        let poll = || match &mut self.stage {
            Stage::One(future) => future.as_mut().poll(cx).map(|r| r.map_or_else(failed, one)),
            Stage::Batch(future) => future.as_mut().poll(cx).map(|r| r.map_or_else(failed, batch)),
            Stage::Failed(error) => Poll::Ready(Returned::Failed(error.clone())),
            Stage::Ended => Poll::Pending,
        };
        self.id.run(|| catch(poll)).unwrap_or_else(|panic| Poll::Ready(Returned::Failed(panic)))
    }

    /// Ends the call with what it returned, or with the error that cut it short.
    pub(super) fn end(
        &mut self,
        engine: &Engine<K, V, E>,
        returned: Returned<K, V, E>,
    ) -> Ended<K, V, E> {
        let now = self.finish(engine, matches!(returned, Returned::Failed(_)));
        Ended {
            returned,
            notes: self.scope.take().map_or_else(Vec::new, |scope| scope.close()),
            now,
        }
    }

    /// Drops the loader's future, counts the load, and returns the time of its end.
    #[inline(always)]
    pub(super) fn finish(&mut self, engine: &Engine<K, V, E>, has_failed: bool) -> Tick {
        self.drop_future();
        let now = engine.now();
        if let (Some(counters), Some(began)) = (&engine.config.counters, self.began) {
            counters.add_load(now.since(began), has_failed);
        }
        now
    }

    pub(super) fn has_context(&self) -> bool {
        self.scope.is_some()
    }
}

impl<K, V, E> Call<K, V, E> {
    #[inline(always)]
    fn drop_future(&mut self) {
        if !matches!(self.stage, Stage::Ended) {
            contain(|| drop(mem::replace(&mut self.stage, Stage::Ended)));
        }
    }
}

impl<K, V, E> Drop for Call<K, V, E> {
    #[inline(always)]
    fn drop(&mut self) {
        self.drop_future();
        if let Some(scope) = &self.scope {
            scope.close();
        }
    }
}

/// A call's result, to be shared out among its flights.
pub(crate) struct Ended<K, V, E> {
    returned: Returned<K, V, E>,
    /// The last flight's first. Empty if the loader took no context.
    notes: Vec<Notes<K>>,
    now: Tick,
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
    #[inline(always)]
    pub(crate) fn is_to_be_stored(&self) -> bool {
        self.notes.as_ref().is_none_or(|notes| !notes.do_not_store)
    }
}

impl<K: Key, V: Value, E: Fault> Ended<K, V, E> {
    /// Call once for each flight, in their order.
    #[inline(always)]
    pub(crate) fn share_of(
        &mut self,
        engine: &Engine<K, V, E>,
        key: &K,
    ) -> Result<Loaded<K, V>, Error<E>> {
        let mut notes = self.notes.pop().map(Box::new);
        let value = match &mut self.returned {
            Returned::One(value) => value.take(),
            Returned::Batch(values) => values.0.remove(key),
            Returned::Failed(error) => return Err(error.clone()),
        };
        let own_ttl = notes.as_ref().and_then(|notes| notes.ttl);
        let mut terms = Terms::plain(engine.config.lifetimes.begin(self.now, own_ttl));
        if let Some(notes) = &mut notes {
            terms.tags = mem::take(&mut notes.memberships);
        }
        Ok(Loaded { value, terms, notes })
    }
}

impl<K: Key, V: Value, E: Fault> Engine<K, V, E> {
    /// Sees a call through, within the limit on loads and the timeout. Without one, it calls the
    /// cache's own loader.
    pub(crate) async fn load(
        self: &Arc<Self>,
        flights: &[Flight<K, V, E>],
        mut call: Option<Call<K, V, E>>,
    ) -> Ended<K, V, E> {
        let mut began = call.as_ref().and_then(|call| call.began);
        let calling = poll_fn(|cx| {
            began = began.or_else(|| self.start_timing());
            let call = call.get_or_insert_with(|| Call::begin(self, flights, Origin::Own));
            call.began = began;
            call.poll(cx)
        });
        let (load, limit) = (&flights[0].state().load, self.config.limit.as_ref());
        let limited = async {
            match limit.zip(load.urge.as_deref()) {
                // Boxed, so that the loads of other caches do not carry its state.
                Some((limit, urge)) => Box::pin(limit.run(load.id, urge, calling)).await,
                None => calling.await,
            }
        };
        let returned = timeout(self.config.load_timeout, limited).await;
        let returned = returned.unwrap_or_else(|| Returned::Failed(self.timeout()));
        match &mut call {
            Some(call) => call.end(self, returned),
            None => Ended { returned, notes: Vec::new(), now: self.now() },
        }
    }

    #[inline(always)]
    pub(super) fn start_timing(&self) -> Option<Tick> {
        self.config.counters.as_ref().map(|_| self.now())
    }

    pub(super) fn timeout(&self) -> Error<E> {
        Error::Timeout { after: self.config.load_timeout }
    }

    /// The time after which a flight that has not landed never will.
    pub(super) fn longest_flight(&self) -> Duration {
        let overhead = self.config.tier.as_ref().map_or(Duration::ZERO, |tier| tier.overhead());
        self.config.load_timeout.saturating_add(overhead)
    }
}
