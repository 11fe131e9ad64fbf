//! The future of `get`: a quick look, and only if that leaves a doubt, the whole read.
//!
//! It is written by hand so that a hit is inlined into its caller. An `async fn` is polled through
//! a call that passes the key and the value in memory, which can double the time of a hit.

use std::borrow::Borrow;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, Either};

use super::call::Origin;
use super::look::Doubt;

use super::reader::Answer;
use super::{Engine, Fault, Key, Value};
use crate::error::Error;

pub(crate) struct Get<'a, K, V, E, Q: ?Sized, F> {
    engine: &'a Arc<Engine<K, V, E>>,
    key: &'a Q,
    /// Not called for a hit, which therefore allocates nothing.
    origin: Option<F>,
    waiting: Option<BoxFuture<'a, Answer<V, E>>>,
}

/// `origin` is only ever moved and called.
impl<K, V, E, Q: ?Sized, F> Unpin for Get<'_, K, V, E, Q, F> {}

impl<'a, K, V, E, Q, F> Get<'a, K, V, E, Q, F>
where
    K: Key + Borrow<Q>,
    V: Value,
    E: Fault,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    F: FnOnce() -> Origin<'a, K, V, E>,
{
    #[inline(always)]
    pub(crate) fn new(engine: &'a Arc<Engine<K, V, E>>, key: &'a Q, origin: F) -> Self {
        Self { engine, key, origin: Some(origin), waiting: None }
    }

    #[inline(never)]
    fn read(&mut self, doubt: Doubt, cx: &mut Context<'_>) -> Slow<V, E> {
        let origin = self.origin.take().expect("a future is not polled after it has ended");
        match self.engine.read(self.key, doubt, origin()) {
            Either::Left(answer) => Poll::Ready(shrink(answer.into_inner())),
            Either::Right(waiting) => wait(self.waiting.insert(waiting), cx),
        }
    }
}

/// The error is boxed so that a small value comes back in registers, as that of a hit stays in them.
type Slow<V, E> = Poll<Result<V, Box<Error<E>>>>;

#[inline(always)]
fn shrink<V, E>(answer: Answer<V, E>) -> Result<V, Box<Error<E>>> {
    answer.map(|reading| reading.value).map_err(Box::new)
}

#[inline(never)]
fn wait<V, E>(waiting: &mut BoxFuture<'_, Answer<V, E>>, cx: &mut Context<'_>) -> Slow<V, E> {
    waiting.as_mut().poll(cx).map(shrink)
}

impl<'a, K, V, E, Q, F> Future for Get<'a, K, V, E, Q, F>
where
    K: Key + Borrow<Q>,
    V: Value,
    E: Fault,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    F: FnOnce() -> Origin<'a, K, V, E>,
{
    type Output = Result<V, Error<E>>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let slow = match &mut self.waiting {
            Some(waiting) => wait(waiting, cx),
            None => match self.engine.glance(self.key) {
                Ok(value) => return Poll::Ready(Ok(value)),
                Err(doubt) => self.read(doubt, cx),
            },
        };
        slow.map_err(|error| *error)
    }
}
