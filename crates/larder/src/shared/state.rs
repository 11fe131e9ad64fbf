//! Telling how the store is doing: by a gauge, and by one line in the log for each change.

use std::sync::Arc;

use larder_health::{Status, StoreState};

use crate::runtime::sync::{Mutex, lock};

const LABELS: [(StoreState, &str); 6] = [
    (StoreState::InUse, "in_use"),
    (StoreState::Unheard, "unheard"),
    (StoreState::RefusingWrites, "refusing_writes"),
    (StoreState::WritesOwed, "writes_owed"),
    (StoreState::PartlyDown, "partly_down"),
    (StoreState::Down, "down"),
];

pub(super) struct StateLog {
    cache: Arc<str>,
    told: Mutex<Told>,
}

struct Told {
    state: StoreState,
    #[cfg(feature = "metrics")]
    gauges: Option<[metrics::Gauge; LABELS.len()]>,
}

impl StateLog {
    pub(super) fn new(cache: Arc<str>) -> Self {
        let told = Told {
            state: StoreState::InUse,
            #[cfg(feature = "metrics")]
            gauges: None,
        };
        Self { cache, told: Mutex::new(told) }
    }

    /// Registers with the recorder that is installed now.
    #[cfg(feature = "metrics")]
    pub(super) fn report_to_metrics(&self) {
        let name = "larder_store_state";
        metrics::describe_gauge!(name, "1 for the state that the shared store is in, else 0");
        let gauge =
            |(_, label)| metrics::gauge!(name, "cache" => self.cache.to_string(), "state" => label);
        let (gauges, mut told) = (LABELS.map(gauge), lock(&self.told));
        told.gauges = Some(gauges);
        told.set_gauges();
    }

    pub(super) fn tell(&self, status: &Status) {
        let mut told = lock(&self.told);
        if std::mem::replace(&mut told.state, status.state) == status.state {
            return;
        }
        #[cfg(feature = "metrics")]
        told.set_gauges();
        drop(told);
        let label = LABELS.iter().find(|(state, _)| *state == status.state);
        let (cache, state) = (&*self.cache, label.map(|(_, label)| *label));
        let cause = match (status.state, &status.cause) {
            (StoreState::InUse, _) => {
                return tracing::info!(cache, state, "the shared store is in use again");
            }
            (_, Some(cause)) => cause.to_string(),
            (StoreState::Unheard, None) => "the subscription was lost".into(),
            (_, None) => "a write did not get through".into(),
        };
        tracing::warn!(cache, state, cause, "the shared store is in trouble");
    }
}

#[cfg(feature = "metrics")]
impl Told {
    fn set_gauges(&self) {
        for (gauge, (state, _)) in self.gauges.iter().flatten().zip(LABELS) {
            gauge.set(u8::from(state == self.state));
        }
    }
}
