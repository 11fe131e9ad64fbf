//! What a soak prints.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use larder_checker::{Call, Run, Violation, spare_loads, timeline, violations};

use crate::server::ServerKind;

const EXAMPLES_OF_EACH_RULE: usize = 10;

pub(crate) struct Report {
    server: ServerKind,
    run: Run,
    took: Duration,
    met_its_goals: bool,
    violations: Vec<Violation>,
}

impl Report {
    pub(crate) fn new(server: ServerKind, run: Run, took: Duration, met_its_goals: bool) -> Self {
        Self { server, violations: violations(&run), run, took, met_its_goals }
    }

    pub(crate) fn has_passed(&self) -> bool {
        self.met_its_goals && self.violations.is_empty() && !self.run.levels.is_empty()
    }

    fn write_memory(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "memory, in each quarter of a process's life")?;
        if self.run.levels.is_empty() {
            writeln!(f, "  no process ran for long enough to show a leak, so this run fails")?;
        }
        for level in &self.run.levels {
            writeln!(f, "  {}: {:?}", level.name, level.quarters().unwrap_or_default())?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (server, processes) = (self.server.name(), self.run.histories.len());
        writeln!(f, "{server}: {processes} processes in {:.0?}", self.took)?;
        let calls = || self.run.histories.iter().flat_map(|history| &history.calls);
        let ended = calls().filter(|call| call.outcome.is_some());
        tally(f, "operations", ended.map(|call| call.operation.name()))?;
        tally(f, "unsuccessful calls", calls().filter(|call| !call.is_done()).map(Call::ending))?;
        tally(f, "faults", self.run.faults.iter().map(|(fault, _)| fault.name()))?;
        let loaded = self.run.histories.iter().flat_map(|history| &history.loads);
        let loaded: usize = loaded.map(|load| load.keys.len()).sum();
        let (unexplained, allowed) = spare_loads(&self.run);
        writeln!(
            f,
            "keys loaded: {loaded}, of which {unexplained} with no cause ({allowed} allowed)"
        )?;
        let stalls: usize = self.run.histories.iter().map(|history| history.stalls.len()).sum();
        writeln!(f, "stalls of a worker, pauses included: {stalls}")?;
        self.write_memory(f)?;
        tally(f, "violations", self.violations.iter().map(|violation| violation.rule.name()))?;
        for of_a_rule in self.violations.chunk_by(|a, b| a.rule == b.rule) {
            for Violation { rule, evidence, .. } in of_a_rule.iter().take(EXAMPLES_OF_EACH_RULE) {
                writeln!(f, "{}: {evidence}", rule.name())?;
            }
            if let Some((key, until)) = of_a_rule[0].about {
                writeln!(f, "{key:?}:\n{}", timeline(&self.run, key, until).join("\n"))?;
            }
        }
        if !self.met_its_goals {
            writeln!(
                f,
                "the time limit came before the operations and faults that were asked for"
            )?;
        }
        Ok(())
    }
}

fn tally(
    f: &mut fmt::Formatter<'_>,
    heading: &str,
    names: impl Iterator<Item = &'static str>,
) -> fmt::Result {
    let mut counts = BTreeMap::new();
    names.for_each(|name| *counts.entry(name).or_insert(0_usize) += 1);
    writeln!(f, "{heading}: {}", counts.values().sum::<usize>())?;
    counts.iter().try_for_each(|(name, count)| writeln!(f, "  {name:<26}{count:>9}"))
}
