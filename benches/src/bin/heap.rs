//! Counts what each cache asks of the allocator, for the report. It is a program of its own because
//! the counting allocator would slow the report's timed calls.
//!
//! Each line of output is a contender, a measure and a value, with tabs between.

use std::sync::Arc;

use allocation_counter::{AllocationInfo, measure};
use larder_benches::contender::{Bounds, Contender, Subject};
use larder_benches::crew;
use larder_benches::origin::Numbers;
use larder_benches::workload::{KEYS, Popularity, fill};
use tokio::runtime::Runtime;

const MILLION: u64 = 1_000_000;

/// One cache, and the bytes that it holds. The counter sees one thread, so all runs on this one.
struct Scales {
    runtime: Runtime,
    cache: Arc<dyn Subject<u64>>,
    bytes: i64,
}

impl Scales {
    fn new(contender: Contender, capacity: u64) -> Self {
        let runtime = crew::runtime();
        let build = || contender.build::<Numbers>(Bounds::of(capacity as usize));
        // What a crate sets up once for the whole process is not the cost of a cache.
        drop(build());
        let mut cache = None;
        let bytes = measure(|| cache = Some(build())).bytes_current;
        Self { runtime, cache: cache.expect("it was just built"), bytes }
    }

    fn run(&mut self, work: impl Future<Output = ()>) -> AllocationInfo {
        let info = measure(|| self.runtime.block_on(work));
        self.bytes += info.bytes_current;
        info
    }

    fn bytes_per_entry_after(&mut self, keys: std::ops::Range<u64>) -> f64 {
        self.run(fill(Arc::clone(&self.cache), keys));
        self.bytes as f64 / self.cache.entries() as f64
    }
}

fn allocations_per_hit(contender: Contender) -> f64 {
    let mut scales = Scales::new(contender, 2 * KEYS);
    let (cache, stream) = (Arc::clone(&scales.cache), Popularity::Zipf.stream(0));
    scales.run(fill(Arc::clone(&cache), 0..KEYS));
    scales.run(cache.get_each(&stream));
    scales.run(cache.get_each(&stream)).count_total as f64 / stream.len() as f64
}

fn main() {
    use Contender::{Amalgam, HashTable, Larder, QuickCache};

    for contender in Contender::FIELD.into_iter().chain([HashTable]) {
        let print = |measure, value: f64| println!("{}\t{measure}\t{value}", contender.name());
        eprintln!("  weighing {}", contender.name());
        print("allocations", allocations_per_hit(contender));

        let mut scales = Scales::new(contender, MILLION);
        print("empty", scales.bytes as f64);
        print("filled", scales.bytes_per_entry_after(0..MILLION));
        // amalgam-cache would sort a million entries for each eviction, and the table never evicts.
        if !matches!(contender, Amalgam | HashTable) {
            print("churned", scales.bytes_per_entry_after(MILLION..3 * MILLION));
        }
        if matches!(contender, Larder | QuickCache | HashTable) {
            let mut scales = Scales::new(contender, 10 * MILLION);
            print("tenfold", scales.bytes_per_entry_after(0..10 * MILLION));
        }
    }
}
