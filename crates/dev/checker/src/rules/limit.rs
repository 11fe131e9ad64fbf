//! No read returns a value that was past its limit when the read began.

use crate::fault::Fault;
use crate::history::{Row, Run, Time};
use crate::index::Index;
use crate::violation::{Rule, Violation};

pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let (run, mut violations) = (index.run, Vec::new());
    for (process, call) in run.calls() {
        for row in call.rows() {
            let (life, age) = (run.terms.of(row.key).life, call.began.saturating_sub(row.made));
            if age > life && call.began.saturating_sub(stored_by(run, row)) > life {
                let stalls = run.histories[row.maker].stalls.iter();
                let stalls: Vec<_> = stalls
                    .filter(|stall| stall.end >= row.made && stall.start <= call.began)
                    .collect();
                let how = format!(
                    "returned {row:?} at an age of {age:.3?}\n    its maker's stalls: {stalls:.3?}"
                );
                let about = Some((row.key, call.ended));
                violations
                    .push(Violation { about, ..Rule::PastLimit.broken_by((process, call), &how) });
            }
        }
    }
    violations
}

/// Redis counts a value's age from its arrival. That takes at most one store timeout, which starts
/// again if the sender, its connection or the server is held up meanwhile.
fn stored_by(run: &Run, row: &Row) -> Time {
    let (maker, timeout) = (&run.histories[row.maker], run.terms.store_timeout());
    let held_up = run.faults.iter().filter(|(fault, _)| {
        matches!(fault, Fault::PauseServer(_)) || *fault == Fault::BlackHole(maker.slot)
    });
    let mut pauses: Vec<_> = maker.pauses.iter().chain(held_up.map(|(_, span)| span)).collect();
    pauses.sort_by_key(|pause| pause.start);
    pauses.iter().fold(row.made + timeout, |latest, pause| {
        if pause.start <= latest { latest.max(pause.end + timeout) } else { latest }
    })
}
