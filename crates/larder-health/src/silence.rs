//! A timeout that measures the server, and not this process.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::runtime::Handle;
use tokio::time::sleep;

/// The wait is counted in this many sleeps. However long a pause of the process, it uses up one.
const STEPS: u32 = 10;
/// How many times the limit a call may wait while the server answers others.
const WHILE_ANSWERING: u32 = 4;
/// How many times the limit a call may wait while the runtime is behind with its tasks, or its
/// connection is busy with large items.
const WHILE_BUSY: u32 = 20;
/// More tasks than this in the runtime's shared queue may hide the one that reads the reply.
const BACKLOG: usize = 64;

/// Runs `call` until the server has been silent for `limit`, counting only the time in which this
/// process could have heard it. `answers` counts the server's answers to any call, and `moved` the
/// bytes that have crossed the call's connection.
pub(crate) async fn unless_silent<T>(
    limit: Duration,
    answers: impl Fn() -> u64,
    moved: impl Fn() -> u64,
    call: impl Future<Output = T>,
) -> Option<T> {
    match select(pin!(call), pin!(silence(limit, answers, moved))).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

async fn silence(limit: Duration, answers: impl Fn() -> u64, moved: impl Fn() -> u64) {
    let Ok(runtime) = Handle::try_current() else { return pending().await };
    // Whole milliseconds, since a timer would round each step up.
    let millis = u64::try_from((limit / STEPS).as_millis()).unwrap_or(u64::MAX);
    let step = Duration::from_millis(millis.max(1));
    let [mut waited, mut attentive, mut silent] = [Duration::ZERO; 3];
    let (mut seen, mut bytes) = (answers(), None);
    while silent < limit
        && attentive < limit.saturating_mul(WHILE_ANSWERING)
        && waited < limit.saturating_mul(WHILE_BUSY)
    {
        let step = step.min(limit - silent);
        sleep(step).await;
        waited = waited.saturating_add(step);
        let is_behind = is_behind(&runtime).await;
        if bytes.replace(moved()).is_some_and(|before| Some(before) != bytes) {
            silent = Duration::ZERO;
        } else if !is_behind {
            (attentive, silent) = (attentive.saturating_add(step), silent + step);
        }
        let now = answers();
        if std::mem::replace(&mut seen, now) != now {
            silent = Duration::ZERO;
        }
    }
}

/// Lets the tasks that are ready on this thread run, and tells whether many more are waiting.
async fn is_behind(runtime: &Handle) -> bool {
    // It fails only if the runtime is ending.
    let _ = runtime.spawn(async {}).await;
    runtime.metrics().global_queue_depth() > BACKLOG
}

#[cfg(test)]
mod tests {

    use tokio::time::{Instant, advance};

    use super::*;

    const LIMIT: Duration = Duration::from_millis(500);

    #[tokio::test(start_paused = true)]
    async fn a_call_waits_for_the_limit_or_for_four_if_the_server_answers_others() {
        for (answers_a_second, limits) in [(0, 1), (10, 4)] {
            let start = Instant::now();
            let answers = || start.elapsed().as_millis() as u64 * answers_a_second / 1000;
            assert_eq!(unless_silent(LIMIT, answers, || 0, pending::<()>()).await, None);
            assert_eq!(start.elapsed(), LIMIT * limits);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_waits_while_bytes_arrive_and_for_the_limit_after_the_last() {
        for (arriving, limits) in [(6, 7), (100, 20)] {
            let start = Instant::now();
            let moved = || start.elapsed().min(LIMIT * arriving).as_millis() as u64;
            assert_eq!(unless_silent(LIMIT, || 0, moved, pending::<()>()).await, None);
            assert_eq!(start.elapsed(), LIMIT * limits);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_of_the_process_is_not_the_silence_of_the_server() {
        let call = async {
            sleep(LIMIT / 5).await;
            advance(LIMIT * 100).await;
            sleep(LIMIT / 5).await;
        };
        unless_silent(LIMIT, || 0, || 0, call).await.unwrap();
    }
}
