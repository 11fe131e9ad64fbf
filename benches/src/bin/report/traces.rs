//! Throughput and hit ratio on four published traces.

use std::path::Path;
use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result};
use larder_benches::contender::Contender::{
    self, Amalgam, Larder, LarderLru, Moka, QuickCache, QuickCacheInsert,
};
use larder_benches::crew::cores;
use larder_benches::optimum::Optimum;
use larder_benches::replay;
use larder_benches::table::{Table, count};
use larder_benches::trace::{Options, Trace};

use crate::findings::Bound::{AtLeast, AtMost};
use crate::findings::{Findings, Target};
use crate::{Plan, calls, chart};

const CAPACITIES: [(&str, [usize; 3]); 4] = [
    ("web07", [300, 1_200, 3_000]),
    ("web12", [300, 1_200, 3_000]),
    ("orm-busy", [625, 2_500, 10_000]),
    ("orm-night", [625, 2_500, 10_000]),
];
pub(crate) const CREDIT: &str = "Traces © headissue GmbH, Jens Wilke, CC BY 4.0";

/// In the order of [`CAPACITIES`].
pub(crate) struct Traces(Vec<(&'static str, Trace)>);

impl Traces {
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let open = |&(name, _): &(&'static str, _)| {
            let path = folder.join(format!("{name}.trace.xz"));
            let trace = Trace::open(&path, Options::default());
            Ok((name, trace.with_context(|| format!("cannot read {}", path.display()))?))
        };
        CAPACITIES.iter().map(open).collect::<Result<_>>().map(Self)
    }

    fn named(&self, name: &str) -> &Trace {
        &self.0.iter().find(|trace| trace.0 == name).expect("every trace was opened").1
    }
}

pub(crate) fn throughput(plan: &Plan) -> Result<Findings> {
    let keys = &plan.traces()?.named("orm-busy").keys;
    let field: Vec<_> = Contender::FIELD.into_iter().filter(|&one| one != Amalgam).collect();
    let columns = [("1 thread", 1), ("2 threads", 2)].map(|(title, threads)| {
        let measure = |contender| replay::race(contender, keys, 10_000, threads).throughput;
        (title, plan.rounds(7).median(title, &field, measure))
    });
    let mut targets = Vec::new();
    for (title, speeds) in &columns {
        for (peer, bound) in [(Moka, 6.0), (QuickCache, 0.75)] {
            let measure = format!("Replay of orm-busy, {title}: speed ÷ {}'s", peer.name());
            targets.push(Target::new(measure, speeds.ratio(Larder, peer), AtLeast(bound)));
        }
    }
    let table = calls::table("Million requests a second", &columns);
    Ok(Findings::new(format!("{table}\n{CREDIT}.\n"), targets))
}

/// The hit ratios on one trace at one capacity, in percent.
pub(crate) struct Row {
    pub(crate) trace: &'static str,
    pub(crate) capacity: usize,
    /// In the order of [`Contender::POLICIES`].
    ratios: [f64; Contender::POLICIES.len()],
    pub(crate) optimum: f64,
}

impl Row {
    fn measure(traces: &Traces, trace: &'static str, capacity: usize) -> Self {
        let keys = &traces.named(trace).keys;
        let ratios = Contender::POLICIES.map(|cache| replay::hit_ratio(cache, keys, capacity));
        eprint!(".");
        Self { trace, capacity, ratios, optimum: Optimum::new(keys).hit_ratio(capacity) }
    }

    pub(crate) fn of(&self, contender: Contender) -> f64 {
        let position = Contender::POLICIES.iter().position(|&policy| policy == contender);
        self.ratios[position.expect("it was replayed")]
    }
}

pub(crate) fn hit_ratio(plan: &Plan) -> Result<Findings> {
    let rows = measure_rows(plan.traces()?);
    let mean = |of: &dyn Fn(&Row) -> f64| rows.iter().map(of).sum::<f64>() / rows.len() as f64;
    let percent = |ratio: f64| format!("{ratio:.2}");

    let names = Contender::POLICIES.map(Contender::name);
    let mut table = Table::new(&["Trace"], [&["Capacity"], &names[..], &["optimum"]].concat());
    for row in &rows {
        let ratios = row.ratios.into_iter().chain([row.optimum]).map(percent);
        table.row(&[row.trace, &count(row.capacity as u64)], ratios);
    }
    let means = Contender::POLICIES.map(|contender| mean(&|row| row.of(contender)));
    table.row(&["mean", ""], means.into_iter().chain([mean(&|row| row.optimum)]).map(percent));

    let best_rival =
        |row: &Row| row.of(LarderLru).max(row.of(QuickCache)).max(row.of(QuickCacheInsert));
    let shortfall = |row: &Row| best_rival(row) - row.of(Larder);
    let targets = [
        Target::new("Mean hit ratio, percent", mean(&|row| row.of(Larder)), AtLeast(70.5)),
        Target::new(
            "Worst row: points behind the best of LRU and quick_cache",
            rows.iter().map(shortfall).fold(f64::MIN, f64::max),
            AtMost(0.5),
        ),
    ];
    let findings = Findings::new(format!("{table}\n{CREDIT}.\n"), targets);
    Ok(findings.with_chart("hit-ratio.svg", chart::hit_ratio(&rows)?))
}

/// Nothing here is timed, so the rows can run side by side.
fn measure_rows(traces: &Traces) -> Vec<Row> {
    let cases = CAPACITIES.into_iter().flat_map(|(trace, sizes)| sizes.map(|size| (trace, size)));
    let cases = Mutex::new(cases.enumerate());
    let next = || cases.lock().expect("nothing panics under the lock").next();
    let work = || -> Vec<_> {
        let measure = |(place, (trace, size))| (place, Row::measure(traces, trace, size));
        std::iter::from_fn(next).map(measure).collect()
    };
    eprint!("  replaying ");
    let mut rows: Vec<(usize, Row)> = thread::scope(|scope| {
        let workers: Vec<_> = (0..cores()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("a replay finishes")).collect()
    });
    eprintln!();
    rows.sort_by_key(|&(place, _)| place);
    rows.into_iter().map(|(_, row)| row).collect()
}
