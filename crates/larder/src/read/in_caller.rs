//! `get_scoped` and `get_blocking`: reads whose loader runs inside the call.
//!
//! Their flight has an ordinary job, with a proxy for a loader. When the job would call that, the
//! proxy tells the caller to run the real one, and then waits for its result. If the caller is
//! gone, the flight is abandoned, and its waiters start over with loaders of their own.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use larder_store_error::{StoreError, StoreErrorKind};
use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::Read;
use super::launch::{Launch, Purpose, span_of, spawn};
use crate::bounds::{Key, LoadError, Value};
use crate::entries::NoHit;
use crate::error::{Error, catch};
use crate::flights::{Flight, Kind};
use crate::loads::{Call, Job, Loader, Loading, Started};
use crate::parts::Parts;
use crate::reading::Answer;
use crate::runtime::{self, block_on, race, sleep_while_running};
use crate::table::Begun;

/// A runtime that has not begun a task by then is taken to be one that nobody drives.
const RUNTIME_STALLED_AFTER: Duration = Duration::from_secs(5);

pub(crate) async fn read_scoped<K, V: Value, E: LoadError, Q>(
    parts: &Parts<K, V, E>,
    key: &Q,
    no_hit: NoHit,
    loader: impl Future<Output = Result<V, E>>,
) -> Result<V, Error<E>>
where
    K: Key + Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    let mut call = InCaller::new(parts, key, no_hit, Caller::Task);
    let turn = match poll_fn(|cx| call.poll_turn(cx)).await {
        Ok(turn) => turn,
        Err(answer) => return Ok(answer?.value),
    };
    let loaded = {
        let mut loader = pin!(loader);
        let loading = poll_fn(|cx| match turn.run(|| loader.as_mut().poll(cx)) {
            Ok(poll) => poll.map_err(|error| Error::Load(Arc::new(error))),
            Err(panic) => Poll::Ready(Err(panic)),
        });
        race(loading, poll_fn(|cx| call.poll_answer(cx))).await
    };
    match loaded {
        Ok(result) => _ = turn.result.send(result),
        Err(answer) => return Ok(answer?.value),
    }
    Ok(poll_fn(|cx| call.poll_answer(cx)).await?.value)
}

