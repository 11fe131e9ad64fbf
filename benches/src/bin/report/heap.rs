//! Memory, as the `heap` program counts it.

use std::collections::HashMap;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use larder_benches::contender::Contender::{self, HashTable, Larder};
use larder_benches::table::{Table, figure};

use crate::Plan;
use crate::findings::Bound::AtMost;
use crate::findings::{Findings, Target};

const COLUMNS: [(&str, &str); 5] = [
    ("empty", "Empty, bytes"),
    ("filled", "1M, bytes per entry"),
    ("churned", "1M after churn"),
    ("tenfold", "10M"),
    ("allocations", "Allocations per hit"),
];

pub(crate) fn section(_: &Plan) -> Result<Findings> {
    let output = run_heap_program()?;
    let mut values = HashMap::new();
    for line in output.lines() {
        let (label, value) =
            line.rsplit_once('\t').context("the heap program's line has no tab")?;
        values.insert(label, value.parse::<f64>()?);
    }
    let value = |contender: Contender, measure: &str| {
        values.get(&*format!("{}\t{measure}", contender.name())).copied()
    };

    let mut table = Table::new(&["Heap"], COLUMNS.map(|(_, title)| title));
    for contender in Contender::FIELD.into_iter().chain([HashTable]) {
        let cell = |(measure, _)| value(contender, measure).map_or("not run".to_owned(), figure);
        table.row(&[contender.name()], COLUMNS.map(cell));
    }

    let need = |contender, measure| value(contender, measure).context("a heap figure is missing");
    let growth = |contender| anyhow::Ok(need(contender, "tenfold")? / need(contender, "filled")?);
    let targets = [
        Target::new("Bytes per entry at 1M, filled", need(Larder, "filled")?, AtMost(80.0)),
        Target::new("Bytes per entry at 1M, after churn", need(Larder, "churned")?, AtMost(80.0)),
        Target::new("Empty cache, KiB", need(Larder, "empty")? / 1024.0, AtMost(32.0)),
        Target::new("Allocations per hit", need(Larder, "allocations")?, AtMost(0.0)),
        Target::new(
            "Bytes per entry, 10M ÷ 1M: no growth beyond a hash table's",
            growth(Larder)?,
            // A table doubles, so its bytes per entry rise and fall with size. A fall is not a trend.
            AtMost(growth(HashTable)?.max(1.0)),
        ),
    ];
    Ok(Findings::new(table, targets))
}

/// Through cargo, since `cargo run --bin report` builds no other program and an old one would lie.
fn run_heap_program() -> Result<String> {
    let output = Command::new(env!("CARGO"))
        .args(["run", "--quiet", "--release", "--bin", "heap", "--manifest-path"])
        .arg(env!("CARGO_MANIFEST_PATH"))
        .stderr(Stdio::inherit())
        .output()
        .context("cannot start cargo")?;
    ensure!(output.status.success(), "the heap program ended with {}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}
