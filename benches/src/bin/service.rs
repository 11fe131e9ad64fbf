//! Times a service's workloads beside moka and the yardstick, quickly enough to tune against.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Command, arg, value_parser};
use larder_benches::rounds::Rounds;
use larder_benches::service::{self, Entrant, Traffic};
use larder_benches::{heap, shop};

fn command() -> Command {
    Command::new("service").about("Times a service's workloads, and weighs its entries").args([
        arg!([FILTER] ... "Parts of names: misses, inserts, replay, reads, overwrites, idle, tagged, bytes"),
        arg!(--traces <FOLDER> "The folder with orm-busy.trace.xz [default: $LARDER_TRACES]")
            .value_parser(value_parser!(PathBuf)),
        arg!(--rounds <N> "How many rounds each median is taken over")
            .value_parser(value_parser!(NonZeroUsize))
            .default_value("7"),
        arg!(--"no-moka" "Leave out moka, which takes most of the time"),
    ])
}

fn main() -> Result<()> {
    let arguments = command().get_matches();
    ensure!(!cfg!(debug_assertions), "an unoptimised build's times mean nothing; use --release");
    let filters: Vec<&String> = arguments.get_many("FILTER").into_iter().flatten().collect();
    let is_chosen =
        |name: &str| filters.is_empty() || filters.iter().any(|part| name.contains(*part));
    let rounds =
        Rounds(arguments.get_one::<NonZeroUsize>("rounds").expect("it has a default").get());
    let mut entrants = Entrant::ALL.to_vec();
    entrants.retain(|&entrant| entrant != Entrant::Moka || !arguments.get_flag("no-moka"));

    let folder = arguments.get_one("traces").cloned();
    let trace = if is_chosen("replay") { shop::orm_busy_if_given(folder)? } else { None };
    let chosen = Traffic::all(trace).into_iter().filter(|traffic| is_chosen(&traffic.name()));
    let rows: Vec<_> =
        chosen.map(|traffic| (traffic.name(), traffic.measure(rounds, &entrants))).collect();
    ensure!(!rows.is_empty() || is_chosen("bytes"), "no workload matches; --help names them");
    if !rows.is_empty() {
        println!("{}", service::table(&entrants, &rows));
    }
    if is_chosen("bytes") {
        println!("{}", heap::table("settings")?);
    }
    Ok(())
}
