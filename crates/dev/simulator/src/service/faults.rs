//! What goes wrong in a run. It is over by half time, so that the rest shows the recovery.

use std::ops::Range;
use std::time::Duration;

use larder_checker::{Fault, Time};

use super::Service;
use crate::dice::Dice;

type Kind = fn(usize) -> Fault;

const OF_WORKERS: [Kind; 6] = [
    Fault::KillWorker,
    Fault::DrainWorker,
    Fault::PauseWorker,
    Fault::Cut,
    Fault::BlackHole,
    Fault::HoldReplies,
];
const OF_SERVERS: [Kind; 5] =
    [Fault::RestartServer, Fault::StopServer, Fault::PauseServer, Fault::FillServer, Fault::Evict];
const OF_REDIS: [Kind; 3] = [Fault::RefuseAll, Fault::RefuseWrites, Fault::Failover];

/// In the order in which they begin.
pub(super) fn draw(dice: &mut Dice, service: &Service) -> Vec<(Fault, Range<Time>)> {
    let layout = service.sharing.as_ref().expect("only a fleet has faults").layout;
    let mut kinds: Vec<_> = OF_WORKERS.map(|kind| (kind, service.processes)).into();
    kinds.extend(OF_SERVERS.map(|kind| (kind, layout.servers)));
    if layout.has_broadcasts {
        kinds.extend(OF_REDIS.map(|kind| (kind, layout.servers)));
        kinds.push((Fault::LoseBroadcasts, service.processes));
    }
    let (favourite, mut faults) = (dice.pick(&kinds), Vec::<(Fault, Range<Time>)>::new());
    for _ in 0..dice.pick(&[1, 1, 2, 5]) {
        let (kind, targets) = if dice.chance(0.5) { favourite } else { dice.pick(&kinds) };
        let (fault, start) =
            (kind(dice.below(targets)), Duration::from_millis(2_000 + dice.below(8_000) as u64));
        let length = match fault {
            Fault::Cut(_) => Duration::ZERO,
            Fault::KillWorker(_) | Fault::DrainWorker(_) | Fault::RestartServer(_) => {
                dice.millis(10..=500)
            }
            // It is how far the replica is behind.
            Fault::Failover(_) => dice.millis(10..=2_000),
            _ => dice.millis(100..=10_000).max(dice.millis(100..=10_000)),
        };
        // A worker that drains takes longer to leave.
        let margin = |it| {
            Duration::from_millis(if matches!(it, Fault::DrainWorker(_)) { 7_000 } else { 10 })
        };
        let is_apart = |(other, span): &(Fault, Range<Time>)| {
            other.target() != fault.target()
                || span.end + margin(*other) < start
                || start + length + margin(fault) < span.start
        };
        if faults.iter().all(is_apart) {
            faults.push((fault, start..start + length));
        }
    }
    faults.sort_by_key(|(_, span)| span.start);
    faults
}
