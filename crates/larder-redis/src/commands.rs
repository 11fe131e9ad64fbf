//! Each operation as a Redis command, and each reply as an answer.
//!
//! Scripts are sent whole with `EVAL`. They are short, and a server that has restarted or failed
//! over then needs no extra round trip to learn them. None starts with `#!lua`, which a full server
//! would refuse even when it only deletes.

use std::time::Duration;

use larder_lease::{Answer, Change, Glimpse, HEAD, Item, LOG_KEPT, LOG_SLACK, Op};
use redis::{Cmd, FromRedisValue, Pipeline, RedisError, RedisResult, Value};

use crate::broadcast;
use crate::error::unexpected_reply;
use crate::slots::Redirect;

const READ: &str = include_str!("scripts/read.lua");
const PEEK: &str = include_str!("scripts/peek.lua");
const APPEND: &str = include_str!("scripts/append.lua");
const CHANGE: &str = include_str!("scripts/change.lua");

/// Adds the operation without a script, which costs the server several times less. It must be a
/// read that [can do without](is_plain).
pub(crate) fn add_plain(op: &Op<'_>, pipeline: &mut Pipeline) {
    let key = op.key();
    match op {
        // The length comes last: with a later head, a log that was cut would seem longer than it is.
        Op::Peek(_) => {
            pipeline.cmd("GETRANGE").arg(key).arg(0).arg(HEAD - 1).cmd("STRLEN").arg(key)
        }
        Op::GetOrAdd(_, payload) | Op::Add(_, payload) => {
            let mut command = Cmd::with_capacity(7, 32 + key.len() + payload.bytes.len());
            command.arg("SET").arg(key).arg(&payload.bytes).arg("NX").arg("GET");
            if let ttl @ 1.. = millis(payload.ttl) {
                command.arg("PX").arg(ttl);
            }
            pipeline.add_command(command)
        }
        _ => pipeline.cmd("GET").arg(key),
    };
}

pub(crate) fn is_plain(op: &Op<'_>, has_set_nx_get: bool) -> bool {
    match op {
        Op::Get(_) | Op::Peek(_) => true,
        Op::GetOrAdd(..) | Op::Add(..) => has_set_nx_get,
        Op::KeepOrAdd(..) | Op::Append(..) | Op::Change(..) => false,
    }
}

/// If the connection `may_repeat` it unasked, a script that must not fill a key twice leaves a
/// receipt, and fails on finding that.
pub(crate) fn script(op: &Op<'_>, database: i64, may_repeat: bool) -> Cmd {
    let mut command = redis::cmd("EVAL");
    let source = match op {
        Op::Get(_) | Op::GetOrAdd(..) | Op::Add(..) | Op::KeepOrAdd(..) => READ,
        Op::Peek(_) => PEEK,
        Op::Append(..) => APPEND,
        Op::Change(..) => CHANGE,
    };
    let needs_receipt = may_repeat && !op.is_repeatable();
    command.arg(source).arg(1).arg(op.key());
    command.arg(if needs_receipt { receipt(op.key()) } else { String::new() });
    match op {
        Op::Get(_) => &mut command,
        Op::Peek(_) => command.arg(HEAD - 1),
        Op::GetOrAdd(_, new) | Op::Add(_, new) => command.arg(&new.bytes).arg(millis(new.ttl)),
        Op::KeepOrAdd(_, new) => command.arg(&new.bytes).arg(millis(new.ttl)).arg("keep"),
        Op::Append(_, bytes) => command.arg(bytes).arg(LOG_KEPT).arg(LOG_SLACK),
        Op::Change(_, change) => add_change(&mut command, change, database),
    };
    command
}

/// A new key that begins as `key` does, for the sake of ACLs, and has its Cluster slot.
fn receipt(key: &str) -> String {
    format!("{key}:{{{key}}}{:016x}", rand::random::<u64>())
}

