//! Each operation as a short exchange of meta commands.
//!
//! memcached cannot compare bytes, so a guard is checked here and the write is made conditional on
//! the item's CAS value. That value is never kept beyond one connection, because a restarted server
//! issues the same values again.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use larder_lease::{Answer, Change, Glimpse, Item, Op, Payload, host_time};
use larder_store::StoreErrorKind;

use crate::address::Address;
use crate::connection::Connection;
use crate::error::{Failure, meaning};
use crate::greeting::CAS_IS_OFF;
use crate::labels::Labels;
use crate::reply::Reply;

/// memcached takes any longer TTL for a Unix time.
const LONGEST_TTL: u64 = 30 * 24 * 60 * 60;
/// Each round beyond the second follows a race that another client won.
const ROUNDS: usize = 200;
/// What an item takes beside its key and its bytes, on a 64-bit server.
const ITEM_OVERHEAD: usize = 59;
/// What flags add to that, unless they are zero.
const FLAGS: usize = 4;

/// The command that an operation sends next.
#[derive(Clone, Copy)]
enum Step<'a> {
    Read,
    Peek,
    Add(&'a Payload),
    Touch(u64),
    Append(&'a [u8]),
    Write { payload: Option<&'a Payload>, cas: Option<u64> },
}

struct Dialogue<'a> {
    op: &'a Op<'a>,
    labels: Labels,
    next: Option<Step<'a>>,
    answer: Answer,
    /// Whether an append has been seen to fail with its item there just afterwards.
    append_failed: bool,
}

/// Runs the operations side by side, with one round trip for a step of each. Their payloads' ages
/// are as of the host time `began`.
pub(crate) async fn run(
    connection: &Connection,
    address: &Address,
    labels: Labels,
    ops: &[Op<'_>],
    began: Duration,
) -> Result<Vec<Answer>, Failure> {
    let mut dialogues: Vec<_> = ops.iter().map(|op| Dialogue::new(op, labels)).collect();
    for _ in 0..ROUNDS {
        let (mut commands, mut open) = (Vec::new(), Vec::new());
        for dialogue in &mut dialogues {
            if let Some(step) = dialogue.next_that_fits(connection.largest_item()) {
                let has_room = step
                    .size(dialogue.op)
                    .is_some_and(|size| size + FLAGS <= connection.largest_item().load(Relaxed));
                step.encode(dialogue.op.key(), has_room.then_some(labels), began, &mut commands);
                open.push((step, dialogue));
            }
        }
        if open.is_empty() {
            break;
        }
        let replies = connection.exchange(commands, open.len()).await?;
        for ((step, dialogue), reply) in open.into_iter().zip(replies) {
            match dialogue.advance(step, reply, address) {
                Ok(next) => dialogue.next = next,
                Err(failure) => {
                    connection.fail(failure.clone());
                    return Err(failure);
                }
            }
            // A server that does not tell its limit is asked only once for each size.
            if let (Answer::TooLarge, Some(size)) = (&dialogue.answer, step.size(dialogue.op)) {
                connection.largest_item().fetch_min(size - 1, Relaxed);
            }
        }
    }
    let cause = "an item changed during every attempt to write it";
    let answers = dialogues.into_iter().map(|dialogue| match dialogue.next {
        Some(_) => Answer::Failed(Failure::new(StoreErrorKind::Rejected, cause).at(address)),
        None => dialogue.answer,
    });
    Ok(answers.collect())
}

impl<'a> Dialogue<'a> {
    fn new(op: &'a Op<'a>, labels: Labels) -> Self {
        let first = match op {
            Op::Peek(_) => Step::Peek,
            Op::Add(_, payload) => Step::Add(payload),
            Op::Append(_, bytes) => Step::Append(bytes),
            Op::Change(_, Change { guard: None, payload, .. }) => {
                Step::Write { payload: payload.as_ref(), cas: None }
            }
            _ => Step::Read,
        };
        Self { op, labels, next: Some(first), answer: Answer::Missing, append_failed: false }
    }

    /// An item that is too large is not sent, since the server would drop the old one and its lease.
    fn next_that_fits(&mut self, largest_item: &AtomicUsize) -> Option<Step<'a>> {
        let step = self.next.take()?;
        if step.size(self.op).is_some_and(|size| size > largest_item.load(Relaxed)) {
            self.answer = Answer::TooLarge;
            return None;
        }
        Some(step)
    }

    /// Takes in the reply to `step`, and gives the next step if there is one.
    fn advance(
        &mut self,
        step: Step<'a>,
        reply: Reply,
        address: &Address,
    ) -> Result<Option<Step<'a>>, Failure> {
        match (step, reply) {
            (_, Reply::Failed(cause)) => {
                self.answer = match meaning(&cause) {
                    Err(StoreErrorKind::TooLarge) => Answer::TooLarge,
                    meaning => Answer::Failed(Failure::meaning(meaning, cause).at(address)),
                };
            }
            (_, Reply::Value { cas: 0, .. }) => {
                return Err(Failure::new(StoreErrorKind::Config, CAS_IS_OFF));
            }
            (Step::Read, Reply::Value { bytes, cas, ttl, flags }) => {
                return Ok(self.found(self.item(bytes, flags), cas, ttl));
            }
            (Step::Peek, Reply::Head { len, flags }) => {
                self.answer = Answer::Glimpsed(Glimpse { head: self.item(Vec::new(), flags), len });
            }
            (Step::Read, Reply::Missing) => {
                if let Op::GetOrAdd(_, payload) | Op::Add(_, payload) | Op::KeepOrAdd(_, payload) =
                    self.op
                {
                    return Ok(Some(Step::Add(payload)));
                }
            }
            (Step::Add(_) | Step::Write { cas: Some(_), .. }, Reply::Conflict) => {
                return Ok(Some(Step::Read));
            }
            (Step::Append(_) | Step::Write { .. }, Reply::Done) => self.answer = Answer::Done,
            // Either the item is missing or there was no room, and only a read can tell which.
            (Step::Append(_), Reply::Conflict) => return Ok(Some(Step::Read)),
            (Step::Write { payload: None, cas: None }, Reply::Missing) => {
                self.answer = Answer::Done
            }
            (Step::Add(_) | Step::Touch(_), Reply::Done)
            | (Step::Peek | Step::Touch(_) | Step::Write { cas: Some(_), .. }, Reply::Missing) => {}
            _ => return Err(Failure::new(StoreErrorKind::Data, "a reply is out of turn")),
        }
        Ok(None)
    }

    fn item(&self, bytes: Vec<u8>, flags: u32) -> Item {
        Item { bytes, now: host_time(), label: self.labels.label(flags) }
    }

    fn found(&mut self, item: Item, cas: u64, ttl: Option<u64>) -> Option<Step<'a>> {
        let next = match self.op {
            Op::Change(_, Change { guard, payload, .. }) => {
                let passes = guard.as_ref().is_none_or(|guard| guard.passes(&item.bytes));
                return passes.then_some(Step::Write { payload: payload.as_ref(), cas: Some(cas) });
            }
            // The first time, the item may have been made between the append and the read.
            Op::Append(_, bytes) if !self.append_failed => {
                self.append_failed = true;
                return Some(Step::Append(bytes));
            }
            Op::Append(..) => {
                self.answer = Answer::TooLarge;
                return None;
            }
            Op::KeepOrAdd(_, payload) => {
                let wanted = seconds(payload.ttl);
                ttl.filter(|left| wanted == 0 || *left < wanted).map(|_| Step::Touch(wanted))
            }
            Op::Get(_) | Op::Peek(_) | Op::GetOrAdd(..) | Op::Add(..) => None,
        };
        self.answer = Answer::Found(item);
        next
    }
}

