//! Telling how the store is doing: by a call, a gauge, and one line in the log for each change.

use std::sync::Arc;

use larder_link::{Availability, Health};
use larder_store::StoreError;

use crate::runtime::sync::{Mutex, lock};

/// How a cache's shared store is doing, from [`Cache::store_state`](crate::Cache::store_state). If
/// several apply, it is the last of them in this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StoreState {
    /// Nothing is known to be wrong.
    InUse,
    /// Other processes' writes are not being heard, so each copy is checked once a second.
    Unheard,
    /// Some writes have not reached the store, and are being retried.
    WritesOwed,
    /// Some servers do not answer. The keys of the others work.
    PartlyDown,
    /// The store does not answer.
    Down,
}

impl StoreState {
    const ALL: [Self; 5] =
        [Self::InUse, Self::Unheard, Self::WritesOwed, Self::PartlyDown, Self::Down];

    pub(super) fn of(health: &Health, is_unheard: bool) -> Self {
        match health.availability {
            Availability::Down => Self::Down,
            Availability::PartlyDown => Self::PartlyDown,
            Availability::Up if health.writes_owed => Self::WritesOwed,
            Availability::Up if is_unheard => Self::Unheard,
            Availability::Up => Self::InUse,
        }
    }

    fn label(self) -> &'static str {
        ["in_use", "unheard", "writes_owed", "partly_down", "down"][self as usize]
    }
}

pub(super) struct StateLog {
    cache: Arc<str>,
    known: Mutex<Known>,
}

struct Known {
    state: StoreState,
    health: Health,
    /// Why the subscription is down, if it is.
    gap: Option<String>,
    #[cfg(feature = "metrics")]
    gauges: Option<[metrics::Gauge; StoreState::ALL.len()]>,
}

impl StateLog {
    pub(super) fn new(cache: Arc<str>, health: Health) -> Self {
        let known = Known {
            state: StoreState::ALL[0],
            health,
            gap: None,
            #[cfg(feature = "metrics")]
            gauges: None,
        };
        Self { cache, known: Mutex::new(known) }
    }

    /// Registers with the recorder that is installed now.
    #[cfg(feature = "metrics")]
    pub(super) fn report_to_metrics(&self) {
        let name = "larder_store_state";
        metrics::describe_gauge!(name, "1 for the state that the shared store is in, else 0");
        let gauge = |state: StoreState| metrics::gauge!(name, "cache" => self.cache.to_string(), "state" => state.label());
        let gauges = StoreState::ALL.map(gauge);
        self.change(|known| known.gauges = Some(gauges));
    }

    pub(super) fn health_changed(&self, health: &Health) {
        self.change(|known| known.health = health.clone());
    }

    pub(super) fn subscribed(&self) {
        self.change(|known| known.gap = None);
    }

    pub(super) fn unsubscribed(&self, cause: Option<&StoreError>) {
        let cause = cause.map_or_else(|| "the subscription was lost".into(), StoreError::to_string);
        self.change(|known| known.gap = Some(cause));
    }

    fn change(&self, change: impl FnOnce(&mut Known)) {
        let mut known = lock(&self.known);
        change(&mut known);
        let new = StoreState::of(&known.health, known.gap.is_some());
        #[cfg(feature = "metrics")]
        for (gauge, state) in known.gauges.iter().flatten().zip(StoreState::ALL) {
            gauge.set(u8::from(state == new));
        }
        if std::mem::replace(&mut known.state, new) == new {
            return;
        }
        let cause = match new {
            StoreState::Unheard => known.gap.clone(),
            StoreState::WritesOwed => Some("a write did not get through".into()),
            _ => known.health.cause.as_ref().map(StoreError::to_string),
        };
        drop(known);
        let (cache, state) = (&*self.cache, new.label());
        match new {
            StoreState::InUse => tracing::info!(cache, state, "the shared store is in use again"),
            _ => tracing::warn!(cache, state, cause, "the shared store is in trouble"),
        }
    }
}
