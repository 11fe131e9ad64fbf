//! Hit ratios, on generated shapes and on four published traces. Nothing here is timed.

use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::Result;
use larder_benches::contender::Contender::{
    self, Larder, LarderLru, LarderS3Fifo, Moka, QuickCache, QuickCacheInsert,
};
use larder_benches::optimum::Optimum;
use larder_benches::replay;
use larder_benches::shape::{SHAPES, Shape};
use larder_benches::shop::{CREDIT, TRACES};
use larder_benches::table::{Table, count};
use larder_benches::threads::cores;
use larder_benches::written::{self, CACHES, HELD_OUT, TUNED_ON};

use crate::chart::{self, Bars, Panel, Scale};
use crate::options::Options;
use crate::output::Output;

const CAPACITIES: [usize; 3] = [200, 3_000, 100_000];
const SEED: u64 = 1;
/// A column's ratio is that of the best of its contenders. The peers are from the third on.
const COLUMNS: [(&str, &[Contender]); 5] = [
    ("larder", &[Larder]),
    ("larder-s3fifo", &[LarderS3Fifo]),
    ("larder-lru", &[LarderLru]),
    ("moka", &[Moka]),
    ("quick_cache", &[QuickCache, QuickCacheInsert]),
];

/// One shape at one capacity.
struct ShapeRow {
    shape: Shape,
    capacity: usize,
    ratios: [f64; COLUMNS.len()],
}

impl ShapeRow {
    fn measure((shape, capacity): (Shape, usize)) -> Self {
        let keys: Arc<[u64]> = shape.requests(capacity, SEED).into();
        let ratio = |&contender| replay::hit_ratio(contender, &keys, capacity);
        let ratios =
            COLUMNS.map(|(_, contenders)| contenders.iter().map(ratio).fold(0.0, f64::max));
        Self { shape, capacity, ratios }
    }

    /// larder's points over the best peer.
    fn lead(&self) -> f64 {
        self.ratios[0] - self.ratios[2..].iter().copied().fold(0.0, f64::max)
    }
}

pub(crate) fn shapes(_: &Options) -> Result<Output> {
    let cases = SHAPES.into_iter().flat_map(|shape| CAPACITIES.map(|capacity| (shape, capacity)));
    let rows = in_parallel(cases.collect(), ShapeRow::measure);
    let names = COLUMNS.map(|(name, _)| name);
    let (percent, points) = (|ratio: f64| format!("{ratio:.1}"), |lead: f64| format!("{lead:+.1}"));

    let mut summary =
        Table::new(&["Hit ratio, %"], names.into_iter().chain(["Mean lead", "Worst lead"]));
    let mut groups = Vec::new();
    let families = rows.chunk_by(|one, next| one.shape.family == next.shape.family);
    for (title, rows) in families.map(|rows| (rows[0].shape.family, rows)).chain([("All", &*rows)])
    {
        let means: Vec<_> = (0..names.len()).map(|at| mean(rows, |row| row.ratios[at])).collect();
        let worst = rows.iter().map(ShapeRow::lead).fold(f64::MAX, f64::min);
        let leads = [mean(rows, ShapeRow::lead), worst].map(points);
        summary.row(&[title], means.iter().copied().map(percent).chain(leads));
        groups.push((title, means));
    }
    let mut all = Table::new(&["Shape"], ["Capacity"].into_iter().chain(names).chain(["Lead"]));
    for row in &rows {
        let figures = row.ratios.into_iter().map(percent).chain([points(row.lead())]);
        all.row(&[row.shape.name, &count(row.capacity as u64)], figures);
    }
    let title = "Mean hit ratio in percent (longer is better)";
    let bars = Bars { title, series: names.to_vec(), groups, scale: Scale::Shared, credit: "" };
    Ok(Output::new(with_every_row(&summary, &all)).with_chart("shapes.svg", chart::bars(&bars)?))
}

