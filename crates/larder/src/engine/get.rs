//! The future of `get`: a quick look, and only if that leaves a doubt, the whole read.
//!
//! It is written by hand so that a hit is inlined into its caller. An `async fn` is polled through
//! a call that passes the key and the value in memory, which can double the time of a hit.

use std::borrow::Borrow;
use std::future::poll_fn;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::call::{Loading, Opener, Origin};
use super::look::Doubt;
use super::read::{Progress, Waiting};
use super::reader::Answer;
use super::{Engine, Fault, Key, Value};
use crate::error::Error;

/// The two lifetimes are apart, and `F` has none, so that callers can return it as they could the
/// future of an `async fn`.
pub(crate) struct Get<'e, 'k, K, V, E, Q: ?Sized, F> {
    engine: &'e Arc<Engine<K, V, E>>,
    key: &'k Q,
    /// For the first flight that the read begins. A leader never starts over, so it is the last.
    loader: Option<F>,
    waiting: Option<Waiting<'e, V, E>>,
}

type NoLoader<K, V, E> = fn(K, &mut Opener<'_, K, V, E>) -> Loading<V, E>;

/// The loader is only ever moved and called.
impl<K, V, E, Q: ?Sized, F> Unpin for Get<'_, '_, K, V, E, Q, F> {}

impl<K, V, E> Engine<K, V, E> {
    /// A read through the cache's own loader.
    #[inline(always)]
    pub(crate) fn get<'e, 'k, Q: ?Sized>(
        self: &'e Arc<Self>,
        key: &'k Q,
    ) -> Get<'e, 'k, K, V, E, Q, NoLoader<K, V, E>> {
        Get { engine: self, key, loader: None, waiting: None }
    }

    #[inline(always)]
    pub(crate) fn get_with<'e, 'k, Q: ?Sized, F>(
        self: &'e Arc<Self>,
        key: &'k Q,
        loader: F,
    ) -> Get<'e, 'k, K, V, E, Q, F>
    where
        F: FnOnce(K, &mut Opener<'_, K, V, E>) -> Loading<V, E>,
    {
        Get { engine: self, key, loader: Some(loader), waiting: None }
    }
}

impl<K, V, E, Q, F> Future for Get<'_, '_, K, V, E, Q, F>
where
    K: Key + Borrow<Q>,
    V: Value,
    E: Fault,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    F: FnOnce(K, &mut Opener<'_, K, V, E>) -> Loading<V, E>,
{
    type Output = Result<V, Error<E>>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let doubt = match self.waiting {
            Some(_) => Doubt::Unjudged,
            None => match self.engine.glance(self.key) {
                Ok(value) => return Poll::Ready(Ok(value)),
                Err(doubt) => doubt,
            },
        };
        self.poll_value(doubt, cx).map_err(|error| *error)
    }
}

impl<K, V, E, Q, F> Get<'_, '_, K, V, E, Q, F>
where
    K: Key + Borrow<Q>,
    V: Value,
    E: Fault,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    F: FnOnce(K, &mut Opener<'_, K, V, E>) -> Loading<V, E>,
{
    /// The read without its quick look, for a caller that has taken one or wants the value's age.
    pub(crate) fn in_full(mut self, doubt: Doubt) -> impl Future<Output = Answer<V, E>> {
        poll_fn(move |cx| self.poll_answer(doubt, cx))
    }

    /// The error is boxed so that a small value comes back in registers, where a hit leaves it.
    #[inline(never)]
    fn poll_value(&mut self, doubt: Doubt, cx: &mut Context<'_>) -> Poll<Result<V, Box<Error<E>>>> {
        self.poll_answer(doubt, cx).map_ok(|reading| reading.value).map_err(Box::new)
    }

    /// A reader takes each kind of step at most three times, so this ends.
    #[inline(always)]
    fn poll_answer(&mut self, doubt: Doubt, cx: &mut Context<'_>) -> Poll<Answer<V, E>> {
        loop {
            let has_loader = self.loader.is_some();
            let mut given = |key, opener: &mut Opener<'_, K, V, E>| {
                self.loader.take().expect("a read begins one flight at most")(key, opener)
            };
            let origin = if has_loader { Origin::Given(&mut given) } else { Origin::Own };
            let progress = match &mut self.waiting {
                None => self.engine.read(self.key, doubt, origin),
                Some(waiting) => match ready!(waiting.as_mut().poll(cx)) {
                    Ok(answer) => return Poll::Ready(answer),
                    Err(reader) => self.engine.read_on(self.key, reader, origin, None),
                },
            };
            match progress {
                Progress::Answered(answer) => return Poll::Ready(answer),
                Progress::Waiting(waiting) => self.waiting = Some(waiting),
            }
        }
    }
}