fn add_change<'a>(command: &'a mut Cmd, change: &Change<'_>, database: i64) -> &'a mut Cmd {
    match &change.guard {
        Some(guard) => command.arg(guard.len).arg(&guard.head),
        None => command.arg(0).arg(""),
    };
    match &change.payload {
        Some(new) => command.arg(&new.bytes).arg(millis(new.ttl)),
        None => command.arg("").arg(0),
    };
    match change.payload.as_ref().and_then(|new| new.stamp_at) {
        Some(at) => command.arg(at),
        None => command.arg(""),
    };
    if let Some(news) = &change.broadcast {
        command.arg(broadcast::channel(news.from, database));
        command.arg(broadcast::encode(news.from.member(), &news.event));
    }
    command
}

/// What a server says to an operation that it does not refuse.
pub(crate) enum Reply {
    Answer(Answer),
    /// The script made its change, or removed the item in its place, but could not publish.
    Unpublished {
        change: RedisResult<Answer>,
        refusal: RedisError,
    },
    Redirect(Redirect),
}

/// The replies to a plain peek's two commands. Redis does not tell a missing item from an empty one.
pub(crate) fn peeked(head: Value, len: Value, now: &RedisResult<Duration>) -> RedisResult<Reply> {
    match (head, len) {
        (Value::BulkString(_), Value::Int(0)) => Ok(Reply::Answer(Answer::Missing)),
        (Value::BulkString(bytes), Value::Int(len)) => glimpsed(bytes, len, now.clone()?),
        (error @ Value::ServerError(_), _) | (_, error @ Value::ServerError(_)) => {
            reply(error, now)
        }
        _ => Err(unexpected_reply()),
    }
}

fn glimpsed(bytes: Vec<u8>, len: i64, now: Duration) -> RedisResult<Reply> {
    let len = usize::try_from(len).map_err(|_| unexpected_reply())?;
    Ok(Reply::Answer(Answer::Glimpsed(Glimpse { head: Item { bytes, now, label: None }, len })))
}

/// A plain read's reply has no time in it, so `now` gives that.
pub(crate) fn reply(value: Value, now: &RedisResult<Duration>) -> RedisResult<Reply> {
    let found = |bytes, now| Ok(Reply::Answer(Answer::Found(Item { bytes, now, label: None })));
    match value {
        Value::BulkString(bytes) => found(bytes, now.clone()?),
        Value::Nil => Ok(Reply::Answer(Answer::Missing)),
        Value::Int(1) => Ok(Reply::Answer(Answer::Done)),
        Value::Array(parts) => match <[Value; 2]>::try_from(parts) {
            Ok([Value::BulkString(bytes), now]) => found(bytes, time(now)?),
            Ok([change, Value::ServerError(refusal)]) => Ok(Reply::Unpublished {
                change: change.extract_error().map(|_| Answer::Done),
                refusal: refusal.into(),
            }),
            Err(parts) => match <[Value; 3]>::try_from(parts) {
                Ok([Value::BulkString(head), now, Value::Int(len)]) => {
                    glimpsed(head, len, time(now)?)
                }
                _ => Err(unexpected_reply()),
            },
            Ok(_) => Err(unexpected_reply()),
        },
        Value::ServerError(error) => {
            let error = RedisError::from(error);
            Redirect::of(&error).map(Reply::Redirect).ok_or(error)
        }
        _ => Err(unexpected_reply()),
    }
}

pub(crate) fn time(reply: Value) -> RedisResult<Duration> {
    let (seconds, micros) = <(u64, u64)>::from_redis_value(reply.extract_error()?)?;
    Ok(Duration::from_secs(seconds).saturating_add(Duration::from_micros(micros)))
}

/// A TTL rounded up, or zero for none. Redis refuses one that would overflow its clock.
fn millis(ttl: Duration) -> u64 {
    let millis = u64::try_from(ttl.as_nanos().div_ceil(1_000_000).max(1));
    millis.ok().filter(|millis| *millis < 1 << 50).unwrap_or(0)
}
