//! The longest that work on a large cache keeps another thread's call waiting.

use anyhow::Result;
use larder_benches::pauses::Work;
use larder_benches::table::{Table, figure};

use crate::options::Options;
use crate::output::Output;

pub(crate) fn section(options: &Options) -> Result<Output> {
    let mut table = Table::new(&["Slowest call, ms, during"], ["1M entries", "10M entries"]);
    for work in Work::ALL {
        let millis = |len| work.longest_pause(len).as_secs_f64() * 1e3;
        let label = work.label();
        let pauses = options.rounds(1).median(&label, &[1_000_000, 10_000_000], millis);
        table.row(&[&label], pauses.iter().map(|(_, millis)| figure(millis)));
    }
    Ok(Output::new(table))
}
