use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either, Ready, ready};

use crate::error::Error;

type Response<V, E> = Result<V, Error<E>>;
type Pending<V, E> = BoxFuture<'static, Response<V, E>>;

/// The response of a [`CacheService`](super::CacheService). Dropping it cancels a request that has
/// no key. A load goes on for as long as any handle to the cache is left.
#[must_use = "the response is lost unless this is awaited"]
pub struct ResponseFuture<V, E>(Either<Ready<Response<V, E>>, Pending<V, E>>);

impl<V, E> ResponseFuture<V, E> {
    pub(super) fn ready(response: Response<V, E>) -> Self {
        Self(Either::Left(ready(response)))
    }

    pub(super) fn pending(response: Pending<V, E>) -> Self {
        Self(Either::Right(response))
    }
}

impl<V, E> Future for ResponseFuture<V, E> {
    type Output = Result<V, Error<E>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(cx)
    }
}

impl<V, E> fmt::Debug for ResponseFuture<V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