pub(crate) fn written(_: &Options) -> Result<Output> {
    let columns = || CACHES.into_iter().chain(["Worst against LRU", "Worst against S3-FIFO"]);
    let mut summary = Table::new(&["Hit ratio, %"], columns());
    let mut all = Table::new(&["Shape"], ["Capacity"].into_iter().chain(CACHES));
    for (title, shapes) in [("Tuned on", &TUNED_ON[..]), ("Held out", &HELD_OUT[..])] {
        let cases = shapes.iter().flat_map(|&shape| CAPACITIES.map(|size| (shape, size)));
        let measure = |(shape, size)| (shape, size, written::hit_ratios(shape, size, SEED));
        let rows = in_parallel(cases.collect(), measure);
        let means = (0..CACHES.len()).map(|at| format!("{:.1}", mean(&rows, |row| row.2[at])));
        let worst =
            |at: usize| rows.iter().map(|row| row.2[0] - row.2[at]).fold(f64::MAX, f64::min);
        summary.row(&[title], means.chain([2, 1].map(|at| format!("{:+.1}", worst(at)))));
        for (shape, capacity, ratios) in &rows {
            all.row(&[shape.name, &count(*capacity as u64)], ratios.map(|it| format!("{it:.1}")));
        }
    }
    Ok(Output::new(with_every_row(&summary, &all)))
}

fn with_every_row(summary: &Table, all: &Table) -> String {
    format!("{summary}\n<details><summary>Every row</summary>\n\n{all}\n</details>\n")
}

pub(crate) fn traces(options: &Options) -> Result<Output> {
    let mut cases = Vec::new();
    for (name, capacities) in TRACES {
        let keys = options.trace(name)?;
        cases.extend(capacities.map(|capacity| (name, capacity, Arc::clone(&keys))));
    }
    let rows = in_parallel(cases, |(name, capacity, keys)| {
        let ratios = Contender::POLICIES.map(|cache| replay::hit_ratio(cache, &keys, capacity));
        (name, capacity, [&ratios[..], &[Optimum::new(&keys).hit_ratio(capacity)]].concat())
    });

    let names = [&Contender::POLICIES.map(Contender::name)[..], &[chart::OPTIMUM]].concat();
    let percent = |ratio: f64| format!("{ratio:.2}");
    let mut table = Table::new(&["Trace"], [&["Capacity"], &names[..]].concat());
    for (name, capacity, ratios) in &rows {
        table.row(&[name, &count(*capacity as u64)], ratios.iter().copied().map(percent));
    }
    table.row(&["mean", ""], (0..names.len()).map(|at| percent(mean(&rows, |row| row.2[at]))));

    let panel = |rows: &[(&'static str, usize, Vec<f64>)]| Panel {
        title: rows[0].0,
        points: rows.iter().map(|(_, capacity, ratios)| (*capacity, ratios.clone())).collect(),
    };
    let panels: Vec<_> = rows.chunk_by(|one, next| one.0 == next.0).map(panel).collect();
    let svg = chart::hit_ratio_lines(&names, &panels, CREDIT)?;
    Ok(Output::new(format!("{table}\n{CREDIT}.\n")).with_chart("hit-ratio.svg", svg))
}

fn mean<T>(rows: &[T], of: impl Fn(&T) -> f64) -> f64 {
    rows.iter().map(of).sum::<f64>() / rows.len() as f64
}

/// Measures the cases on every core, and keeps their order.
fn in_parallel<C: Send, R: Send>(cases: Vec<C>, measure: impl Fn(C) -> R + Sync) -> Vec<R> {
    let cases = Mutex::new(cases.into_iter().enumerate());
    let next = || cases.lock().expect("nothing panics under the lock").next();
    let work = || -> Vec<_> {
        let rows = std::iter::from_fn(next).map(|(place, case)| (place, measure(case)));
        rows.inspect(|_| eprint!(".")).collect()
    };
    eprint!("  replaying ");
    let mut rows: Vec<(usize, R)> = thread::scope(|scope| {
        let workers: Vec<_> = (0..cores()).map(|_| scope.spawn(work)).collect();
        workers.into_iter().flat_map(|worker| worker.join().expect("a replay finishes")).collect()
    });
    eprintln!();
    rows.sort_by_key(|&(place, _)| place);
    rows.into_iter().map(|(_, row)| row).collect()
}
