//! What happened in a run.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fault::Fault;
use crate::operation::{Key, Operation};
use crate::terms::Terms;

/// A reading of a clock that all processes share.
pub type Time = Duration;

/// Processes are numbered as they start, so a killed worker's successor has a new number.
pub type ProcessId = usize;

pub(crate) fn overlap(a: &Range<Time>, b: &Range<Time>) -> bool {
    a.start <= b.end && b.start <= a.end
}

/// A cached value, which tells where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Row {
    /// Whose value it is.
    pub key: Key,
    /// When its load or its insert began.
    pub version: Time,
    /// The version of the loaded row that it was derived from, or else its own.
    pub basis: Time,
    /// When the cache was handed it.
    pub made: Time,
    /// Who loaded or inserted it.
    pub maker: ProcessId,
    /// Whether it was inserted.
    pub inserted: bool,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub enum Outcome {
    /// A write has no rows.
    Done(Vec<Row>),
    /// With the loader's error.
    OriginFailed,
    /// With the store's error.
    StoreFailed,
    /// With `Timeout` or `LeaseTimeout`.
    TimedOut,
    /// With `Abandoned`.
    Abandoned,
    /// Its future was dropped.
    GaveUp,
    /// With another error.
    Failed(String),
}

/// One call of a cache.
#[derive(Debug, PartialEq, Hash)]
pub struct Call {
    /// What was asked.
    pub operation: Operation,
    /// When.
    pub began: Time,
    /// For a call with no outcome, this is the end of its process.
    pub ended: Time,
    /// What came of it.
    pub outcome: Option<Outcome>,
    /// Whether a loader made it.
    pub is_nested: bool,
}

impl Call {
    /// Its outcome, in a report.
    pub fn ending(&self) -> &'static str {
        match self.outcome {
            Some(Outcome::Done(_)) => "done",
            Some(Outcome::OriginFailed) => "the origin failed",
            Some(Outcome::StoreFailed) => "the store failed",
            Some(Outcome::TimedOut) => "timed out",
            Some(Outcome::Abandoned) => "abandoned",
            Some(Outcome::GaveUp) => "given up",
            Some(Outcome::Failed(_)) => "another error",
            None => "cut short",
        }
    }

    /// Whether it returned `Ok`.
    pub fn is_done(&self) -> bool {
        matches!(self.outcome, Some(Outcome::Done(_)))
    }

    pub(crate) fn rows(&self) -> &[Row] {
        match &self.outcome {
            Some(Outcome::Done(rows)) => rows,
            _ => &[],
        }
    }

    pub(crate) fn span(&self) -> Range<Time> {
        self.began..self.ended
    }

    /// Whether it took longer than a hit does.
    pub(crate) fn has_waited(&self) -> bool {
        self.ended - self.began > Duration::from_micros(500)
    }
}

/// How a load ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Ending {
    /// It returned its values.
    Value,
    /// It returned an error.
    Error,
    /// The cache dropped it.
    Dropped,
    /// It ended with its process, or with the caller that ran it.
    CutShort,
}

/// One call of a loader.
#[derive(Debug, Hash)]
pub struct Load {
    /// What it was asked for.
    pub keys: Vec<Key>,
    /// When.
    pub began: Time,
    /// If that is not known, this is when it began.
    pub ended: Time,
    /// How.
    pub ending: Ending,
}

impl Load {
    pub(crate) fn span(&self) -> Range<Time> {
        self.began..self.ended
    }

    pub(crate) fn took(&self) -> Duration {
        self.ended - self.began
    }

    pub(crate) fn has_succeeded(&self) -> bool {
        self.ending == Ending::Value
    }
}

/// One process's part of a run.
#[derive(Debug, Default, Hash)]
pub struct History {
    /// Its place in the fleet.
    pub slot: usize,
    /// The setting.
    pub trust_in_outage: Duration,
    /// The setting, unless it is the default.
    pub local_ttl: Option<Duration>,
    /// When it was paused.
    pub pauses: Vec<Range<Time>>,
    /// When it did not run, whether it was paused or the machine was busy.
    pub stalls: Vec<Range<Time>>,
    /// When it ended with writes that it may still have owed.
    pub died: Option<Time>,
    /// In the order in which they began.
    pub calls: Vec<Call>,
    /// In the order in which they began.
    pub loads: Vec<Load>,
    /// When the cache reported that it could not use the store for a key, and why.
    pub store_errors: Vec<(Time, Key, String)>,
    /// When the cache evicted an entry, or freed one that was idle.
    pub evictions: Vec<(Time, Key)>,
    /// When it was looked at, and `store_state` told of trouble.
    pub alarms: Vec<Time>,
}

impl History {
    /// How much of `span` the process was not paused for.
    pub(crate) fn awake(&self, span: Range<Time>) -> Duration {
        let overlap = |pause: &Range<Time>| {
            pause.end.min(span.end).saturating_sub(pause.start.max(span.start))
        };
        span.end.saturating_sub(span.start).saturating_sub(self.pauses.iter().map(overlap).sum())
    }
}

/// Something that must level off, sampled evenly while the workload was steady.
#[derive(Debug)]
pub struct Level {
    /// What was counted.
    pub name: String,
    /// Each count.
    pub samples: Vec<usize>,
    /// What it may gain over the higher quarter of the first half, as tables fill and queues come and go.
    pub slack: usize,
}

impl Level {
    /// The median of each quarter of the samples.
    pub fn quarters(&self) -> Option<[usize; 4]> {
        let length = self.samples.len() / 4;
        (length > 0).then(|| {
            std::array::from_fn(|quarter| {
                let mut sizes = self.samples[quarter * length..][..length].to_vec();
                *sizes.select_nth_unstable(length / 2).1
            })
        })
    }
}

/// What the servers and the fleet have exchanged so far, subscriptions aside.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Traffic {
    /// When it was counted.
    pub at: Time,
    /// Operations on one item each.
    pub operations: u64,
    /// In both directions.
    pub bytes: u64,
}

/// All that is known of a run.
#[derive(Debug)]
pub struct Run {
    /// Its settings.
    pub terms: Terms,
    /// In the order in which they began.
    pub faults: Vec<(Fault, Range<Time>)>,
    /// Indexed by [`ProcessId`].
    pub histories: Vec<History>,
    /// What must level off.
    pub levels: Vec<Level>,
    /// In the order of time.
    pub traffic: Vec<Traffic>,
}

impl Run {
    pub(crate) fn calls(&self) -> impl Iterator<Item = (ProcessId, &Call)> {
        let histories = self.histories.iter().enumerate();
        histories.flat_map(|(id, history)| history.calls.iter().map(move |call| (id, call)))
    }

    pub(crate) fn loads(&self) -> impl Iterator<Item = (ProcessId, &Load)> {
        let histories = self.histories.iter().enumerate();
        histories.flat_map(|(id, history)| history.loads.iter().map(move |load| (id, load)))
    }

    /// How many processes run at a time.
    pub(crate) fn slots(&self) -> usize {
        self.histories.iter().map(|history| history.slot + 1).max().unwrap_or(0)
    }
}
