//! Each operation as a short exchange of meta commands.
//!
//! memcached cannot compare bytes, so a guard is checked here and the write is made conditional on
//! the item's CAS value. That value is never kept beyond one connection, because a restarted server
//! issues the same values again.

use std::io;
use std::time::Duration;

use larder_store::remote::{Answer, Change, Item, Op, Payload, host_time};

use crate::connection::Connection;
use crate::reply::Reply;

/// memcached takes any longer TTL for a Unix time.
const LONGEST_TTL: u64 = 30 * 24 * 60 * 60;
/// Each round beyond the second follows a race that another client won.
const ROUNDS: usize = 200;

/// The command that an operation sends next.
#[derive(Clone, Copy)]
enum Step<'a> {
    Read,
    Add(&'a Payload),
    Touch(u64),
    Append(&'a [u8]),
    Write { payload: Option<&'a Payload>, cas: Option<u64> },
}

struct Dialogue<'a> {
    op: &'a Op<'a>,
    next: Option<Step<'a>>,
    answer: Answer,
    /// Whether an append has been seen to fail with its item there just afterwards.
    append_failed: bool,
}

/// Runs the operations side by side, with one round trip for a step of each.
pub(crate) async fn run(connection: &mut Connection, ops: &[&Op<'_>]) -> io::Result<Vec<Answer>> {
    let mut dialogues: Vec<_> = ops.iter().map(|op| Dialogue::new(op)).collect();
    for _ in 0..ROUNDS {
        let (mut commands, mut open) = (Vec::new(), Vec::new());
        for dialogue in &mut dialogues {
            if let Some(step) = dialogue.next {
                step.encode(dialogue.op.key(), &mut commands);
                open.push((step, dialogue));
            }
        }
        if open.is_empty() {
            return Ok(dialogues.into_iter().map(|dialogue| dialogue.answer).collect());
        }
        let replies = connection.exchange(&commands, open.len()).await?;
        for ((step, dialogue), reply) in open.into_iter().zip(replies) {
            dialogue.next = dialogue.advance(step, reply)?;
        }
    }
    Err(refusal("an item changed during every attempt to write it"))
}

/// Whether the server turned an operation down, which leaves the connection in step.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported
}

fn refusal(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, cause.into())
}

impl<'a> Dialogue<'a> {
    fn new(op: &'a Op<'a>) -> Self {
        let first = match op {
            Op::Append(_, bytes) => Step::Append(bytes),
            Op::Change(_, Change { guard: None, payload, .. }) => {
                Step::Write { payload: payload.as_ref(), cas: None }
            }
            _ => Step::Read,
        };
        Self { op, next: Some(first), answer: Answer::Missing, append_failed: false }
    }

    /// Takes in the reply to `step`, and gives the next step if there is one.
    fn advance(&mut self, step: Step<'a>, reply: Reply) -> io::Result<Option<Step<'a>>> {
        match (step, reply) {
            (_, Reply::Failed(cause)) if cause.contains("too large") => {
                self.answer = Answer::TooLarge
            }
            (_, Reply::Failed(cause)) => return Err(refusal(cause)),
            (_, Reply::Value { cas: 0, .. }) => {
                return Err(refusal("the server was started with CAS turned off"));
            }
            (Step::Read, Reply::Value { bytes, cas, ttl }) => {
                return Ok(self.found(bytes, cas, ttl));
            }
            (Step::Read, Reply::Missing) => {
                if let Op::GetOrAdd(_, payload) | Op::KeepOrAdd(_, payload) = self.op {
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
            | (Step::Touch(_) | Step::Write { cas: Some(_), .. }, Reply::Missing) => {}
            _ => return Err(io::Error::new(io::ErrorKind::InvalidData, "a reply is out of turn")),
        }
        Ok(None)
    }

    fn found(&mut self, bytes: Vec<u8>, cas: u64, ttl: Option<u64>) -> Option<Step<'a>> {
        let next = match self.op {
            Op::Change(_, Change { guard, payload, .. }) => {
                let passes = guard.as_ref().is_none_or(|guard| guard.passes(&bytes));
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
            Op::Get(_) | Op::GetOrAdd(..) => None,
        };
        self.answer = Answer::Found(Item { bytes, now: host_time() });
        next
    }
}

impl Step<'_> {
    fn encode(self, key: &str, out: &mut Vec<u8>) {
        let compare = |cas: Option<u64>| cas.map_or_else(String::new, |cas| format!(" C{cas}"));
        let mut set = |bytes: &[u8], flags: &str| {
            out.extend(format!("ms {key} {} {flags}\r\n", bytes.len()).as_bytes());
            out.extend(bytes);
        };
        match self {
            Self::Add(new) => set(&new.stamped(host_time()), &format!("T{} ME", seconds(new.ttl))),
            Self::Append(bytes) => set(bytes, "MA"),
            Self::Write { payload: Some(new), cas } => {
                set(&new.stamped(host_time()), &format!("T{}{}", seconds(new.ttl), compare(cas)));
            }
            Self::Write { payload: None, cas } => {
                out.extend(format!("md {key}{}", compare(cas)).bytes())
            }
            Self::Read => out.extend(format!("mg {key} v c t").bytes()),
            Self::Touch(ttl) => out.extend(format!("mg {key} T{ttl}").bytes()),
        }
        out.extend(b"\r\n");
    }
}

/// A TTL that keeps an item for at least `ttl`, or zero for no expiry. The server's clock moves in
/// whole seconds, so it can be nearly one short. What the item says of its own life is what counts.
fn seconds(ttl: Duration) -> u64 {
    Some(ttl.as_secs().saturating_add(2)).filter(|seconds| *seconds <= LONGEST_TTL).unwrap_or(0)
}
