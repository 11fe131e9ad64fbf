//! Asks, on some hits, whether a value is still good.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Poll;

use crossbeam_utils::CachePadded;
use futures_util::future::BoxFuture;

use crate::error::{Error, catch};
use crate::runtime::sync::thread_local;

/// A sampler's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// The value is still good. Its TTL is not renewed.
    Keep,
    /// Remove the sampled value, and load another.
    Expire,
}

thread_local! {
    /// Set while a sampler is polled. Its own hits are not sampled, or it could recurse for ever.
    static SAMPLING: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy)]
pub(crate) enum Rate {
    Every(u64),
    Probability(f64),
}

type Ask<K, V, E> = Box<dyn Fn(K, V) -> BoxFuture<'static, Result<Verdict, E>> + Send + Sync>;

pub(crate) struct Sampler<K, V, E> {
    pub(crate) rate: Rate,
    hits: CachePadded<AtomicU64>,
    ask: Ask<K, V, E>,
}

impl<K, V, E> Sampler<K, V, E> {
    pub(crate) fn new<F>(rate: Rate, ask: impl Fn(K, V) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Verdict, E>> + Send + 'static,
    {
        let ask: Ask<K, V, E> = Box::new(move |key, value| Box::pin(ask(key, value)));
        Self { rate, hits: CachePadded::default(), ask }
    }

    /// Counts a hit, and tells whether to sample it.
    pub(crate) fn picks_hit(&self) -> bool {
        !SAMPLING.with(Cell::get)
            && match self.rate {
                Rate::Every(n) => (self.hits.fetch_add(1, Ordering::Relaxed) + 1).is_multiple_of(n),
                Rate::Probability(p) => larder_random::fraction() < p,
            }
    }

    pub(crate) async fn ask(&self, key: K, value: V) -> Result<Verdict, Error<E>> {
        let mut asking = catch(|| (self.ask)(key, value))?;
        poll_fn(|cx| {
            let outer = SAMPLING.with(|sampling| sampling.replace(true));
            let polled = catch(|| asking.as_mut().poll(cx));
            SAMPLING.with(|sampling| sampling.set(outer));
            match polled {
                Ok(poll) => poll.map_err(|error| Error::Load(Arc::new(error))),
                Err(panic) => Poll::Ready(Err(panic)),
            }
        })
        .await
    }
}
