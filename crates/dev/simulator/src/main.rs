#![doc = include_str!("../README.md")]

mod clock;
mod dice;
mod fleet;
#[cfg(all(test, larder_simulation))]
mod scenes;
mod search;
mod service;
mod simulation;
mod store;
#[cfg(feature = "traffic")]
mod traffic;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Instant;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

fn main() -> ExitCode {
    #[cfg(feature = "traffic")]
    if std::env::args().nth(1).is_some_and(|command| command == "traffic") {
        traffic::print_table();
        return ExitCode::SUCCESS;
    }
    let number = |name, default, least, help| {
        Arg::new(name)
            .long(name)
            .default_value(default)
            .value_parser(value_parser!(u64).range(least..1 << 32))
            .help(help)
    };
    let flag = |name, help| Arg::new(name).long(name).action(ArgAction::SetTrue).help(help);
    let options = Command::new("scripts/simulate")
        .about("Runs whole fleets on virtual time, and fails if any breaks a rule")
        .arg(number("seed", "1", 0, "The first run's seed"))
        .arg(number("runs", "100", 1, "How many seeds to run"))
        .arg(number("jobs", "2", 1, "How many to run at a time"))
        .arg(flag("brief", "Name each failure's rules, and explain none"))
        .arg(
            Arg::new("trace")
                .long("trace")
                .help("Print each operation on the items with this text"),
        )
        .get_matches();
    options.get_one::<String>("trace").inspect(|&text| store::trace(text.clone()));
    search(&options)
}

fn search(options: &ArgMatches) -> ExitCode {
    let [seed, runs, jobs] =
        ["seed", "runs", "jobs"].map(|it| *options.get_one::<u64>(it).expect("it has a default"));
    let (began, is_brief) = (Instant::now(), options.get_flag("brief"));
    let failures = search::search(seed..seed + runs, jobs as usize, |seed, failure| {
        let explanation = if is_brief { "" } else { &failure.explanation };
        print!("seed {seed}: {}\n{explanation}", failure.rules.join(", "));
    });
    let mut seeds_by_rule = BTreeMap::<_, Vec<_>>::new();
    for (seed, failure) in &failures {
        failure.rules.iter().for_each(|rule| seeds_by_rule.entry(rule).or_default().push(seed));
    }
    for (rule, seeds) in seeds_by_rule {
        println!("{:6} {rule}: seeds {:?}", seeds.len(), &seeds[..seeds.len().min(12)]);
    }
    println!("{} of {runs} runs broke a rule, in {:.0?}", failures.len(), began.elapsed());
    if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
