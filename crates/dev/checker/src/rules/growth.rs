//! Under a steady workload, what has warmed up does not go on growing.

use crate::index::Index;
use crate::violation::{Rule, Violation};

pub(super) fn check(index: &Index<'_>) -> Vec<Violation> {
    let growth = index.run.levels.iter().filter_map(|level| {
        let quarters @ [first, second, _, last] = level.quarters()?;
        let evidence = || format!("{}, in each quarter of the run: {quarters:?}", level.name);
        (last > first.max(second) + level.slack).then(|| Rule::Growth.broken(None, evidence()))
    });
    growth.collect()
}
