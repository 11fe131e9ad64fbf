//! The records that workers write, and the history that is read back from them.

use std::io::ErrorKind::UnexpectedEof;
use std::ops::Range;

use anyhow::{Context, Result};
use larder_checker::{Call, Ending, History, Key, Load, Operation, Outcome, Time};
use rmp_serde::decode::Error::{InvalidDataRead, InvalidMarkerRead};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// A reading of the monotonic clock, which all processes on a host share.
pub(crate) fn now() -> Time {
    clock_gettime(ClockId::Monotonic).try_into().expect("the monotonic clock is not negative")
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Record {
    /// Calls are numbered in the order of these records.
    Began(Time, Operation),
    Ended(Time, usize, Outcome),
    /// The cache reported that it could not use the store for this key.
    StoreError(Time, Key, String),
    /// Loads are numbered in the order of these records.
    LoadBegan(Time, Vec<Key>),
    LoadEnded(Time, usize, Ending),
    /// The process's tasks did not get to run for this long.
    Stall(Range<Time>),
    /// The bytes in use on the heap.
    Memory(usize),
}

/// Adds the records of a process that ended at `end`, perhaps in the middle of one. Returns the sizes
/// of its heap.
pub(crate) fn read(history: &mut History, mut bytes: &[u8], end: Time) -> Result<Vec<usize>> {
    let History { calls, loads, store_errors, stalls, .. } = history;
    let mut memory = Vec::new();
    loop {
        match rmp_serde::from_read(&mut bytes) {
            Ok(Record::Began(began, operation)) => {
                calls.push(Call { operation, began, ended: end, outcome: None, is_nested: false });
            }
            Ok(Record::Ended(ended, number, outcome)) => {
                let call = calls.get_mut(number).context("a call ends before it begins")?;
                (call.ended, call.outcome) = (ended, Some(outcome));
            }
            Ok(Record::StoreError(at, key, cause)) => store_errors.push((at, key, cause)),
            Ok(Record::LoadBegan(began, keys)) => {
                loads.push(Load { keys, began, ended: began, ending: Ending::CutShort });
            }
            Ok(Record::LoadEnded(ended, number, ending)) => {
                let load = loads.get_mut(number).context("a load ends before it begins")?;
                (load.ended, load.ending) = (ended, ending);
            }
            Ok(Record::Stall(span)) => stalls.push(span),
            Ok(Record::Memory(bytes)) => memory.push(bytes),
            Err(InvalidMarkerRead(e) | InvalidDataRead(e)) if e.kind() == UnexpectedEof => {
                return Ok(memory);
            }
            Err(error) => return Err(error).context("a history is corrupt"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_that_is_cut_anywhere_keeps_its_whole_records() {
        let at = Time::from_secs;
        let began = rmp_serde::to_vec(&Record::Began(at(1), Operation::Clear)).unwrap();
        let ended = rmp_serde::to_vec(&Record::Ended(at(2), 0, Outcome::StoreFailed)).unwrap();
        for cut in 0..=ended.len() {
            let mut history = History::default();
            read(&mut history, &[&began, &ended[..cut]].concat(), at(9)).unwrap();
            let (ended, outcome) = if cut == ended.len() {
                (at(2), Some(Outcome::StoreFailed))
            } else {
                (at(9), None)
            };
            let call = Call {
                operation: Operation::Clear,
                began: at(1),
                ended,
                outcome,
                is_nested: false,
            };
            assert_eq!(history.calls, [call]);
        }
    }

    #[test]
    fn a_corrupt_history_is_an_error() {
        assert!(read(&mut History::default(), b"\xa4junk", Time::ZERO).is_err());
    }
}
