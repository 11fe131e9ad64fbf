//! Running many seeds, and explaining those that fail.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Mutex;

use larder_checker::{Run, Violation, timeline, violations};

use crate::dice::Dice;
use crate::service::Service;
use crate::simulation::{seeded, simulate};

pub(crate) struct Failure {
    /// The names of the rules that were broken.
    pub(crate) rules: Vec<&'static str>,
    pub(crate) explanation: String,
}

/// Shares the seeds among `jobs` threads, and tells of each failure as it is found.
pub(crate) fn search(
    seeds: Range<u64>,
    jobs: usize,
    tell: impl Fn(u64, &Failure) + Sync,
) -> BTreeMap<u64, Failure> {
    let (seeds, failures) = (Mutex::new(seeds), Mutex::new(BTreeMap::new()));
    let next = || seeds.lock().expect("nothing panics under it").next();
    std::thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    if let Some(failure) = judge(seed) {
                        tell(seed, &failure);
                        failures.lock().expect("nothing panics under it").insert(seed, failure);
                    }
                }
            });
        }
    });
    failures.into_inner().expect("nothing panics under it")
}

fn judge(seed: u64) -> Option<Failure> {
    let outcome = seeded(seed, |dice| {
        let service = Service::draw(dice);
        let run = simulate(&service, dice);
        let violations = violations(&run);
        let of_each_rule = || violations.chunk_by(|a, b| a.rule == b.rule);
        (!violations.is_empty()).then(|| Failure {
            rules: of_each_rule().map(|it| it[0].rule.name()).collect(),
            explanation: of_each_rule()
                .fold(service.to_string(), |text, it| text + &explain(&run, it)),
        })
    });
    let service = || Service::draw(&mut Dice::new(seed)).to_string();
    outcome.unwrap_or_else(|| Some(Failure { rules: vec!["panicked"], explanation: service() }))
}

/// The first of one rule's violations.
fn explain(run: &Run, violations: &[Violation]) -> String {
    let Violation { rule, about, evidence } = &violations[0];
    let mut text = format!("  {} ({} in all): {evidence}\n", rule.name(), violations.len());
    if let &Some((key, until)) = about {
        let _ = writeln!(text, "    {key:?}:\n    {}", timeline(run, key, until).join("\n    "));
    }
    text
}

#[cfg(all(test, larder_simulation))]
mod tests {
    use std::hash::{DefaultHasher, Hash, Hasher};

    use super::*;

    fn digest(seed: u64) -> u64 {
        let digest = seeded(seed, |dice| {
            let (run, mut hasher) = (simulate(&Service::draw(dice), dice), DefaultHasher::new());
            (run.histories, run.traffic).hash(&mut hasher);
            hasher.finish()
        });
        digest.unwrap()
    }

    #[test]
    fn the_same_seed_gives_the_same_history() {
        let digests = || Vec::from_iter((1..=40).map(digest));
        let mut first = digests();
        assert_eq!(first, digests());
        first.dedup();
        assert_eq!(first.len(), 40, "different seeds give different histories");
    }

    #[test]
    fn the_fixed_seeds_fail_only_as_listed() {
        let known = include_str!("../known-failures.txt").lines().filter(|it| !it.starts_with('#'));
        let failures = search(1..301, 2, |seed, it| println!("seed {seed}\n{}", it.explanation));
        let failures =
            failures.iter().map(|(seed, it)| format!("seed {seed}: {}", it.rules.join(", ")));
        assert_eq!(Vec::from_iter(failures), Vec::from_iter(known));
    }
}
