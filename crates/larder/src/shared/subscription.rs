//! Hearing other processes' writes, and how far a copy can be trusted when they cannot be heard.

use std::sync::Arc;
use std::time::Duration;

use larder_clock::Tick;
use tokio::sync::SetOnce;

use crate::entries::copies::{Copies, Period, Trust};
use crate::nesting::Epoch;
use crate::runtime::timeout;

/// How long a copy is trusted when no broadcast would reach it.
const UNHEARD_TTL: Duration = Duration::from_secs(1);

/// How long the store's word is good for. Take it before the store is asked, so that it covers
/// every write after the store's answer.
#[derive(Clone, Copy)]
pub(super) struct TrustFor {
    duration: Duration,
    period: Period,
    as_of: Epoch,
}

impl TrustFor {
    /// What is left of it if a broadcast may have been missed.
    pub(super) fn unheard(self) -> Self {
        Self { duration: self.duration.min(UNHEARD_TTL), period: self.period.unheard(), ..self }
    }

    pub(super) fn for_no_time(self) -> Self {
        Self { duration: Duration::ZERO, ..self }
    }

    pub(super) fn from(self, asked: Tick) -> Trust {
        Trust { until: asked.plus(self.duration), period: self.period, as_of: self.as_of }
    }
}

pub(super) struct Subscription<K> {
    copies: Arc<Copies<K>>,
    has_broadcasts: bool,
    local_ttl: Option<Duration>,
    /// Set once the first attempt to subscribe has succeeded, failed or been waited for long enough.
    has_tried: SetOnce<()>,
}

impl<K> Subscription<K> {
    pub(super) fn new(
        copies: Arc<Copies<K>>,
        has_broadcasts: bool,
        local_ttl: Option<Duration>,
    ) -> Self {
        let has_tried = SetOnce::new_with((!has_broadcasts).then_some(()));
        Self { copies, has_broadcasts, local_ttl, has_tried }
    }

    /// Lets a new cache's first calls wait for its subscription, so that their copies can last. They
    /// do not rely on the listener's runtime being driven.
    pub(super) async fn first_try(&self, patience: Duration) {
        if !self.has_tried.initialized() {
            timeout(patience, self.has_tried.wait()).await;
            let _ = self.has_tried.set(());
        }
    }

    pub(super) fn trust_for(&self, now: Tick) -> TrustFor {
        let (period, as_of) = (self.copies.period(), Epoch::now());
        if !self.has_broadcasts {
            return TrustFor { duration: self.local_ttl.unwrap_or(UNHEARD_TTL), period, as_of };
        }
        let trust = TrustFor { duration: self.local_ttl.unwrap_or(Duration::MAX), period, as_of };
        if !self.has_tried.initialized() {
            // The first subscription follows no gap.
            TrustFor { period: period.next(), ..trust }.unheard()
        } else if trust.duration > UNHEARD_TTL && self.copies.is_hearing(now) {
            trust
        } else {
            trust.unheard()
        }
    }

    /// For a value that the store has not vouched for, which only a broadcast could end. `None`
    /// unless every write since `period` began has been heard.
    pub(super) fn trust_if_heard_since(&self, period: Period, now: Tick) -> Option<TrustFor> {
        let is_unbroken = self.copies.is_hearing(now) && self.copies.period() == period;
        let duration = self.local_ttl.unwrap_or(Duration::MAX);
        is_unbroken.then(|| TrustFor { duration, period, as_of: Epoch::now() })
    }

    /// Until when a read can begin and still take the answer of a call that was `sent` then.
    pub(super) fn good_until(&self, trusted_until: Tick, trust: Trust, sent: Tick) -> Tick {
        trust.until.min(trusted_until.max(sent.plus(UNHEARD_TTL)))
    }

    pub(super) fn live(&self, valid_for: Duration, now: Tick) {
        self.copies.hear(Some(now.plus(valid_for)), now);
        let _ = self.has_tried.set(());
    }

    pub(super) fn lost(&self, noticed: Tick) {
        self.copies.hear(None, noticed);
        let _ = self.has_tried.set(());
    }
}
