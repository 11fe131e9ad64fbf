//! One soak on one server: faults until the goals are met, then the verdict.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use larder_checker::{Fault, Time};

use crate::fault;
use crate::fleet::Fleet;
use crate::history::now;
use crate::plan::Plan;
use crate::report::Report;
use crate::server::ServerKind;

/// Shorter than many faults, so that they overlap.
const FAULT_EVERY: Duration = Duration::from_millis(1_500);

pub(crate) fn soak(server: ServerKind, plan: &Plan) -> Result<Report> {
    let mut fleet = Fleet::start(server, plan.clone())?;
    let (began, mut operations, mut faults) = (now(), 0, 0);
    let mut schedule = fault::schedule(server, plan.seed);
    let mut ongoing: Vec<(Fault, Time, Duration)> = Vec::new();
    let mut next_fault = began + FAULT_EVERY;

    let met_its_goals = loop {
        thread::sleep(Duration::from_millis(20));
        operations += fleet.progress()?;
        let is_enough = operations >= plan.operations && faults >= plan.faults;
        // The last fault gets its time too, and so does the recovery from it.
        let is_due = now() >= next_fault;
        let is_finished = is_enough && is_due && ongoing.is_empty();
        if is_finished || now() - began >= plan.time_limit {
            break is_enough;
        }
        let next = if is_due && !is_enough { schedule.next() } else { None };
        // A worker, like a server, has one fault at a time.
        let is_over = |&mut (fault, since, length): &mut (Fault, Time, Duration)| {
            now() >= since + length || next.is_some_and(|(next, _)| next.target() == fault.target())
        };
        for (fault, since, _) in ongoing.extract_if(.., is_over) {
            fleet.end_fault(fault, since)?;
            if is_enough {
                next_fault = now() + FAULT_EVERY;
            }
        }
        if let Some((fault, length)) = next {
            ongoing.push((fault, now(), length));
            fleet.begin_fault(fault)?;
            faults += 1;
            next_fault = now() + FAULT_EVERY;
        }
    };
    ongoing.into_iter().try_for_each(|(fault, since, _)| fleet.end_fault(fault, since))?;
    let took = now() - began;
    Ok(Report::new(server, fleet.finish()?, took, met_its_goals))
}
