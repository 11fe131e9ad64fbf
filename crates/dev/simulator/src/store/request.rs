//! An operation on its way to a server, which it reaches even if its caller has left.

use larder_checker::Time;
use larder_lease::{Answer, Glimpse, Guard, Op, Payload};
use larder_store::Event;

use crate::clock;

/// The protocol's own words in a request, and in its answer.
const FRAMING: usize = 30;

pub(super) struct Request {
    pub(super) key: String,
    pub(super) action: Action,
    pub(super) sent: Time,
}

pub(super) enum Action {
    Read { or_add: Option<Payload>, keeps: bool },
    Peek,
    Append(Vec<u8>),
    Change { guard: Option<Guard>, payload: Option<Payload>, news: Option<News> },
}

pub(super) struct News {
    pub(super) name: String,
    pub(super) member: u64,
    pub(super) event: Event,
}

impl Request {
    pub(super) fn new(op: &Op<'_>) -> Self {
        let copy = |it: &Payload| Payload { bytes: it.bytes.clone(), ..*it };
        let action = match op {
            Op::Get(_) => Action::Read { or_add: None, keeps: false },
            Op::Peek(_) => Action::Peek,
            Op::GetOrAdd(_, new) | Op::Add(_, new) => {
                Action::Read { or_add: Some(copy(new)), keeps: false }
            }
            Op::KeepOrAdd(_, new) => Action::Read { or_add: Some(copy(new)), keeps: true },
            Op::Append(_, bytes) => Action::Append(bytes.to_vec()),
            Op::Change(_, change) => Action::Change {
                guard: change.guard.as_ref().map(|it| Guard { len: it.len, head: it.head.clone() }),
                payload: change.payload.as_ref().map(copy),
                news: change.broadcast.as_ref().map(|it| News {
                    name: it.from.name().to_owned(),
                    member: it.from.member(),
                    event: it.event.clone(),
                }),
            },
        };
        Self { key: op.key().to_owned(), action, sent: clock::elapsed() }
    }

    pub(super) fn size(&self) -> usize {
        let bytes = match &self.action {
            Action::Read { or_add: payload, .. } | Action::Change { payload, .. } => {
                payload.as_ref().map_or(0, |payload| payload.bytes.len())
            }
            Action::Peek => 0,
            Action::Append(bytes) => bytes.len(),
        };
        FRAMING + self.key.len() + bytes
    }
}

pub(super) fn size_of(answer: &Answer) -> usize {
    FRAMING
        + match answer {
            Answer::Found(item) | Answer::Glimpsed(Glimpse { head: item, .. }) => item.bytes.len(),
            _ => 0,
        }
}
