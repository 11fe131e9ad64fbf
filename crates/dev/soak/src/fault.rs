//! The seeded order in which faults come.

use std::time::Duration;

use larder_checker::Fault;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use crate::server::ServerKind;

/// How many workers run at a time. One that is killed leaves its slot to a new process.
pub(crate) const SLOTS: usize = 4;
/// The workers in the first slots are never killed, so that a leak has the whole run to show.
const SAFE_SLOTS: usize = 2;

fn needs_a_proxy(fault: Fault) -> bool {
    matches!(fault, Fault::Cut(_) | Fault::BlackHole(_) | Fault::HoldReplies(_))
}

/// A worker is often out of touch for longer than any window in which it may lag.
fn length(fault: Fault, rng: &mut SmallRng) -> Duration {
    Duration::from_millis(match fault {
        Fault::Cut(_) | Fault::Burst => 0,
        Fault::KillWorker(_) | Fault::RestartServer(_) => rng.random_range(0..500),
        Fault::PauseServer(_) => rng.random_range(200..1_500),
        _ => rng.random_range(500..5_000),
    })
}

/// Faults and their lengths, without end. Each round has one of every kind.
pub(crate) fn schedule(kind: ServerKind, seed: u64) -> impl Iterator<Item = (Fault, Duration)> {
    let mut rng = SmallRng::seed_from_u64(seed);
    std::iter::repeat_with(move || {
        let mut round = [
            Fault::KillWorker(rng.random_range(SAFE_SLOTS..SLOTS)),
            Fault::PauseWorker(rng.random_range(0..SLOTS)),
            Fault::Cut(rng.random_range(0..SLOTS)),
            Fault::BlackHole(rng.random_range(0..SLOTS)),
            Fault::HoldReplies(rng.random_range(0..SLOTS)),
            Fault::RestartServer(rng.random_range(0..kind.servers())),
            Fault::StopServer(rng.random_range(0..kind.servers())),
            Fault::PauseServer(rng.random_range(0..kind.servers())),
            Fault::FillServer(rng.random_range(0..kind.servers())),
            Fault::Burst,
        ];
        round.shuffle(&mut rng);
        round.map(|fault| (fault, length(fault, &mut rng)))
    })
    .flatten()
    .filter(move |(fault, _)| kind.has_proxies() || !needs_a_proxy(*fault))
}
