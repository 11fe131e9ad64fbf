//! Timers that work in a task and on a blocked thread.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::coop;
use tokio::time::{Instant, Sleep};

use super::blocking;

/// Beyond this, tokio would shorten a sleep or overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The present, by the clock of this thread's timers.
#[inline]
pub(crate) fn now() -> Instant {
    if blocking::is_blocking() { std::time::Instant::now().into() } else { Instant::now() }
}

/// The moment `time` after `start`, or else one so far off that no timer ends at it.
#[inline]
pub(crate) fn later(start: Instant, time: Duration) -> Instant {
    start + time.min(2 * LONGEST)
}

/// A sleep that costs nothing until it is polled. With neither a runtime nor a blocked thread to
/// wake it, it never ends.
pub(crate) struct Timer {
    deadline: Option<Instant>,
    sleep: Option<Pin<Box<Sleep>>>,
}

impl Timer {
    pub(crate) const NEVER: Self = Self { deadline: None, sleep: None };

    #[inline]
    pub(crate) fn until(deadline: Instant) -> Self {
        Self { deadline: Some(deadline).filter(|_| !cfg!(larder_shuttle)), sleep: None }
    }

    /// For a deadline, which has to be seen even by a task that spends all its budget on each poll.
    pub(crate) fn whatever_the_budget(self) -> impl Future<Output = ()> + Unpin {
        coop::unconstrained(self)
    }

    /// Polls it [whatever the budget](Self::whatever_the_budget).
    pub(crate) fn poll_deadline(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut coop::unconstrained(self)).poll(cx)
    }

    /// The same, for a deadline that may differ from one poll to the next.
    pub(crate) fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        if self.deadline != Some(deadline) {
            *self = Self::until(deadline);
        }
        self.poll_deadline(cx).map(|()| *self = Self::NEVER)
    }
}

impl Future for Timer {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Some(deadline) = self.deadline else { return Poll::Pending };
        if self.sleep.is_none() && deadline.saturating_duration_since(now()) >= LONGEST {
            return Poll::Pending;
        }
        if blocking::is_blocking() {
            return blocking::poll_deadline(deadline.into_std());
        }
        if self.sleep.is_none() && Handle::try_current().is_ok() {
            self.sleep = Some(Box::pin(tokio::time::sleep_until(deadline)));
        }
        self.sleep.as_mut().map_or(Poll::Pending, |sleep| sleep.as_mut().poll(cx))
    }
}

pub(crate) fn sleep(duration: Duration) -> Timer {
    Timer::until(later(now(), duration))
}

/// Sleeps in ten steps, so that a pause of the process, however long, uses up only one.
pub(crate) async fn sleep_while_running(duration: Duration) {
    for _ in 0..10 {
        sleep(duration / 10).await;
    }
}

pub(crate) async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    race(pin!(work), sleep(limit)).await.ok()
}

/// The output of `work`, or that of `stop` if it ends while `work` is still pending.
///
/// Work that spends the task's budget on each poll does not keep `stop` from ending.
pub(crate) fn race<A, B>(
    mut work: impl Future<Output = A> + Unpin,
    mut stop: impl Future<Output = B> + Unpin,
) -> impl Future<Output = Result<A, B>> {
    poll_fn(move |cx| {
        let had_budget = coop::has_budget_remaining();
        match Pin::new(&mut work).poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending if had_budget && !coop::has_budget_remaining() => {
                Pin::new(&mut coop::unconstrained(&mut stop)).poll(cx).map(Err)
            }
            Poll::Pending => Pin::new(&mut stop).poll(cx).map(Err),
        }
    })
}

#[cfg(all(test, not(larder_shuttle)))]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_pause_uses_up_a_tenth_of_a_sleep_while_running() {
        let mut sleeping = pin!(sleep_while_running(Duration::from_secs(10)));
        assert!(sleeping.as_mut().now_or_never().is_none());
        tokio::time::advance(Duration::from_secs(60)).await;
        let resumed = now();
        sleeping.await;
        assert_eq!(resumed.elapsed(), Duration::from_secs(9));
    }
}
