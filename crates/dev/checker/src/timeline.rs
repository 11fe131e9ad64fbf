//! What happened to one key, for a person to read.

use crate::history::{Run, Time};
use crate::index::Index;
use crate::operation::Key;
use crate::violation::{describe, describe_load};

/// How many of the latest events of each kind are shown, so that a busy kind hides no other.
const OF_EACH_KIND: usize = 6;

/// The last loads, writes, reads that waited, errors and faults that began by `until`, in order.
pub fn timeline(run: &Run, key: Key, until: Time) -> Vec<String> {
    let (index, mut lines) = (Index::new(run), Vec::new());
    let mut show = |events: &mut dyn Iterator<Item = (Time, String)>| {
        let mut events: Vec<_> = events.filter(|(at, _)| *at <= until).collect();
        events.sort();
        events.dedup_by(|a, b| a.1 == b.1);
        lines.extend(events.into_iter().rev().take(OF_EACH_KIND));
    };
    show(&mut index.loads_of(key).iter().map(|&load| (load.1.began, describe_load(load))));
    let writes = index.writes_of(key).into_iter().flatten();
    show(&mut writes.map(|&write| (write.1.began, describe(write))));
    let reads = index.reads_of(key).iter().filter(|(_, it)| it.operation.writes().is_none());
    show(&mut reads.filter(|(_, it)| it.has_waited()).map(|&read| (read.1.began, describe(read))));
    show(&mut run.histories.iter().enumerate().flat_map(|(process, history)| {
        let errors = history.store_errors.iter().filter(|error| error.1 == key);
        errors.map(move |(at, _, cause)| (*at, format!("process {process} reports: {cause}")))
    }));
    show(&mut run.faults.iter().map(|(fault, span)| (span.start, format!("{fault:?} {span:.4?}"))));
    lines.sort();
    lines.into_iter().map(|(at, line)| format!("{:10.4}  {line}", at.as_secs_f64())).collect()
}
