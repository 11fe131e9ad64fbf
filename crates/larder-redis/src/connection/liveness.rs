//! Tells a connection that is busy from one that is dead.
//!
//! A ping waits behind every reply that is due before it, so its delay says nothing. What counts is
//! whether anything arrives at all. Callers who have given up do not see their replies arrive, so
//! pings are put between their commands, and those are seen.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, select};
use larder_lease::Meter;
use redis::RedisResult;
use tokio::sync::Notify;
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep};

use crate::error::needs_new_connection;
use crate::wire::Wire;

/// Silence is counted in ticks, not by the clock, so that the time for which this process was
/// paused, or its runtime idle, is not held against the server.
const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_PING: u32 = 4;
const SILENT_TICKS: u32 = 8;
/// How many commands may go unanswered before a ping is put behind them.
const PING_AFTER: usize = 32;

type Ping = BoxFuture<'static, RedisResult<()>>;

#[derive(Default)]
pub(super) struct Liveness {
    /// The commands sent since the last reply or ping.
    unanswered: AtomicUsize,
    /// Grows whenever a reply is complete.
    arrivals: AtomicU64,
    meter: Option<Meter>,
    pings: Mutex<VecDeque<Ping>>,
    /// Notified when a call is given up, and nothing has arrived in all its time.
    let_down: Notify,
}

/// A call that waits for its replies.
pub(super) struct Waiting<'a> {
    liveness: &'a Liveness,
    since: Instant,
    arrivals: u64,
}

/// Why a connection is given up.
#[derive(PartialEq)]
pub(super) enum Failure {
    Broken,
    Silent,
}

impl Liveness {
    pub(super) fn of(wire: &Wire) -> Self {
        Self { meter: wire.meter().cloned(), ..Self::default() }
    }

    pub(super) fn sending(&self, wire: &Wire, commands: usize) {
        if self.unanswered.fetch_add(commands, Relaxed) >= PING_AFTER {
            self.unanswered.store(commands, Relaxed);
            // A connection that was given up has no watch, but serves until it can be replaced. If
            // this finds it broken, the next ping does too.
            let _ = self.collect();
            self.ping(wire);
        }
    }

    pub(super) fn waiting(&self) -> Waiting<'_> {
        Waiting { liveness: self, since: Instant::now(), arrivals: self.arrivals() }
    }

    pub(super) fn answered(&self) {
        self.unanswered.store(0, Relaxed);
        self.arrivals.fetch_add(1, Relaxed);
    }

    /// Pings every second, until the connection fails.
    pub(super) async fn watch(&self, wire: &Wire) -> Failure {
        let let_down = self.let_down.notified().map(|()| Failure::Silent);
        select(pin!(self.keep_pinging(wire)), pin!(let_down)).await.factor_first().0
    }

    async fn keep_pinging(&self, wire: &Wire) -> Failure {
        let (mut tick, mut silent_ticks, mut seen) = (0, 0, 0);
        while silent_ticks < SILENT_TICKS {
            sleep(TICK).await;
            tick = (tick + 1) % TICKS_PER_PING;
            let Ok(is_due) = self.collect() else { return Failure::Broken };
            let arrivals = self.arrivals();
            silent_ticks = if is_due && arrivals == seen { silent_ticks + 1 } else { 0 };
            seen = arrivals;
            if !is_due && tick == 0 {
                self.ping(wire);
            }
        }
        Failure::Silent
    }

    fn ping(&self, wire: &Wire) {
        let wire = wire.clone();
        let mut ping = unconstrained(async move { wire.query(&["PING"]).await }).boxed();
        // The first poll sends it.
        if let Some(result) = (&mut ping).now_or_never() {
            ping = std::future::ready(result).boxed();
        }
        self.pings().push_back(ping);
    }

    /// Counts the pings that have been answered, and tells whether any is still due.
    fn collect(&self) -> RedisResult<bool> {
        let mut pings = self.pings();
        while let Some(result) = pings.front_mut().and_then(FutureExt::now_or_never) {
            pings.pop_front();
            result
                .or_else(|error| if needs_new_connection(&error) { Err(error) } else { Ok(()) })?;
            self.arrivals.fetch_add(1, Relaxed);
        }
        Ok(!pings.is_empty())
    }

    fn arrivals(&self) -> u64 {
        self.arrivals.load(Relaxed) + self.meter.as_ref().map_or(0, Meter::bytes)
    }

    fn pings(&self) -> MutexGuard<'_, VecDeque<Ping>> {
        self.pings.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let Self { liveness, since, arrivals } = *self;
        let is_silent = || liveness.arrivals() == arrivals;
        if is_silent() && since.elapsed() >= TICK && liveness.collect().is_ok() && is_silent() {
            liveness.let_down.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use larder_test_servers::Redis;
    use redis::{AsyncConnectionConfig, IntoConnectionInfo};

    use super::*;

    #[tokio::test]
    #[ignore = "needs redis-server; run scripts/test"]
    async fn answered_pings_do_not_pile_up_on_a_connection_that_has_no_watch() {
        let (server, liveness) = (Redis::start(), Liveness::default());
        let info = server.url().into_connection_info().unwrap();
        let wire = Wire::open(info, AsyncConnectionConfig::new()).await.unwrap();
        for _ in 0..100 {
            liveness.sending(&wire, PING_AFTER);
            wire.query::<()>(&["PING"]).await.unwrap();
        }
        assert_eq!(liveness.pings().len(), 1);
    }
}
