//! A store that is healthy, or has been for a while, is not reported as in trouble.

use crate::index::Index;
use crate::outages::is_calm_in;
use crate::violation::{Rule, Violation};

pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let run = index.run;
    let alarms = run.histories.iter().enumerate().filter_map(|(process, history)| {
        // An error of the store is reported when the load that followed it has ended.
        let mut errors = history.store_errors.iter().filter(|(at, key, _)| {
            let loads =
                index.loads_of(*key).iter().filter(|(by, it)| *by == process && it.began <= *at);
            let since = loads.filter(|(_, it)| it.ended + run.terms.store_timeout() >= *at);
            let since = since.map(|(_, it)| it.began).min().unwrap_or(*at);
            is_calm_in(run, history, &(since.saturating_sub(run.terms.lead())..*at))
        });
        if let Some((at, key, cause)) = errors.next() {
            let evidence = format!("process {process} reported at {at:.4?}: {cause}");
            return Some(Rule::Alarm.broken(Some((*key, *at)), evidence));
        }
        let at = history.alarms.iter().find(|&&at| is_calm_in(run, history, &(at..at)))?;
        Some(Rule::Alarm.broken(None, format!("process {process} told of trouble at {at:.4?}")))
    });
    alarms.collect()
}