#[inline(never)]
pub(crate) fn read_blocking<K, V: Value, E: LoadError, Q>(
    parts: &Parts<K, V, E>,
    key: &Q,
    no_hit: NoHit,
    loader: impl FnOnce() -> Result<V, E>,
) -> Result<V, Error<E>>
where
    K: Key + Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    let runtime = parts.last_runtime.for_this_thread();
    let mut call = InCaller::new(parts, key, no_hit, Caller::Thread);
    let turn = match block_on(runtime.as_ref(), poll_fn(|cx| call.poll_turn(cx))) {
        Ok(turn) => turn,
        Err(answer) => return call.explain(answer),
    };
    let result = turn.run(loader).and_then(|it| it.map_err(|error| Error::Load(Arc::new(error))));
    let _ = turn.result.send(result.clone());
    let answer = block_on(runtime.as_ref(), poll_fn(|cx| call.poll_answer(cx)));
    match (turn.flight.state().outcome().and_then(|outcome| outcome.error()), answer) {
        // The flight ended without it, but a blocking loader is never cut short.
        (Some(Error::Timeout { .. } | Error::Abandoned { .. }), stand_in) => {
            result.or_else(|error| stand_in.map(|reading| reading.value).map_err(|_| error))
        }
        (_, answer) => Ok(answer?.value),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Caller {
    Task,
    Thread,
}

struct InCaller<'c, 'k, K, V, E, Q: ?Sized> {
    read: Read<'c, K, V, E>,
    key: &'k Q,
    launch: Launcher<K, V, E>,
}

struct Launcher<K, V, E> {
    caller: Caller,
    /// The job, if the caller drives it.
    job: Option<BoxFuture<'static, ()>>,
    /// For a thread whose job was given to a runtime: when to see whether that is being driven.
    start_check: Option<(Flight<K, V, E>, BoxFuture<'static, ()>)>,
    /// Until the proxy is polled.
    turn: Option<(oneshot::Receiver<()>, Turn<K, V, E>)>,
}

/// The caller's turn to run its loader.
struct Turn<K, V, E> {
    flight: Flight<K, V, E>,
    span: Span,
    result: oneshot::Sender<Result<V, Error<E>>>,
}

/// The answer comes in place of the turn if the caller need not load.
type TurnOrAnswer<K, V, E> = Result<Turn<K, V, E>, Answer<V, E>>;

impl<K, V, E> Turn<K, V, E> {
    fn run<T>(&self, loader: impl FnOnce() -> T) -> Result<T, Error<E>> {
        let state = self.flight.state();
        self.span.in_scope(|| state.load.run(state.errand(), || catch(loader)))
    }
}

impl<'c, 'k, K, V: Value, E: LoadError, Q> InCaller<'c, 'k, K, V, E, Q>
where
    K: Key + Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    fn new(parts: &'c Parts<K, V, E>, key: &'k Q, no_hit: NoHit, caller: Caller) -> Self {
        let launch = Launcher { caller, job: None, start_check: None, turn: None };
        Self { read: Read::new(parts, no_hit), key, launch }
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<TurnOrAnswer<K, V, E>> {
        if let Poll::Ready(answer) = self.poll_answer(cx) {
            return Poll::Ready(Err(answer));
        }
        let Some((called, _)) = &mut self.launch.turn else { return Poll::Pending };
        let is_called = ready!(Pin::new(called).poll(cx)).is_ok();
        // A proxy that is dropped unpolled leaves its flight to end in some other way.
        let turn = self.launch.turn.take().filter(|_| is_called);
        turn.map_or(Poll::Pending, |(_, turn)| Poll::Ready(Ok(turn)))
    }

    /// The job goes first, so that a result that has come is not taken for a timeout.
    fn poll_answer(&mut self, cx: &mut Context<'_>) -> Poll<Answer<V, E>> {
        loop {
            let had_launched = self.launch.job.is_some() || self.launch.start_check.is_some();
            self.launch.poll_job(self.read.parts, cx);
            let answer = self.read.poll(self.key, &mut self.launch, cx);
            let has_launched = self.launch.job.is_some() || self.launch.start_check.is_some();
            if answer.is_ready() || had_launched || !has_launched {
                return answer;
            }
        }
    }

    /// A thread's flight is abandoned only for want of a runtime to ask the shared store on.
    fn explain(&self, answer: Answer<V, E>) -> Result<V, Error<E>> {
        let flight = self.launch.start_check.as_ref().map(|(flight, _)| flight);
        let is_abandoned = |flight: &&Flight<K, V, E>| {
            let error = flight.state().outcome().and_then(|outcome| outcome.error());
            matches!(error, Some(Error::Abandoned { .. }))
        };
        let Some(flight) = flight.filter(is_abandoned) else { return Ok(answer?.value) };
        let cause = "get_blocking needs a tokio runtime that runs on another thread, to ask the \
            shared store; build the cache inside one, or call it from spawn_blocking";
        let error = Error::Store(StoreError::new(StoreErrorKind::Config, cause));
        let Ok(stale) = answer else { return Err(error) };
        self.read.parts.table.reporter().report(flight.key(), &error);
        Ok(stale.value)
    }
}

impl<K: Key, V: Value, E: LoadError> Launcher<K, V, E> {
    fn poll_job(&mut self, parts: &Parts<K, V, E>, cx: &mut Context<'_>) {
        self.job.take_if(|job| job.as_mut().poll(cx).is_ready());
        if let Some((flight, timer)) = &mut self.start_check
            && !flight.state().store.has_started()
            && timer.as_mut().poll(cx).is_ready()
        {
            parts.table.fail(flight, Error::Abandoned {});
        }
    }
}

impl<K: Key, V: Value, E: LoadError> Launch<K, V, E> for Launcher<K, V, E> {
    fn kind(&self) -> Kind {
        Kind::InCaller
    }

    fn launch(
        &mut self,
        parts: &Parts<K, V, E>,
        begun: Begun<'_, K, V, E>,
        purpose: Purpose,
    ) -> Option<Started> {
        let flights = [begun.flight().clone()];
        let span = span_of(parts, &flights, purpose);
        let ((call, called), (result, returned)) = (oneshot::channel(), oneshot::channel());
        let proxy = Loading::Proxy(Box::pin(async move {
            let _ = call.send(());
            returned.await.unwrap_or(Err(Error::Abandoned {}))
        }));
        let loader = Loader::Called(Call::new(&flights, |_| proxy));
        let job = Job::new(&parts.loads, begun, loader);
        let [flight] = flights;
        let turn = Turn { flight: flight.clone(), span: span.clone(), result };
        self.turn = Some((called, turn));
        parts.keep_running();

        // A lease has to be renewed, and a stalled caller's turn given back, whatever the caller does.
        let needs_a_task = match self.caller {
            _ if parts.fleet_to_ask().is_some() => true,
            Caller::Task => parts.loads.is_limited() && runtime::is_available(),
            Caller::Thread => false,
        };
        if !needs_a_task {
            let started = parts.loads.start(job.flights(), runtime::id());
            self.job = Some(Box::pin(job.run(started).instrument(span)));
            return Some(started);
        }
        if self.caller == Caller::Thread {
            let timer = sleep_while_running(RUNTIME_STALLED_AFTER).fuse();
            self.start_check = Some((flight, timer.boxed()));
        }
        Some(spawn(parts, job, span, purpose))
    }
}
