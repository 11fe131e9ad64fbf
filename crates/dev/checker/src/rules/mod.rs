//! Each rule reads a whole run and returns its violations.

mod alarms;
mod calls;
mod causes;
mod growth;
mod limit;
mod loads;
mod overload;
mod traffic;
mod waiting;
mod writes;

pub use self::loads::spare_loads;
use crate::history::Run;
use crate::index::Index;
use crate::terms::Machine;
use crate::violation::Violation;

type Check = fn(&Index<'_>) -> Vec<Violation>;

const EVERYWHERE: [Check; 5] =
    [writes::check, limit::check, calls::check, loads::check, growth::check];
const IF_SIMULATED: [Check; 4] = [overload::check, waiting::check, traffic::check, alarms::check];

/// Those of one rule are together.
pub fn violations(run: &Run) -> Vec<Violation> {
    let index = Index::new(run);
    let exact = IF_SIMULATED.iter().filter(|_| run.terms.machine == Machine::Simulated);
    let mut violations: Vec<_> =
        EVERYWHERE.iter().chain(exact).flat_map(|check| check(&index)).collect();
    violations.sort_by_key(|violation| violation.rule);
    violations
}
