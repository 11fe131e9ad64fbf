//! Writing a history. Records reach the file in order, so a kill loses only the last few, and what
//! is left is the whole history up to some moment.

use std::alloc::System;
use std::fs::File;
use std::io::Write;
use std::mem;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use larder_checker::{Ending, Key, Operation, Outcome, Time};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

use crate::history::{Record, now};
use crate::workload::LEASE_TTL;

/// The resident size would show the largest burst so far, and not what the cache still holds.
#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[derive(Default)]
pub(crate) struct Recorder(Mutex<Pending>);

#[derive(Default)]
struct Pending {
    bytes: Vec<u8>,
    calls_begun: usize,
    loads_begun: usize,
    calls_ended_since_flush: u64,
}

impl Pending {
    fn push(&mut self, record: &Record) {
        rmp_serde::encode::write(&mut self.bytes, record).expect("a vector takes every record");
    }
}

impl Recorder {
    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the call's number and time. The clock is read under the lock, so both rise together.
    pub(crate) fn begin(&self, operation: Operation) -> (usize, Time) {
        let mut pending = self.pending();
        let (number, began) = (pending.calls_begun, now());
        pending.calls_begun += 1;
        pending.push(&Record::Began(began, operation));
        (number, began)
    }

    pub(crate) fn end(&self, number: usize, outcome: Outcome) {
        let mut pending = self.pending();
        pending.calls_ended_since_flush += 1;
        pending.push(&Record::Ended(now(), number, outcome));
    }

    /// Returns the load's number and time.
    pub(crate) fn begin_load(&self, keys: Vec<Key>) -> (usize, Time) {
        let mut pending = self.pending();
        let (number, began) = (pending.loads_begun, now());
        pending.loads_begun += 1;
        pending.push(&Record::LoadBegan(began, keys));
        (number, began)
    }

    pub(crate) fn end_load(&self, number: usize, ending: Ending) {
        self.pending().push(&Record::LoadEnded(now(), number, ending));
    }

    pub(crate) fn note_store_error(&self, key: Key, cause: String) {
        self.pending().push(&Record::StoreError(now(), key, cause));
    }

    /// Never ends. Two such stalls could make a lease lapse between its renewals.
    pub(crate) async fn watch_for_stalls(&self) {
        let mut last = now();
        loop {
            tokio::time::sleep(LEASE_TTL / 20).await;
            let span = mem::replace(&mut last, now())..last;
            if span.end - span.start > LEASE_TTL / 3 {
                self.pending().push(&Record::Stall(span));
            }
        }
    }

    pub(crate) fn note_memory(&self) {
        let heap = HEAP.stats();
        let bytes = heap.bytes_allocated.saturating_sub(heap.bytes_deallocated);
        self.pending().push(&Record::Memory(bytes));
    }

    /// Returns how many calls have ended since the last flush.
    pub(crate) fn flush(&self, file: &mut File) -> Result<u64> {
        let mut pending = self.pending();
        let bytes = mem::take(&mut pending.bytes);
        let calls = mem::take(&mut pending.calls_ended_since_flush);
        drop(pending);
        file.write_all(&bytes).context("cannot write the history")?;
        Ok(calls)
    }
}
