//! Measures larder beside its peers, and regenerates the tables and charts of `docs/performance.md`.

mod calls;
mod chart;
mod fleet;
mod hardware;
mod hit_ratio;
mod latency;
mod options;
mod output;
mod pauses;
mod scale;
mod service;
mod waiters;

use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::{Command, arg, value_parser};
use larder_benches::{heap, page};

use crate::options::Options;
use crate::output::Output;

/// The group of sections that need a quiet machine.
const TIMES: &str = "times";
const PAUSES: &str = "pauses";
const MEMORY: &str = "memory";
const RATIOS: &str = "ratios";

/// Its name, which is also that of its markers in the page, its group, and how it is measured.
type Section = (&'static str, &'static str, fn(&Options) -> Result<Output>);

const SECTIONS: &[Section] = &[
    ("service", TIMES, service::section),
    ("hit", TIMES, calls::hit),
    ("sync", TIMES, calls::synchronous_hit),
    ("variety", TIMES, calls::variety),
    ("miss", TIMES, calls::miss),
    ("waiters", TIMES, waiters::section),
    ("lock", TIMES, calls::lock),
    ("shared", TIMES, fleet::section),
    ("latency", TIMES, latency::section),
    ("scale", TIMES, scale::section),
    ("slowest", PAUSES, pauses::section),
    ("settings", MEMORY, |_| heap::table("settings").map(Output::new)),
    ("heap", MEMORY, |_| heap::table("peers").map(Output::new)),
    ("shapes", RATIOS, hit_ratio::shapes),
    ("written", RATIOS, hit_ratio::written),
    ("ratio", RATIOS, hit_ratio::traces),
];

fn command() -> Command {
    let sections = SECTIONS.iter().map(|&(name, ..)| name);
    let names: Vec<_> = [TIMES, PAUSES, MEMORY, RATIOS].into_iter().chain(sections).collect();
    Command::new("report").about("Measures the caches and regenerates docs/performance.md").args([
        arg!([TRACES] "The folder with web07, web12, orm-busy and orm-night, each .trace.xz")
            .value_parser(value_parser!(PathBuf))
            .required_unless_present("only"),
        arg!(--only <SECTIONS> "Run only these sections or groups of them, and only print them")
            .value_delimiter(',')
            .value_parser(names),
        arg!(--write "With --only, also regenerate those sections of the page"),
        arg!(--rounds <N> "How many rounds each median is taken over [default: 3 to 61]")
            .value_parser(value_parser!(NonZeroUsize)),
    ])
}

fn main() -> ExitCode {
    match fleet::child::run_if_asked().unwrap_or_else(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("report: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    let arguments = command().get_matches();
    ensure!(!cfg!(debug_assertions), "an unoptimised build's times mean nothing; use --release");
    let options = Options {
        traces: arguments.get_one("TRACES").cloned(),
        rounds: arguments.get_one("rounds").copied(),
    };
    let only: Option<Vec<&String>> = arguments.get_many("only").map(Iterator::collect);
    let is_named = |name| only.as_ref().is_none_or(|only| only.iter().any(|one| *one == name));
    let is_chosen = |&&(name, group, _): &&Section| is_named(name) || is_named(group);
    let chosen: Vec<_> = SECTIONS.iter().filter(is_chosen).collect();
    if chosen.iter().any(|(name, ..)| matches!(*name, "shared" | "settings")) {
        fleet::check_for_servers()?;
    }

    let start = Instant::now();
    for (number, &&(name, group, measure)) in (1..).zip(&chosen) {
        eprintln!("[{number}/{}] {name}, at {} s", chosen.len(), start.elapsed().as_secs());
        let output = measure(&options).with_context(|| format!("the section {name} failed"))?;
        println!("\n{}", output.text);
        // Each at once, so that a run that is cut short keeps what it has measured.
        if only.is_none() || arguments.get_flag("write") {
            write(name, group, output)?;
        }
    }
    eprintln!("done, at {} s", start.elapsed().as_secs());
    Ok(())
}

fn write(name: &str, group: &str, output: Output) -> Result<()> {
    let mut parts = vec![(name, output.text)];
    if group == TIMES {
        parts.push(("hardware", hardware::describe()?));
    }
    page::regenerate("performance.md", &parts)?;
    let Some((file, svg)) = output.chart else { return Ok(()) };
    let path = page::docs_folder().join("charts").join(file);
    fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))
}
