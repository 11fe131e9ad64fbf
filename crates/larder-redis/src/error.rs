use std::fmt::Display;
use std::io;

use larder_store::{Refusal, StoreError, StoreErrorKind};
use redis::{ErrorKind, RedisError, RedisResult};

/// What each of Redis's error replies means: its code, words that its text must have, and the
/// meaning. The first row that fits counts, and a reply that fits none means nothing.
const REPLIES: [(&str, &str, Meaning); 17] = [
    ("OOM", "", Ok(Refusal::NoRoom)),
    ("MISCONF", "", Ok(Refusal::NoWrites)),
    ("NOREPLICAS", "", Ok(Refusal::NoWrites)),
    ("BUSY", "", Ok(Refusal::NotServing)),
    ("LOADING", "", Ok(Refusal::NotServing)),
    ("READONLY", "", Ok(Refusal::NotServing)),
    ("MASTERDOWN", "", Ok(Refusal::NotServing)),
    // These two concern one key, and the node serves the others.
    ("TRYAGAIN", "", Err(StoreErrorKind::Unavailable)),
    ("CLUSTERDOWN", "slot not served", Err(StoreErrorKind::Unavailable)),
    ("CLUSTERDOWN", "", Ok(Refusal::NotServing)),
    ("ERR", "max number of clients", Ok(Refusal::NotServing)),
    ("NOPERM", "", Ok(Refusal::NotPermitted)),
    ("ERR", "user executing the script", Ok(Refusal::NotPermitted)),
    ("ERR", "ACL failure in script", Ok(Refusal::NotPermitted)),
    ("NOAUTH", "", Ok(Refusal::NotPermitted)),
    ("WRONGPASS", "", Ok(Refusal::NotPermitted)),
    ("DENIED", "", Ok(Refusal::NotPermitted)),
];

/// A refusal that a cache can act on, or else just the kind of error.
type Meaning = Result<Refusal, StoreErrorKind>;

fn meaning(error: &RedisError) -> Meaning {
    let fits = |(code, words, _): &&(&str, &str, Meaning)| {
        has_code(error, code) && error.detail().unwrap_or_default().contains(words)
    };
    REPLIES.iter().find(fits).map_or_else(|| Err(kind(error)), |(.., meaning)| *meaning)
}

fn has_code(error: &RedisError, code: &str) -> bool {
    // Before Redis 7, an error inside a script loses its code and keeps only the text.
    error.code() == Some(code)
        || error.detail().is_some_and(|detail| detail.contains(&format!("-{code} ")))
}

fn kind(error: &RedisError) -> StoreErrorKind {
    match error.kind() {
        _ if error.is_timeout() => StoreErrorKind::Timeout,
        ErrorKind::InvalidClientConfig | ErrorKind::RESP3NotSupported => StoreErrorKind::Config,
        ErrorKind::AuthenticationFailed | ErrorKind::Server(_) | ErrorKind::Extension => {
            StoreErrorKind::Rejected
        }
        ErrorKind::Parse | ErrorKind::UnexpectedReturnType => StoreErrorKind::Data,
        _ => StoreErrorKind::Unavailable,
    }
}

pub(crate) fn store_error(at: impl Display, error: &RedisError) -> StoreError {
    // Redis quotes the arguments of a command that it does not know, a password among them.
    let text = error.to_string();
    let cause = text.split_once(", with args beginning with").map_or(&*text, |(cause, _)| cause);
    match meaning(error) {
        Ok(refusal) => StoreError::refused(refusal, format_args!("{at}: {cause}")),
        Err(kind) => StoreError::new(kind, format_args!("{at}: {cause}")),
    }
}

/// Whether the connection has ended, so that a command may or may not have run.
pub(crate) fn is_broken(error: &RedisError) -> bool {
    (error.is_io_error() && !error.is_timeout()) || error.is_unrecoverable_error()
}

pub(crate) fn is_read_only(error: &RedisError) -> bool {
    has_code(error, "READONLY")
}

/// Whether the script found that the Cluster client had sent it before.
pub(crate) fn is_repeat(error: &RedisError) -> bool {
    error.code() == Some("REPEATED")
}

/// The answer to a ping. A server that cannot save refuses pings, but serves reads and subscribers.
pub(crate) fn pong(reply: RedisResult<()>) -> RedisResult<()> {
    reply
        .or_else(|error| if meaning(&error) == Ok(Refusal::NoWrites) { Ok(()) } else { Err(error) })
}

/// Whether a new connection might succeed where this one failed.
pub(crate) fn needs_new_connection(error: &RedisError) -> bool {
    is_broken(error) || is_read_only(error) || error.code() == Some("NOAUTH")
}

/// Whether any other command for the same key would fail on this connection too.
pub(crate) fn is_lasting(error: &RedisError) -> bool {
    needs_new_connection(error)
        || error.is_cluster_error()
        || meaning(error) == Ok(Refusal::NotServing)
}

/// Whether the command is refused as such, whatever its keys and channels are.
pub(crate) fn refuses_command(error: &RedisError) -> bool {
    let text = error.to_string().to_lowercase();
    ["no permissions to run", "unknown command", "unknown subcommand", "unsupported command"]
        .iter()
        .any(|refusal| text.contains(refusal))
}

pub(crate) fn timed_out<T>(_: T) -> RedisError {
    io::Error::from(io::ErrorKind::TimedOut).into()
}

pub(crate) fn unexpected_reply() -> RedisError {
    (ErrorKind::UnexpectedReturnType, "unexpected reply").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning_of(reply: &str) -> Meaning {
        let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes()).unwrap();
        meaning(&value.extract_error().unwrap_err())
    }

    #[test]
    fn a_reply_means_the_same_from_inside_a_script_of_redis_6() {
        for (code, words, meaning) in REPLIES {
            assert_eq!(meaning_of(&format!("{code} it says {words}")), meaning, "{code}");
            let wrapped = format!("ERR Error running script: @user_script: 3: -{code} {words}");
            assert_eq!(meaning_of(&wrapped), meaning, "{code}");
        }
    }

    #[test]
    fn an_unknown_reply_is_given_no_meaning() {
        for reply in ["ERR out of luck", "BUSYKEY it exists", "WRONGTYPE not a string", "NEW"] {
            assert_eq!(meaning_of(reply), Err(StoreErrorKind::Rejected), "{reply}");
        }
    }
}
