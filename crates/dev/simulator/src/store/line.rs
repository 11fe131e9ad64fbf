//! One direction of a connection: in order, after a delay, and no faster than its bandwidth.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use larder_checker::Time;
use larder_lease::Meter;
use tokio::sync::mpsc;

use super::{Condition, Network, Reach, State};
use crate::clock;

/// How often a long message is seen to be under way.
const METERED_EVERY: Duration = Duration::from_millis(25);

type Delivery = Box<dyn FnOnce(&mut State) + Send>;

#[derive(Clone)]
pub(super) struct Line {
    deliveries: mpsc::UnboundedSender<(Time, Delivery)>,
    /// When all that it has been given will have left.
    free_at: Arc<Mutex<Time>>,
    delay: Duration,
    bytes_a_second: f64,
}

pub(super) struct Connection {
    pub(super) out: Line,
    pub(super) back: Line,
    pub(super) meter: Meter,
}

impl Connection {
    /// It carries nothing out or back while the process's reach is one of those.
    pub(super) fn open(
        network: &Arc<Network>,
        peer: usize,
        server: usize,
        [no_out, no_back]: [&'static [Reach]; 2],
    ) -> Self {
        let round_trip = network.layout.round_trip;
        let back = Duration::from_millis(round_trip.as_millis() as u64 / 2);
        let meter = Meter::default();
        Self {
            out: Line::open(network, round_trip - back, meter.clone(), move |state| {
                !no_out.contains(&state.peers[peer].reach)
                    && state.servers[server].condition() != Condition::Frozen
            }),
            back: Line::open(network, back, meter.clone(), move |state| {
                !no_back.contains(&state.peers[peer].reach)
                    && state.servers[server].condition() != Condition::Frozen
            }),
            meter,
        }
    }
}

impl Line {
    fn open(
        network: &Arc<Network>,
        delay: Duration,
        meter: Meter,
        is_open: impl Fn(&State) -> bool + Send + 'static,
    ) -> Self {
        let (deliveries, mut arrivals) = mpsc::unbounded_channel::<(Time, Delivery)>();
        let (bytes_a_second, network) = (network.layout.bytes_a_second(), Arc::clone(network));
        tokio::spawn(async move {
            while let Some((arrives, deliver)) = arrivals.recv().await {
                while clock::elapsed() + METERED_EVERY + delay < arrives {
                    clock::sleep_until(clock::elapsed() + METERED_EVERY).await;
                    meter.add(is_open(&network.state()).into());
                }
                clock::sleep_until(arrives).await;
                while !is_open(&network.state()) {
                    network.changed.notified().await;
                }
                deliver(&mut network.state());
            }
        });
        Self { deliveries, free_at: Arc::default(), delay, bytes_a_second }
    }

    pub(super) fn send(&self, bytes: usize, deliver: impl FnOnce(&mut State) + Send + 'static) {
        let mut free_at = self.free_at.lock().expect("a run ends with its first panic");
        *free_at = clock::elapsed().max(*free_at)
            + Duration::from_secs_f64(bytes as f64 / self.bytes_a_second);
        // Timers round up, which would add a millisecond to the shortest message.
        let arrives = Duration::from_millis(free_at.as_millis() as u64) + self.delay;
        // It fails only when the run is over.
        let _ = self.deliveries.send((arrives, Box::new(deliver)));
    }
}