impl Step<'_> {
    /// The size of the item that it stores.
    fn size(self, op: &Op<'_>) -> Option<usize> {
        let (Self::Add(new) | Self::Write { payload: Some(new), .. }) = self else { return None };
        Some(ITEM_OVERHEAD + op.key().len() + new.bytes.len())
    }

    fn encode(self, key: &str, labels: Option<Labels>, began: Duration, out: &mut Vec<u8>) {
        let compare = |cas: Option<u64>| cas.map_or_else(String::new, |cas| format!(" C{cas}"));
        let mut set = |new: &Payload, condition: &str| {
            let (len, ttl, flags) =
                (new.bytes.len(), seconds(new.ttl), labels.map_or(0, |it| it.flags(new.label())));
            write!(out, "ms {key} {len} T{ttl} F{flags}{condition}\r\n")?;
            out.write_all(
                &new.stamped(new.age().map_or_else(host_time, |age| began.saturating_sub(age))),
            )
        };
        let written = match self {
            Self::Add(new) => set(new, " ME"),
            Self::Write { payload: Some(new), cas } => set(new, &compare(cas)),
            Self::Write { payload: None, cas } => write!(out, "md {key}{}", compare(cas)),
            Self::Append(bytes) => {
                write!(out, "ms {key} {} MA\r\n", bytes.len()).and_then(|()| out.write_all(bytes))
            }
            Self::Read => write!(out, "mg {key} v c t f"),
            Self::Peek => write!(out, "mg {key} s f"),
            Self::Touch(ttl) => write!(out, "mg {key} T{ttl}"),
        };
        written.expect("a vector accepts every write");
        out.extend(b"\r\n");
    }
}

/// A TTL that keeps an item for at least `ttl`, or zero for no expiry. The server's clock moves in
/// whole seconds, so it can be nearly one short. What the item says of its own life is what counts.
fn seconds(ttl: Duration) -> u64 {
    Some(ttl.as_secs().saturating_add(2)).filter(|seconds| *seconds <= LONGEST_TTL).unwrap_or(0)
}
