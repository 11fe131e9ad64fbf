//! What the checker finds.

use crate::history::Time;
use crate::index::{CallBy, LoadBy};
use crate::operation::{Key, Operation};

/// Each is described in the README, under its [name](Self::name).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[expect(missing_docs)]
pub enum Rule {
    Invalidated,
    Derived,
    PastLimit,
    WrongAnswer,
    Failed,
    Dropped,
    Loads,
    Wasted,
    Starved,
    Refused,
    Hung,
    SlowRead,
    SlowWrite,
    Operations,
    Bytes,
    Growth,
    Alarm,
}

impl Rule {
    /// What a report calls a violation of it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Invalidated => "served after a write",
            Self::Derived => "derived from an outdated value",
            Self::PastLimit => "served past its limit",
            Self::WrongAnswer => "wrong answer",
            Self::Failed => "failed",
            Self::Dropped => "load dropped",
            Self::Loads => "too many loads",
            Self::Wasted => "origin wasted",
            Self::Starved => "hot key starved",
            Self::Refused => "refused with time to spare",
            Self::Hung => "hung",
            Self::SlowRead => "slow read",
            Self::SlowWrite => "slow write",
            Self::Operations => "too many operations",
            Self::Bytes => "too many bytes",
            Self::Growth => "still growing",
            Self::Alarm => "false alarm",
        }
    }

    pub(crate) fn broken_by(self, call: CallBy<'_>, how: &str) -> Violation {
        let key = match call.1.operation {
            Operation::Invalidate(key) | Operation::Insert(key) => Some(key),
            ref operation => operation.reads().first().copied(),
        };
        self.broken(key.map(|key| (key, call.1.ended)), format!("{}\n    {how}", describe(call)))
    }

    pub(crate) fn broken(self, about: Option<(Key, Time)>, evidence: String) -> Violation {
        Violation { rule: self, about, evidence }
    }
}

/// One breach of a rule.
#[derive(Debug)]
pub struct Violation {
    /// Which.
    pub rule: Rule,
    /// The key concerned, and the time up to which its [timeline](crate::timeline) matters.
    pub about: Option<(Key, Time)>,
    /// What shows it.
    pub evidence: String,
}

pub(crate) fn describe((process, call): CallBy<'_>) -> String {
    let what = match call.operation.reads() {
        [first, rest @ ..] if rest.len() > 3 => format!("GetMany({first:?} and {})", rest.len()),
        _ => format!("{:?}", call.operation),
    };
    let by = if call.is_nested { " by a loader" } else { "" };
    format!("{what}{by} in process {process}, {:.4?}, {}", call.span(), call.ending())
}

pub(crate) fn describe_load((process, load): LoadBy<'_>) -> String {
    let keys = load.keys.len();
    format!("load of {keys} in process {process}, {:.4?}, {:?}", load.span(), load.ending)
}
