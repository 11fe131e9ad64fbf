//! Replays a trace through several caches at several capacities.

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgMatches, Command, arg, value_parser};
use larder_benches::contender::Contender;
use larder_benches::optimum::Optimum;
use larder_benches::replay::{self, Outcome};
use larder_benches::table::{Table, count, figure};
use larder_benches::trace::{self, Encoding, Format, Options, Trace};

const FORMATS: [(&str, Format); 4] = [
    ("binary", Format::Binary),
    ("text", Format::Text(Encoding::Bytes)),
    ("utf-16le", Format::Text(Encoding::Utf16Le)),
    ("utf-16be", Format::Text(Encoding::Utf16Be)),
];

fn command() -> Command {
    let caches =
        PossibleValuesParser::new(Contender::POLICIES.map(Contender::name)).try_map(|name| {
            Contender::POLICIES
                .into_iter()
                .find(|cache| cache.name() == name)
                .ok_or("no such cache")
        });
    let formats = PossibleValuesParser::new(FORMATS.map(|(name, _)| name)).try_map(|name| {
        FORMATS
            .iter()
            .find(|format| format.0 == name)
            .map(|format| format.1)
            .ok_or("no such format")
    });
    Command::new("replay").about("Prints the hit ratio and throughput of caches on a trace").args([
        arg!(<TRACE> "Text with one key on each line, or big-endian 32-bit keys; plain or xz")
            .value_parser(value_parser!(PathBuf)),
        arg!(--capacities <LIST> "Such as 1000,5000 [default: 1% to 50% of the distinct keys]")
            .value_delimiter(',')
            .value_parser(value_parser!(NonZeroUsize)),
        arg!(--caches <LIST> "The caches to compare [default: all]")
            .value_delimiter(',')
            .value_parser(caches),
        arg!(--format <FORMAT> "How the keys are written [default: told from the content]")
            .value_parser(formats),
        arg!(--"max-mib" <MIB>).value_parser(value_parser!(u32).range(1..)).help(format!(
            "The most to read, before and after decompression [default: {}]",
            trace::MAX_BYTES >> 20
        )),
    ])
}

fn main() -> ExitCode {
    match run(&command().get_matches()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("replay: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &ArgMatches) -> Result<()> {
    let path: &PathBuf = arguments.get_one("TRACE").expect("it is required");
    let max_mib = arguments.get_one::<u32>("max-mib");
    let options = Options {
        format: arguments.get_one("format").copied(),
        max_bytes: max_mib.map_or(trace::MAX_BYTES, |&mib| u64::from(mib) << 20),
    };
    let trace =
        Trace::open(path, options).with_context(|| format!("cannot read {}", path.display()))?;
    let distinct = trace.distinct_keys();
    let mut out = io::stdout();
    let (requests, keys) = (count(trace.keys.len() as u64), count(distinct as u64));
    writeln!(out, "{requests} requests for {keys} distinct keys")?;
    eprintln!("read as {}", trace.format);

    let caches: Vec<Contender> = match arguments.get_many("caches") {
        Some(caches) => caches.copied().collect(),
        None => Contender::POLICIES.to_vec(),
    };
    let capacities = match arguments.get_many::<NonZeroUsize>("capacities") {
        Some(capacities) => capacities.map(|capacity| capacity.get()).collect(),
        None => spread_of_capacities(distinct),
    };
    let names = || caches.iter().map(|cache| cache.name());
    let mut ratios = Table::new(&[], ["Capacity"].into_iter().chain(names()).chain(["optimum"]));
    let mut speeds = Table::new(&[], ["Capacity"].into_iter().chain(names()));
    let optimum = Optimum::new(&trace.keys);
    for capacity in capacities {
        let label = count(capacity as u64);
        eprintln!("replaying at capacity {label}");
        let outcomes: Vec<_> =
            caches.iter().map(|&cache| measure(cache, &trace, capacity)).collect();
        let hit_ratios = outcomes.iter().map(|outcome| outcome.hit_ratio);
        let hit_ratios = hit_ratios.chain([optimum.hit_ratio(capacity)]);
        ratios.row(&[&label], hit_ratios.map(|ratio| format!("{ratio:.2}")));
        speeds.row(&[&label], outcomes.iter().map(|outcome| figure(outcome.throughput)));
    }
    writeln!(out, "\nHit ratio in percent, from a cold start:\n\n{ratios}")?;
    Ok(write!(out, "Millions of requests a second, on one thread:\n\n{speeds}")?)
}

fn spread_of_capacities(distinct_keys: usize) -> Vec<usize> {
    let mut capacities =
        [1, 3, 10, 25, 50].map(|share| (distinct_keys * share / 100).max(1)).to_vec();
    capacities.dedup();
    capacities
}

/// A cache that runs over its capacity between evictions would be flattered by the hit ratio of a
/// timed run, and slowed by the upkeep of an exact one, so it gets one of each.
fn measure(cache: Contender, trace: &Trace, capacity: usize) -> Outcome {
    let mut outcome = replay::race(cache, &trace.keys, capacity, 1);
    if cache.defers_eviction() {
        outcome.hit_ratio = replay::hit_ratio(cache, &trace.keys, capacity);
    }
    outcome
}
