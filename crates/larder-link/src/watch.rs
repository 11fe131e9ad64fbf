//! Following the store: its broadcasts, and whether its servers are there while nobody calls them.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::select;
use futures_util::{FutureExt, StreamExt};
use larder_clock::{Tick, Timeline};
use larder_health::Hearing;
use larder_store::Event;
use tokio::time::Instant;

use crate::pending::Invalidation;
use crate::recovery::Recovery;
use crate::runtime::{self, sleep, timeout};

const LOOK_EVERY: Duration = Duration::from_millis(400);
/// So an idle server is asked at every second look.
const QUIET_FOR: Duration = Duration::from_millis(600);

pub(crate) struct Watch {
    recovery: Arc<Recovery>,
    timeline: Timeline,
    trust_in_outage: Duration,
    pub(crate) has_broadcasts: bool,
    is_running: AtomicBool,
}

/// The one task that watches. If its runtime ends, the next caller starts another.
struct Task(Arc<Watch>);

impl Watch {
    pub(crate) fn new(
        recovery: Arc<Recovery>,
        timeline: Timeline,
        trust_in_outage: Duration,
    ) -> Self {
        let has_broadcasts = recovery.calls.store.subscribe(&recovery.calls.namespace).is_some();
        Self {
            recovery,
            timeline,
            trust_in_outage,
            has_broadcasts,
            is_running: AtomicBool::new(false),
        }
    }

    pub(crate) fn keep_running(self: &Arc<Self>) {
        if (self.has_broadcasts || !self.trust_in_outage.is_zero())
            && !self.is_running.load(SeqCst)
            && runtime::is_available()
            && !self.is_running.swap(true, SeqCst)
        {
            let (task, calls) = (Task(Arc::clone(self)), &self.recovery.calls);
            let events = calls.store.subscribe(&calls.namespace);
            if events.is_some() && matches!(calls.health.hearing(), Hearing::NotOffered) {
                calls.health.set_hearing(Hearing::Until(Instant::now().checked_add(calls.timeout)));
            }
            self.recovery.tasks.spawn(async move {
                let listen = async {
                    let Some(mut events) = events else { return };
                    while let Some(event) = events.next().await {
                        task.0.hear(event).await;
                        tokio::task::coop::consume_budget().await;
                    }
                };
                match task.0.has_broadcasts {
                    // A stream that ends is subscribed to again by the next caller.
                    true => _ = select(pin!(listen), pin!(task.0.look_for_outages())).await,
                    false => task.0.look_for_outages().await,
                }
            });
        }
    }

    /// Has the store say whether a failover has lost recent writes, which are then owed again. A new
    /// subscription finds its servers anew, while the standing one may take seconds to notice.
    pub(crate) async fn ask_about_failovers(&self) {
        let (recovery, calls) = (&self.recovery, &self.recovery.calls);
        let events = recovery.has_recent_writes().then(|| calls.store.subscribe(&calls.namespace));
        let Some(mut events) = events.flatten() else { return };
        let mut event = timeout(calls.timeout.saturating_mul(2), events.next()).await.flatten();
        while let Some(heard) = event {
            if let Event::Failover(server) = heard {
                recovery.write_again(server);
            }
            event = events.next().now_or_never().flatten();
        }
    }

    async fn hear(&self, event: Event) {
        let (recovery, calls) = (&self.recovery, &self.recovery.calls);
        if matches!(event, Event::Live(_) | Event::Gap | Event::Failover(_)) {
            recovery.age_recent_writes();
        }
        let outdated = match event {
            Event::Key(key) => Invalidation::Key(key),
            Event::Tag(tag) => Invalidation::Tag(tag),
            Event::Live(until) => return self.live(until.map_or(Duration::MAX, time_until)),
            Event::Gap => {
                let noticed = self.timeline.now();
                let was_heard = !matches!(calls.health.hearing(), Hearing::Lost(_));
                // Whether this is an outage is settled first, so that no read meets a copy that
                // is neither heard of nor trusted in one.
                if was_heard && !self.trust_in_outage.is_zero() {
                    timeout(self.trust_in_outage, recovery.probes.try_the_quiet(Duration::ZERO))
                        .await;
                }
                return self.gap(noticed);
            }
            Event::Failover(server) => return recovery.write_again(server),
            _ => Invalidation::Clear,
        };
        recovery.tell(|observer| observer.outdated(&outdated));
    }

    fn live(&self, valid_for: Duration) {
        self.recovery
            .calls
            .health
            .set_hearing(Hearing::Until(Instant::now().checked_add(valid_for)));
        self.recovery.tell(|observer| observer.heard(valid_for));
        self.recovery.report();
    }

    fn gap(&self, noticed: Tick) {
        let (recovery, cause) = (&self.recovery, self.recovery.calls.namespace.gap_cause());
        recovery.calls.health.set_hearing(Hearing::Lost(cause.clone()));
        recovery.report();
        recovery.tell(|observer| observer.unheard(noticed));
        if let Some(refusal) = cause.filter(|cause| !cause.is_outage()) {
            recovery.calls.client.notices.post(refusal);
        }
        recovery.start();
    }

    /// A process whose reads never ask the store would not otherwise learn of an outage.
    async fn look_for_outages(&self) {
        if self.trust_in_outage.is_zero() {
            return std::future::pending().await;
        }
        loop {
            sleep(LOOK_EVERY).await;
            // Such a subscription cannot fail unnoticed.
            if !matches!(self.recovery.calls.health.hearing(), Hearing::Until(None)) {
                self.recovery.probes.try_the_quiet(QUIET_FOR).await;
                self.recovery.review();
            }
        }
    }
}

/// The end of the task's runtime is a gap like any other.
impl Drop for Task {
    fn drop(&mut self) {
        if self.0.has_broadcasts && !self.0.recovery.tasks.is_closed() {
            self.0.gap(self.0.timeline.now());
        }
        self.0.is_running.store(false, SeqCst);
    }
}

/// A store's instants are on the system's clock, which a simulation replaces with tokio's.
fn time_until(instant: std::time::Instant) -> Duration {
    let now =
        if cfg!(larder_simulation) { Instant::now().into_std() } else { std::time::Instant::now() };
    instant.saturating_duration_since(now)
}
